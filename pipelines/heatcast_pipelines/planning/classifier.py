"""Plans a round of training for the heatwave classifier."""

import numpy as np

from heatcast.config import chosen
from heatcast.data.analysis import Analysis
from heatcast.data.splits import automatic_splits, describe
from heatcast.errors import UserError
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning import data as planned_data
from heatcast_training.classifier.fit import check_parent
from heatcast_training.classifier.folds import Labelling, year_folds
from heatcast_training.classifier.saved import ClassifierSpec
from heatcast_training.networks import frozen_names


def classifier_spec(experiment: Experiment, analysis: Analysis) -> ClassifierSpec:
    settings, event = experiment.classifier, experiment.event
    folds = (
        year_folds(analysis.times, event.months, settings.folds)
        if settings.folds > 1
        else [chosen(experiment.data.splits)]
    )
    return ClassifierSpec(
        settings=settings,
        event=event,
        options=experiment.model.options,
        grid=analysis.grid,
        folds=tuple(folds),
        data_kind=experiment.data.label or analysis.source.data_kind,
        data_fingerprint=analysis.fingerprint,
    )


def plan_round(
    experiment: Experiment, analysis: Analysis, parent: ClassifierSpec | None, notes: list[str]
) -> Experiment:
    data, settings, event = experiment.data, experiment.classifier, experiment.event
    if not analysis.is_daily:
        raise UserError("The classifier works on daily means. Set data.daily_mean to true.")
    planned_data.require_global(analysis)
    wanted = data.model_copy(update={"variables": planned_data.ordered_union(["t2m"], settings.variables)})
    variables = planned_data.present_variables(wanted, analysis, notes)
    if "t2m" not in variables:
        raise UserError(
            "The variable t2m, which defines a heatwave, is not in the source. It holds: "
            f"{', '.join(analysis.variables)}."
        )
    if "z500" not in variables and "z500" in settings.variables:
        experiment = experiment.with_("classifier", protocol="temperature")
    splits = data.splits
    if splits == "auto":
        days = event.duration_days + max(settings.delays_days)
        splits = automatic_splits(
            analysis.times, days, test_seasons=data.test_years, validation_seasons=data.validation_years
        )
    planned_data.check_splits(splits, analysis)
    static = planned_data.present_static(data, analysis)
    experiment = experiment.with_(
        "data", variables=variables, static=static, targets=(), grid="source", splits=splits
    )
    spec = classifier_spec(experiment, analysis)
    network = spec.network()
    frozen_names(network, experiment.training.freeze)
    event.weights(analysis.grid, analysis.source.static("lsm") if "lsm" in static else None)
    if parent:
        check_parent(parent, spec)
    everywhere, no_anomalies = np.ones(len(analysis.times), dtype=bool), np.zeros((len(analysis.times), 1))
    for fold in spec.folds:
        for split in ("train", "validation", "test"):
            if not len(
                Labelling(analysis.times, everywhere, no_anomalies, fold, event).samples(
                    split, 0, max(settings.delays_days)
                )
            ):
                raise UserError(
                    f"The {split} period ({describe(fold.periods(split))}) is too short for an event and "
                    "its delay in event.months."
                )
    notes.append(
        f"Classifier: events above {event.label} of {event.duration_days} days, protocol '{spec.settings.protocol}', "
        f"{len(spec.slots())} networks of {sum(p.numel() for p in network.parameters()):,} parameters in "
        f"{len(spec.folds)} folds"
    )
    return experiment
