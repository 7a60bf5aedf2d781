"""Chooses what a network reads and predicts, and what must be prepared to forecast with it."""

from collections.abc import Sequence

from heatcast.config import chosen
from heatcast.data.canonical.derived import derivation, ingredients
from heatcast.errors import UserError, suggestion
from heatcast.heat.variables import DERIVED_HEAT, warned_of
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.data import ordered_union
from heatcast_serving.products.definitions.layers import daily_climates
from heatcast_training.config import ModelConfig
from heatcast_training.spec import Channel, NetworkLayout

_USUAL_TARGETS = ("t2m", "tasmax", "d2m", "z500", "t850")
_FEW_OUTPUTS = 4


def _parsed(names: Sequence[str], listed: Sequence[str]) -> list[Channel]:
    channels = [Channel.parse(name) for name in names]
    for channel in channels:
        if channel.variable not in listed or channel.transform not in ("value", "anomaly", "standardised"):
            raise UserError(
                f"The model's channel '{channel}' must be one of data.variables, alone or with ':anomaly' or "
                f"':standardised'. {suggestion(channel.variable, listed)}"
            )
    return channels


def fitted_channels(
    model: ModelConfig, variables: tuple[str, ...], listed: tuple[str, ...], parent: NetworkLayout | None
) -> ModelConfig:
    """The model with its inputs and outputs named. Of the `listed` variables, the source has only `variables`."""

    def present(channels: Sequence[Channel]) -> tuple[str, ...]:
        return tuple(str(channel) for channel in channels if channel.variable in variables)

    automatic = [Channel(name, model.transform) for name in variables]
    read = automatic if model.inputs == "auto" else _parsed(model.inputs, listed)
    predicted = read if model.outputs == "auto" else _parsed(model.outputs, listed)
    inputs, outputs = present(read), present(predicted)
    if parent:  # its network, on its channels and on any new variable
        known = {channel.variable for channel in parent.inputs}
        added = [channel for channel in read if channel.variable not in known]
        inputs = ordered_union(present(parent.inputs), present(added))
        outputs = inputs if parent.model.task == "stepper" else present(parent.outputs)
        model = parent.model
    if not outputs:
        raise UserError(
            f"The source lacks what the model predicts: {', '.join(model.outputs)}. It gives {', '.join(variables)}."
        )
    cannot_step = model.task == "stepper" and inputs != outputs
    cannot_add_change = model.predict_change and not set(outputs) <= set(inputs)
    if cannot_step or cannot_add_change:
        raise UserError(
            "A stepper predicts its own inputs, and predict_change needs each output as an input. "
            "Set model.outputs to auto."
        )
    if model.memory_days and any(Channel.parse(name).transform == "value" for name in inputs):
        raise UserError(
            "model.memory_days needs inputs that are anomalies, since it takes a missing day for a normal one. "
            "Set model.transform to anomaly."
        )
    return model.model_copy(update={"inputs": inputs, "outputs": outputs})


def usual_targets(outputs: tuple[str, ...]) -> tuple[str, ...]:
    """All of a few outputs, or the usual ones among many."""
    if len(outputs) <= _FEW_OUTPUTS:
        return outputs
    return tuple(name for name in outputs if name in _USUAL_TARGETS) or outputs[:1]


def _asked_targets(experiment: Experiment, outputs: tuple[str, ...]) -> tuple[str, ...]:
    data, usual = experiment.data, usual_targets(outputs)
    targets = usual if data.targets == "auto" else data.targets
    if data.targets == "auto" and data.t2m_is_tasmax and "tasmin" in outputs:
        targets = ordered_union(targets, ["tasmin"])
    if data.skip_absent:
        targets = tuple(name for name in targets if ingredients(name, outputs)) or usual
    if data.targets == "auto" and experiment.products.enabled:
        targets = (*targets, *(name for name in warned_of(DERIVED_HEAT) if derivation(name, outputs)))
    return targets


def _split_daily(names: Sequence[str], outputs: tuple[str, ...]) -> tuple[tuple[str, ...], list[str]]:
    """The targets to prepare for these variables, and the daily statistics among them, which are made on reading."""
    targets, daily = [], []
    for name in names:
        rule = derivation(name, outputs)
        if rule and rule.is_daily:
            daily.append(name)
            targets.append(rule.inputs[0])
        else:
            targets.append(name)
    return ordered_union(targets, *(ingredients(name, outputs) for name in targets)), daily


def with_outputs(experiment: Experiment, outputs: tuple[str, ...]) -> Experiment:
    """Adds what forecasting needs to the recipe: the targets, derived variables, daily climates and percentiles."""
    data, forecast, products = experiment.data, experiment.forecast, experiment.products
    asked = _asked_targets(experiment, outputs)
    stored = asked if forecast.variables == "auto" else forecast.variables
    for name in (*asked, *stored):
        if not ingredients(name, outputs):
            raise UserError(
                f"The model cannot forecast {name}: it predicts {', '.join(outputs)}, "
                "and that does not follow from them."
            )
    for name in forecast.thresholds:
        if name not in stored:
            raise UserError(
                f"forecast.thresholds names {name}, which is not forecast. {suggestion(name, stored)}"
            )

    targets, daily = _split_daily([*asked, *stored, *data.daily], outputs)
    percentiles = set(data.percentiles)
    has_every_step = forecast.every_hours in ("auto", chosen(data.step_hours))
    has_products = products.enabled and "t2m" in stored and has_every_step
    if has_products:
        daily += daily_climates(targets, products, chosen(data.step_hours))
        percentiles |= products.climate_percentiles
    experiment = experiment.with_(
        "data",
        variables=ordered_union(data.variables, targets),
        targets=targets,
        daily=ordered_union(daily),
        percentiles=tuple(sorted(percentiles)),
    )
    return experiment.with_("forecast", variables=stored).with_("products", enabled=has_products)
