"""Plans forecasts by several ensembles from the same starts, in a period that none has learnt from."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from heatcast.arrays import Array
from heatcast.config import chosen
from heatcast.data.prepared.splits import Period
from heatcast.errors import UserError
from heatcast_pipelines.experiments.messages import validated
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.data import calendar_for
from heatcast_pipelines.planning.inference import InferencePlan, Opened, open_for, plan_inference
from heatcast_pipelines.running.registry import Registered
from heatcast_serving.engine.starts import spread_starts, starts_in
from heatcast_training.saved import SavedModel


def _learnt_from(model: Registered) -> Iterator[Period]:
    """The periods that an ensemble was fitted on.

    Dates in other data that it was pre-trained on, such as a climate model's years, are only labels.
    """
    trained = model.ensemble.trained_on
    all_splits = [chosen(trained.recipe.splits)]
    for checkpoint in model.ensemble.checkpoints:
        lineage = SavedModel(checkpoint.uri).spec.lineage
        all_splits += [origin.splits for origin in lineage if origin.data_kind == trained.data_kind]
    for splits in all_splits:
        for split in ("train", "validation", "climatology"):
            yield from splits.periods(split)


def _shared_test(models: Sequence[Registered]) -> tuple[Period, ...]:
    shared, *others = (chosen(model.ensemble.trained_on.recipe.splits).test for model in models)
    for periods in others:
        shared = tuple(
            Period(first=max(a.first, b.first), last=min(a.last, b.last))
            for a in shared
            for b in periods
            if a.overlaps(b)
        )
    if not shared:
        raise UserError(
            "The ensembles have no test period in common. Name one that none was trained on, with --period."
        )
    return shared


def _unseen_periods(models: Sequence[Registered], period: str | None) -> tuple[Period, ...]:
    if period:
        ends = [end.strip() for end in period.split(",")]
        periods: tuple[Period, ...] = (validated(Period, {"first": ends[0], "last": ends[-1]}, "--period: "),)
    else:
        periods = _shared_test(models)
    for model in models:
        for seen in _learnt_from(model):
            if any(seen.overlaps(period) for period in periods):
                raise UserError(
                    f"{model.version} has learnt from {seen}, which overlaps the period of the comparison. "
                    "Choose another --period."
                )
    return periods


def _possible_starts(
    experiment: Experiment, model: Registered, opened: Opened, periods: tuple[Period, ...]
) -> Array:
    recipe, analysis = opened
    splits = chosen(recipe.splits).model_copy(update={"test": periods})
    config = experiment.forecast.model_copy(update={"perturbation": model.ensemble.perturbation})
    return starts_in("test", len(analysis.times), calendar_for(analysis, splits), model.layout, config)


def plan_comparison(
    experiment: Experiment, models: Sequence[Registered], period: str | None
) -> list[InferencePlan]:
    """Returns a plan for each ensemble. `period` is FIRST,LAST, or one year, month or day."""
    periods = _unseen_periods(models, period)
    if not experiment.data.sources:  # all must start from the same data
        recipe = models[0].ensemble.trained_on.recipe
        experiment = experiment.with_(
            "data", sources=recipe.sources, names=recipe.names, units=recipe.units, label=recipe.label
        )
    experiment = (
        experiment.with_("products", enabled=False)
        .with_("scores", diagnostics=())
        .with_("model_climate", enabled=False)
    )
    opened = [open_for(experiment, model) for model in models]
    first, *others = (
        _possible_starts(experiment, model, source, periods)
        for model, source in zip(models, opened, strict=True)
    )
    second = reduce(np.intersect1d, others)
    common, wanted = np.intersect1d(first, second), experiment.forecast.starts
    if isinstance(wanted, int | str):
        starts = spread_starts(common, wanted, "test", models[-1].layout)
    else:
        starts = np.intersect1d(common, np.array(wanted, dtype=common.dtype))
    experiment = experiment.with_("forecast", starts=tuple(starts.astype("datetime64[s]").tolist()))
    return [plan_inference(experiment, model, source) for model, source in zip(models, opened, strict=True)]
