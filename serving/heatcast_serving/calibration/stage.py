"""The calibrate stage: checkpoints become an ensemble. All that is fitted here sees no test data."""

from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.store import shared_store
from heatcast.errors import UserError
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.times import hours
from heatcast_serving.config import CalibrationConfig, ForecastConfig
from heatcast_serving.engine.request import ForecastJob
from heatcast_serving.engine.stage import centre_of, forecast
from heatcast_serving.engine.starts import Calendar, starts_in
from heatcast_serving.ensemble.correction import MOMENTS, case_moments, fit_correction, knot_shares, knots_of
from heatcast_serving.ensemble.members import Roster
from heatcast_serving.ensemble.saved import ENSEMBLE_FORMAT, Ensemble
from heatcast_serving.forecasters.baselines import Observed
from heatcast_serving.forecasters.decoding import detail_memory
from heatcast_serving.forecasters.loaded_model import loaded_model
from heatcast_serving.store.forecast_store import StoredMembers
from heatcast_training.saved import SavedModel
from heatcast_training.spec import Checkpoint

_ERROR_LEAD_HOURS = 48

Knots = dict[str, tuple[float, ...]]


def calibrate(
    store_uri: str,
    checkpoints: Sequence[Checkpoint],
    settings: ForecastConfig,
    config: CalibrationConfig,
    mapper: Mapper = serial_map,
) -> str:
    """The URI of the saved ensemble."""
    relevant = settings.model_dump(include={"days", "vectors", "perturbation", "seed"})
    stage = Stage.keyed("ensemble", ENSEMBLE_FORMAT, store_uri, checkpoints, relevant, config)
    uri = f"{stage.uri}/ensemble"

    def build() -> None:
        _fit(store_uri, checkpoints, settings, config, mapper).save(uri)
        storage.copy(shared_store(store_uri).climate_folder, f"{uri}/climate")

    stage.run(build, "calibrate")
    return uri


def _fit(
    store_uri: str,
    checkpoints: Sequence[Checkpoint],
    settings: ForecastConfig,
    config: CalibrationConfig,
    mapper: Mapper,
) -> Ensemble:
    store, spec = shared_store(store_uri), SavedModel(checkpoints[0].uri).spec
    starts = starts_in("validation", config.starts, Calendar.of(store), spec, settings)
    outputs = tuple(dict.fromkeys(channel.variable for channel in spec.outputs))
    targets = tuple(name for name in store.targets if name in outputs)
    measure = partial(_squared_errors, store_uri, starts, min(_ERROR_LEAD_HOURS, 24 * settings.days))
    errors = np.sqrt(np.mean(list(mapper(measure, checkpoints, "48-hour errors")), axis=0))
    if not np.isfinite(errors).all():
        raise UserError(
            "A checkpoint's forecasts are not finite after 48 hours. Train longer, or at a lower rate."
        )
    ensemble = Ensemble(
        checkpoints=tuple(checkpoints),
        trained_on=store.spec,
        store_uri=store_uri,
        outputs=outputs,
        perturbation=settings.perturbation,
        errors_48h=dict(zip(map(str, spec.inputs), errors.tolist(), strict=True)),
        detail_memory={name: detail_memory(store, name) for name in targets},
    )
    return _corrected(ensemble, targets, starts, settings, config, mapper) if config.enabled else ensemble


def _corrected(
    ensemble: Ensemble,
    targets: tuple[str, ...],
    starts: Array,
    settings: ForecastConfig,
    config: CalibrationConfig,
    mapper: Mapper,
) -> Ensemble:
    """With the amplitude whose raw CRPS is best, and the corrections that go with it."""
    store, perturbation = shared_store(ensemble.store_uri), settings.perturbation
    vectors = settings.vectors if perturbation.method == "lagged" else min(settings.vectors, config.vectors)
    plain = ForecastConfig(days=settings.days, vectors=vectors, variables=targets, seed=settings.seed)
    sized = perturbation.method in ("bred", "noise")
    amplitudes = config.amplitudes if sized and config.amplitudes else (perturbation.amplitude,)
    candidates = [ensemble.perturbed(amplitude=amplitude) for amplitude in amplitudes]
    trials = [ForecastJob(store.uri, candidate, plain, starts) for candidate in candidates]
    knots = {
        name: knots_of(store.climate(name, "source").std(starts), store.source_grid.areas())
        for name in targets
    }
    moments = [_validation_moments(job, knots, mapper) for job in trials]
    scores = np.array(
        [[np.nanmean(own[name]["crps"].sum(axis=2), axis=0) for name in targets] for own in moments]
    )
    best = int(np.argmin(np.nan_to_num(scores / np.nanmin(scores, axis=0), nan=np.inf).mean(axis=(1, 2))))
    if len(trials) > 1:
        progress.say(f"calibrate: an amplitude of {amplitudes[best]:g} has the best validation CRPS")
    size, leads = (
        len(Roster(len(ensemble.checkpoints), settings.vectors, perturbation.method)),
        trials[best].lead_hours,
    )
    corrections = {
        name: fit_correction(moments[best][name], leads, knots[name], size, config.corrects)
        for name in targets
    }
    return candidates[best].model_copy(update={"corrections": corrections})


def _squared_errors(store_uri: str, starts: Array, lead_hours: int, checkpoint: Checkpoint) -> Array:
    """For each input channel. One that the model does not predict gets its typical change over a step."""
    store, model = shared_store(store_uri), loaded_model(checkpoint.uri)
    spec, areas = model.spec, (store.grid.areas() / store.grid.areas().sum()).ravel()
    totals = np.zeros(len(spec.outputs))
    for clocks in starts[:, None]:
        steps = model.steps(model.analyses(store, clocks), clocks)
        predicted = next(islice(steps, lead_hours // spec.step_hours - 1, None))[0].cpu().numpy()
        truth = model.encoding.encode(
            spec.outputs, store, np.searchsorted(store.times, clocks + hours(lead_hours))
        )[0]
        totals += np.square(predicted - truth).reshape(len(totals), -1) @ areas
    measured = dict(zip(spec.outputs, totals / len(starts), strict=True))
    changes = model.encoding.typical_change(spec.inputs) ** 2
    return np.array(
        [measured.get(channel, change) for channel, change in zip(spec.inputs, changes, strict=True)]
    )


def _validation_moments(job: ForecastJob, knots: Knots, mapper: Mapper) -> dict[str, Array]:
    """(start, lead, knot) for each variable."""
    forecast(job.controls(), mapper, "validation control runs", quiet=True)
    forecast(
        job, mapper, f"validation ensemble, amplitude {job.ensemble.perturbation.amplitude:g}", quiet=True
    )
    by_start = list(mapper(partial(_start_moments, job, knots), list(job.starts), "calibration"))
    return {name: np.stack([moments[name] for moments in by_start]) for name in knots}


def _start_moments(job: ForecastJob, knots: Knots, start: np.datetime64) -> dict[str, Array]:
    names, leads, areas = job.variables, job.lead_hours, job.grid.areas()
    systems = (
        StoredMembers(job.uri, names),
        StoredMembers(job.controls().uri, names),
        Observed(job.record, names),
    )
    result = {name: np.full((len(leads), len(knots[name])), np.nan, dtype=MOMENTS) for name in names}
    rollouts = [system.rollout(start, leads) for system in systems]
    for at, (members, controls, truth) in enumerate(zip(*rollouts, strict=True)):
        for name in names:
            climate, times = job.record.climate(name), start + hours([leads[at]])
            finite = members[name][np.isfinite(members[name][:, 0, 0])]
            if len(finite):
                weights = areas * knot_shares(knots[name], climate.std(times)[0])
                fields = centre_of(controls[name]), truth[name][0], climate.mean(times)[0]
                result[name][at] = case_moments(finite, *fields, weights)
    return result
