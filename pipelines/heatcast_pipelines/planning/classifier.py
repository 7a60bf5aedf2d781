"""Plans a round of training for the heatwave classifier."""

import numpy as np

from heatcast.config import chosen
from heatcast.data.prepared.splits import describe
from heatcast.data.preparing.analysis import Analysis
from heatcast.errors import UserError
from heatcast.sphere.regions import GLOBAL, Region
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning import data as planned_data
from heatcast_pipelines.planning.hot_season import hottest_months
from heatcast_pipelines.planning.periods import with_periods
from heatcast_training.classifier.fit import check_parent
from heatcast_training.classifier.folds import Labelling, year_folds
from heatcast_training.classifier.saved import ClassifierSpec
from heatcast_training.networks import check_network, frozen_names
from heatcast_training.spec import NetworkLayout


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


def _fitted_to_region(experiment: Experiment, analysis: Analysis, notes: list[str]) -> Experiment:
    """On a regional record, the event is by default one of its whole domain, in its hottest months."""
    if analysis.grid.is_global:
        return experiment
    given = experiment.event.model_fields_set
    if "regions" not in given:
        experiment = experiment.with_("event", regions=(Region(name=GLOBAL),))
    if "months" not in given:
        experiment = experiment.with_("event", months=hottest_months(analysis))
    event = experiment.event
    notes.append(
        f"Events: in {', '.join(region.name for region in event.regions)}, "
        f"beginning in months {', '.join(map(str, event.months))}"
    )
    return experiment.with_("data", has_gaps=True)


def _fitted_to_source(experiment: Experiment, analysis: Analysis, notes: list[str]) -> Experiment:
    """With the variables that the source holds, and with its periods chosen."""
    data, settings = experiment.data, experiment.classifier
    wanted = planned_data.ordered_union(["t2m"], settings.variables)
    variables = planned_data.present_variables(data.model_copy(update={"variables": wanted}), analysis, notes)
    if "t2m" not in variables:
        raise UserError(
            "The variable t2m, which defines a heatwave, is not in the source. It holds: "
            f"{', '.join(analysis.variables)}."
        )
    if settings.emulator:
        more = data.model_copy(
            update={"variables": (*variables, *settings.emulator.variables), "skip_absent": True}
        )
        variables = planned_data.present_variables(more, analysis, notes)
    if "z500" not in variables and "z500" in settings.variables:
        experiment = experiment.with_("classifier", protocol="temperature")
    data = with_periods(data, analysis.times, experiment.event.duration_days + max(settings.delays_days))
    planned_data.check_splits(chosen(data.splits), analysis)
    static = planned_data.present_static(data, analysis)
    return experiment.model_copy(update={"data": data}).with_(
        "data", variables=variables, static=static, targets=(), grid="source"
    )


def emulator_layout(experiment: Experiment, analysis: Analysis) -> NetworkLayout:
    emulator, data = experiment.classifier.emulator, experiment.data
    assert emulator is not None
    if not emulator.model.noise_km or emulator.model.task != "stepper":
        raise UserError(
            "classifier.emulator.model must be a stepper with noise_km, or all its years would be alike."
        )
    model = emulator.model.model_copy(update={"inputs": data.variables, "outputs": data.variables})
    return NetworkLayout(model=model, grid=analysis.grid, step_hours=24, static=data.static)


def _check_folds(spec: ClassifierSpec, analysis: Analysis) -> None:
    """Each period of each fold must have room for a sample. That depends on the dates alone."""
    all_usable = np.ones(len(analysis.times), dtype=bool)
    no_anomalies = np.zeros((len(analysis.times), 1))  # (time, region)
    for fold in spec.folds:
        labelling = Labelling(analysis.times, all_usable, no_anomalies, fold, spec.event)
        for split in ("train", "validation", "test"):
            if not len(labelling.samples(split, 0, max(spec.settings.delays_days))):
                raise UserError(
                    f"The {split} period ({describe(fold.periods(split))}) is too short for an event and "
                    "its delay in event.months."
                )


def plan_round(
    experiment: Experiment, analysis: Analysis, parent: ClassifierSpec | None, notes: list[str]
) -> Experiment:
    """Returns the experiment with every automatic setting chosen, or refuses it."""
    if not analysis.is_daily:
        raise UserError("The classifier works on daily means. Set data.daily_mean to true.")
    experiment = _fitted_to_region(experiment, analysis, notes)
    experiment = _fitted_to_source(experiment, analysis, notes)
    spec, event = classifier_spec(experiment, analysis), experiment.event
    network = spec.network()

    # These two are called for the mistakes that they raise.
    frozen_names(network, experiment.training.freeze)
    event.weights(analysis.grid, analysis.source.static("lsm") if "lsm" in experiment.data.static else None)
    if parent:
        check_parent(parent, spec)
    _check_folds(spec, analysis)
    if emulator := spec.settings.emulator:
        check_network(emulator_layout(experiment, analysis))
        notes.append(
            f"Emulator: of {', '.join(experiment.data.variables)}, for {emulator.seasons} seasons in each fold"
        )

    parameters = sum(parameter.numel() for parameter in network.parameters())
    notes.append(
        f"Classifier: events above {event.label} of {event.duration_days} days, protocol '{spec.settings.protocol}', "
        f"{len(spec.slots())} networks of {parameters:,} parameters in {len(spec.folds)} folds"
    )
    return experiment
