"""Plans a round of training for a model that predicts fields, and the forecast that follows it."""

import math

import numpy as np

from heatcast.config import chosen
from heatcast.data.analysis import Analysis
from heatcast.data.derived import derivation, ingredients
from heatcast.data.samples import window_index
from heatcast.data.splits import automatic_splits, describe
from heatcast.errors import UserError, suggestion
from heatcast.sphere.cube import CubedSphere
from heatcast.times import year_fraction
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning import data as planned_data
from heatcast_pipelines.planning.data import ordered_union
from heatcast_serving.engine.starts import Calendar
from heatcast_serving.products.counting import daily_climates
from heatcast_training import transfer
from heatcast_training.config import ModelConfig
from heatcast_training.networks import check_network
from heatcast_training.spec import Channel, Layout
from heatcast_training.tasks.fields import window_hours

_USUAL_TARGETS = ("t2m", "tasmax", "d2m", "z500", "t850")
_FEW_OUTPUTS = 4
_TRAINING_SHARE = 0.4  # of a record short enough for this to matter


def layout_of(experiment: Experiment, analysis: Analysis) -> Layout:
    data = experiment.data
    return Layout(
        model=experiment.model,
        grid=data.model_grid(analysis.grid),
        step_hours=chosen(data.step_hours),
        static=data.static,
    )


def calendar_of(experiment: Experiment, analysis: Analysis) -> Calendar:
    return Calendar(
        analysis.times,
        np.ones(len(analysis.times), dtype=bool),
        chosen(experiment.data.splits),
        analysis.step_hours,
    )


def _channels(
    model: ModelConfig, variables: tuple[str, ...], listed: tuple[str, ...], parent: Layout | None
) -> ModelConfig:
    """`listed` are the variables that were asked for, of which only `variables` are present."""
    inputs = (
        tuple(str(Channel(name, model.transform)) for name in variables)
        if model.inputs == "auto"
        else model.inputs
    )
    outputs = inputs if model.outputs == "auto" else model.outputs
    for channel in map(Channel.parse, (*inputs, *outputs)):
        if channel.variable not in listed or channel.transform not in ("value", "anomaly", "standardised"):
            raise UserError(
                f"The model's channel '{channel}' must be one of data.variables, alone or with ':anomaly' or "
                f"':standardised'. {suggestion(channel.variable, listed)}"
            )
    inputs, outputs = (
        tuple(str(c) for c in map(Channel.parse, names) if c.variable in variables)
        for names in (inputs, outputs)
    )
    if parent:  # its network, on its channels and on any new variable
        known = {channel.variable for channel in parent.inputs}
        added = [name for name in inputs if Channel.parse(name).variable not in known]
        inputs = ordered_union([str(c) for c in parent.inputs if c.variable in variables], added)
        outputs = (
            inputs
            if parent.model.task == "stepper"
            else tuple(str(c) for c in parent.outputs if c.variable in variables)
        )
        model = parent.model
    if not outputs:
        raise UserError(
            f"The source lacks what the model predicts: {', '.join(model.outputs)}. It gives {', '.join(variables)}."
        )
    if (model.task == "stepper" and inputs != outputs) or (
        model.predict_change and not set(outputs) <= set(inputs)
    ):
        raise UserError(
            "A stepper predicts its own inputs, and predict_change needs each output as an input. "
            "Set model.outputs to auto."
        )
    return model.model_copy(update={"inputs": inputs, "outputs": outputs})


def with_outputs(experiment: Experiment, outputs: tuple[str, ...]) -> Experiment:
    """Adds what forecasting needs to the recipe: the targets, derived variables, daily climates and percentiles."""
    data, products, step = experiment.data, experiment.products, chosen(experiment.data.step_hours)
    usual = (
        outputs
        if len(outputs) <= _FEW_OUTPUTS
        else tuple(name for name in outputs if name in _USUAL_TARGETS) or outputs[:1]
    )
    targets = data.targets if data.targets != "auto" else usual
    if data.skip_absent:
        targets = tuple(name for name in targets if ingredients(name, outputs)) or usual
    if data.targets == "auto" and products.enabled and derivation("heat_index", outputs):
        targets = (*targets, "heat_index")
    stored = targets if experiment.forecast.variables == "auto" else experiment.forecast.variables
    for name in (*targets, *stored):
        if not ingredients(name, outputs):
            raise UserError(
                f"The model cannot forecast {name}: it predicts {', '.join(outputs)}, "
                "and that does not follow from them."
            )
    for name in experiment.forecast.thresholds.keys() - set(stored):
        raise UserError(
            f"forecast.thresholds names {name}, which is not forecast. {suggestion(name, stored)}"
        )
    rules = {
        name: rule
        for name in (*targets, *stored, *data.daily)
        if (rule := derivation(name, outputs)) and rule.is_daily
    }
    targets = ordered_union(
        [rules[name].inputs[0] if name in rules else name for name in (*targets, *stored, *data.daily)]
    )
    targets = ordered_union(targets, *(ingredients(name, outputs) for name in targets))
    has_products = products.enabled and "t2m" in stored and experiment.forecast.every_hours in ("auto", step)
    percentiles = {
        *data.percentiles,
        *((*products.percentiles, products.heatwave_percentile) if has_products else ()),
    }
    recipe = {
        "variables": ordered_union(data.variables, targets),
        "targets": targets,
        "daily": ordered_union(list(rules), daily_climates(targets) if has_products else ()),
        "percentiles": tuple(sorted(percentiles)),
    }
    return (
        experiment.with_("data", **recipe)
        .with_("forecast", variables=stored)
        .with_("products", enabled=has_products)
    )


def _fitted_to_step(experiment: Experiment, step_hours: int) -> Experiment:
    """Two days a call is a long way, so a daily stepper takes one, and its loss covers three. Unless told otherwise."""
    model, loss = experiment.model, experiment.training.loss
    if step_hours < 24 or model.task != "stepper" or "output_times" in model.model_fields_set:
        return experiment
    loss = loss if "calls" in loss.model_fields_set else loss.model_copy(update={"calls": 3})
    return experiment.with_("model", output_times=1).with_("training", loss=loss)


def plan_round(
    experiment: Experiment, analysis: Analysis, parent: Layout | None, notes: list[str]
) -> Experiment:
    experiment = _fitted_to_step(experiment, analysis.step_hours)
    data, training = experiment.data, experiment.training
    planned_data.require_global(analysis)
    variables = planned_data.present_variables(data, analysis, notes)
    model = _channels(experiment.model, variables, data.variables, parent)
    face_size = data.face_size
    if face_size == "auto" and parent and isinstance(parent.grid, CubedSphere):
        face_size = parent.grid.face_size
    elif face_size == "auto":
        ample = training.budget_cells / (training.max_passes * _TRAINING_SHARE * len(analysis.times))
        face_size = planned_data.face_size_for(analysis, len(model.options.get("widths") or "..."), ample)
    static = planned_data.present_static(data, analysis)
    experiment = experiment.model_copy(update={"model": model}).with_(
        "data", variables=variables, static=static, face_size=face_size
    )
    layout = layout_of(experiment, analysis)
    if parent:
        transfer.check_parent(parent, layout)
    parameters = check_network(layout, training.freeze)

    window = window_hours(layout, training.loss)
    if data.splits == "auto":
        days = math.ceil((max(window[-1], 24 * experiment.forecast.days) - window[0]) / 24) + 1
        splits = automatic_splits(
            analysis.times, days, test_seasons=data.test_years, validation_seasons=data.validation_years
        )
        experiment = experiment.with_("data", splits=splits)
    calendar = calendar_of(experiment, analysis)
    planned_data.check_splits(calendar.splits, analysis)
    samples = {
        split: len(window_index(analysis.times, calendar.inside(split), analysis.step_hours, window))
        for split in ("validation", "train")
    }
    for split in (split for split, count in samples.items() if not count):
        raise UserError(
            f"The {split} period ({describe(calendar.splits.periods(split))}) is too short or too broken: one sample "
            f"needs {(window[-1] - window[0]) / 24:g} unbroken days. Lengthen it in data.splits."
        )
    if training.samples_per_epoch == "auto":
        total = min(
            training.budget_cells / math.prod(layout.grid.shape), training.max_passes * samples["train"]
        )
        experiment = experiment.with_(
            "training", samples_per_epoch=max(training.batch_size, round(total / training.epochs))
        )
    per_epoch = experiment.training.samples_per_epoch
    notes += [
        f"Variables: {', '.join(variables)}; static fields: {', '.join(static) or 'none'}; time step: "
        f"{analysis.step_hours} hours",
        *(
            f"{split.capitalize()}: {describe(calendar.splits.periods(split))}"
            for split in ("train", "validation", "test")
        ),
        f"Model: {model.name} on a {layout.grid}, {parameters:,} parameters; "
        f"checkpoints: {training.checkpoints}, each up to "
        f"{training.epochs} epochs of {samples['train'] if per_epoch == 'all' else per_epoch} samples "
        f"({training.loss.name} loss)",
    ]
    known, tested = (
        np.unique((year_fraction(analysis.times[calendar.inside(split)]) * 12).astype(int))
        for split in ("climatology", "test")
    )
    if not np.isin(tested, known).all():
        notes.append(
            "The test period holds seasons that the climatology does not. There, the nearest season's climate is used."
        )
    return with_outputs(experiment, ordered_union([channel.variable for channel in layout.outputs]))
