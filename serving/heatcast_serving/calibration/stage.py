"""The calibrate stage: checkpoints become an ensemble. All that is fitted here sees no test data."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.prepared.store import shared_store
from heatcast.data.preparing.climate import copy_climates
from heatcast.parallel import Mapper, for_cpu_work, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast_serving.calibration.chances import Events, fitted_chances
from heatcast_serving.calibration.errors import errors_48h
from heatcast_serving.calibration.moments import knots_of
from heatcast_serving.calibration.trials import trial_moments
from heatcast_serving.config import CalibrationConfig, ForecastConfig
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.scratch import scratch_folder
from heatcast_serving.engine.starts import Calendar, starts_in
from heatcast_serving.ensemble.correction import fit_correction
from heatcast_serving.ensemble.members import Roster
from heatcast_serving.ensemble.saved import ENSEMBLE_FORMAT, Ensemble
from heatcast_serving.forecasters.decoding import detail_memory
from heatcast_training.saved import SavedModel
from heatcast_training.spec import Checkpoint


def calibration_stage(
    store_uri: str,
    checkpoints: Sequence[Checkpoint],
    settings: ForecastConfig,
    config: CalibrationConfig,
    events: Events | None = None,
) -> Stage:
    relevant = settings.model_dump(include={"days", "vectors", "perturbation", "seed"})
    # Only where they are set, so that an ensemble without them keeps the key that it has always had.
    relevant |= settings.model_dump(include={"region", "precision"}, exclude_defaults=True)
    if events:
        relevant["chances"] = events.identity()
        if shared_store(store_uri).validation_narrowing < 1:
            relevant["narrowed thresholds"] = True
    # The events say whether chances are fitted.
    corrects = config.model_dump(exclude={"chances"})
    return Stage.keyed("ensemble", ENSEMBLE_FORMAT, store_uri, checkpoints, relevant, corrects)


def calibrate(
    store_uri: str,
    checkpoints: Sequence[Checkpoint],
    settings: ForecastConfig,
    config: CalibrationConfig,
    mapper: Mapper = serial_map,
    events: Events | None = None,
) -> str:
    """Fit an ensemble on the validation period, with the chances of any events. Returns the URI where it is saved."""
    events = events if config.enabled and config.chances else None
    stage = calibration_stage(store_uri, checkpoints, settings, config, events)
    uri, scratch = f"{stage.uri}/ensemble", scratch_folder(stage.key)

    def build() -> None:
        store, layout = shared_store(store_uri), SavedModel(checkpoints[0].uri).spec
        starts = starts_in("validation", config.starts, Calendar.of(store), layout, settings)
        ensemble = _uncorrected(store_uri, checkpoints, starts, settings, mapper)
        if config.enabled:
            ensemble = _corrected(ensemble, starts, settings, config, events, scratch, mapper)
        ensemble.save(uri)
        copy_climates(store, f"{uri}/climate", for_cpu_work(mapper))

    stage.run(build, "calibrate")
    storage.remove(scratch)
    return uri


def _uncorrected(
    store_uri: str, checkpoints: Sequence[Checkpoint], starts: Array, settings: ForecastConfig, mapper: Mapper
) -> Ensemble:
    """With what perturbing and decoding need."""
    store, layout = shared_store(store_uri), SavedModel(checkpoints[0].uri).spec
    outputs = tuple(dict.fromkeys(channel.variable for channel in layout.outputs))
    targets = [name for name in store.targets if name in outputs]
    errors = layout.published and layout.published.errors_48h
    if not errors:
        measured = errors_48h(store_uri, checkpoints, starts, settings, mapper)
        errors = dict(zip(map(str, layout.inputs), measured.tolist(), strict=True))
    memories = for_cpu_work(mapper)(partial(_detail_memory, store_uri), targets, "fine detail")
    return Ensemble(
        checkpoints=tuple(checkpoints),
        trained_on=store.spec,
        store_uri=store_uri,
        outputs=outputs,
        perturbation=settings.perturbation,
        errors_48h=errors,
        detail_memory=dict(zip(targets, memories, strict=True)),
    )


def _detail_memory(store_uri: str, variable: str) -> float:
    return detail_memory(shared_store(store_uri), variable)


def validation_settings(settings: ForecastConfig, config: CalibrationConfig) -> ForecastConfig:
    """The validation forecasts are run like the real ones, but at every step and with fewer members."""
    is_lagged = (
        settings.perturbation.method == "lagged"
    )  # fewer lags would be another ensemble, not a smaller one
    vectors = settings.vectors if is_lagged else min(settings.vectors, config.vectors)
    return settings.model_copy(update={"vectors": vectors, "every_hours": "auto"})


def amplitudes_to_try(settings: ForecastConfig, config: CalibrationConfig) -> tuple[float, ...]:
    has_amplitude = settings.perturbation.method in ("bred", "noise")
    return config.amplitudes if has_amplitude and config.amplitudes else (settings.perturbation.amplitude,)


def _validation_store(store_uri: str, checkpoints: Sequence[Checkpoint]) -> str:
    """On days that the climate has absorbed, the fit would take a network's memory for an error, and undo it."""
    store, has_memory = shared_store(store_uri), SavedModel(checkpoints[0].uri).spec.model.memory_days
    return store.drifted_uri if has_memory and store.climate_saw_validation else store_uri


def _corrected(
    ensemble: Ensemble,
    starts: Array,
    settings: ForecastConfig,
    config: CalibrationConfig,
    events: Events | None,
    scratch: str,
    mapper: Mapper,
) -> Ensemble:
    """With the amplitude whose raw CRPS is best, and the corrections and chances that go with it."""
    targets = tuple(name for name in shared_store(ensemble.store_uri).targets if name in ensemble.outputs)
    validation = validation_settings(settings, config).model_copy(update={"variables": targets})
    store_uri = _validation_store(ensemble.store_uri, ensemble.checkpoints)
    trials = [
        ForecastRequest(store_uri, ensemble.perturbed(amplitude=amplitude), validation, starts)
        for amplitude in amplitudes_to_try(settings, config)
    ]
    knots = knots_of(trials[0], for_cpu_work(mapper))
    moments = trial_moments(trials, knots, scratch, mapper)
    best = _lowest_crps(moments)
    chosen = trials[best].ensemble
    if len(trials) > 1:
        progress.say(
            f"calibrate: an amplitude of {chosen.perturbation.amplitude:g} has the best validation CRPS"
        )
    members = len(Roster(len(ensemble.checkpoints), settings.vectors, settings.perturbation.method))
    corrections = {
        name: fit_correction(sums, trials[best].lead_hours, knots[name], members, config.corrects)
        for name, sums in moments[best].items()
    }
    corrected = chosen.model_copy(update={"corrections": corrections})
    if events is None:
        return corrected
    chances = fitted_chances(trials[best], best, corrected, events, scratch, mapper)
    return corrected.model_copy(update={"chances": chances})


def _lowest_crps(moments: Sequence[Mapping[str, Array]]) -> int:
    """The number of the best trial. Each variable and lead counts alike, relative to the best trial's CRPS there."""
    crps = np.array(  # (trial, variable, lead)
        [[np.nanmean(sums["crps"].sum(axis=2), axis=0) for sums in trial.values()] for trial in moments]
    )
    relative = np.nan_to_num(crps / np.nanmin(crps, axis=0), nan=np.inf)
    return int(np.argmin(relative.mean(axis=(1, 2))))
