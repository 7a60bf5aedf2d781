"""The calibrate stage: checkpoints become an ensemble. All that is fitted here sees no test data."""

from collections.abc import Sequence
from dataclasses import replace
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
from heatcast.verify.kernels import crps_from, ensemble_terms
from heatcast_serving.baselines import Observed
from heatcast_serving.config import CalibrationConfig, ForecastConfig
from heatcast_serving.decoding import detail_memory
from heatcast_serving.engine import centre_of, forecast
from heatcast_serving.ensemble import ENSEMBLE_FORMAT, Correction, Ensemble
from heatcast_serving.job import ForecastJob
from heatcast_serving.members import Roster
from heatcast_serving.starts import Calendar, starts_in
from heatcast_serving.stepping import loaded_model
from heatcast_serving.stores import StoredMembers
from heatcast_training.saved import SavedModel
from heatcast_training.spec import Checkpoint

_ERROR_LEAD_HOURS = 48
_SCALE_RANGE = 0.1, 100.0
_SLOPE_RANGE = 0.0, 1.2
# The fields whose products are summed. Anomalies are from the climate's mean; the shift is from the centre.
_ONE, _CENTRE_ANOMALY, _TRUE_ANOMALY, _SHIFT_OF_MEAN = range(4)
_MOMENTS = np.dtype([("products", float, (4, 4)), ("variance", float), ("crps", float)])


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
    if not config.enabled:
        return ensemble
    method = settings.perturbation.method
    vectors = settings.vectors if method == "lagged" else min(settings.vectors, config.vectors)
    trial = ForecastJob(
        store_uri,
        ensemble,
        ForecastConfig(days=settings.days, vectors=vectors, variables=targets, seed=settings.seed),
        starts,
    )
    amplitudes = (
        config.amplitudes
        if config.amplitudes and method in ("bred", "noise")
        else (settings.perturbation.amplitude,)
    )
    perturbation = settings.perturbation
    trials = [
        replace(
            trial,
            ensemble=ensemble.model_copy(
                update={"perturbation": perturbation.model_copy(update={"amplitude": a})}
            ),
        )
        for a in amplitudes
    ]
    moments = [_validation_moments(job, mapper) for job in trials]
    scores = np.array([np.nanmean(own["crps"], axis=0) for own in moments])
    best = int(np.argmin(np.nan_to_num(scores / np.nanmin(scores, axis=0), nan=np.inf).mean(axis=(1, 2))))
    if len(trials) > 1:
        progress.say(
            f"calibrate: an amplitude of {amplitudes[best]:g} has the best CRPS on the validation period"
        )
    # Where the climatology has seen the validation days it looks better there than it is, and must not be leant on.
    independent = not (store.in_split("climatology") & store.in_split("validation")).any()
    size = len(Roster(len(checkpoints), settings.vectors, method))
    corrections = {}
    for number, name in enumerate(targets):
        fitted = [
            fit_correction(by_start, size, fit_slope=independent)
            for by_start in moments[best][:, :, number].T
        ]
        bias, slope, scale = zip(*fitted, strict=True)
        corrections[name] = Correction(
            lead_hours=tuple(trial.lead_hours), bias=bias, slope=slope, scale=scale
        )
    return trials[best].ensemble.model_copy(update={"corrections": corrections})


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


def _validation_moments(job: ForecastJob, mapper: Mapper) -> Array:
    """(start, lead, variable)."""
    controls = forecast(job.controls(), mapper, "validation control runs")
    members = forecast(job, mapper, f"validation ensemble, amplitude {job.ensemble.perturbation.amplitude:g}")
    return np.stack(
        list(mapper(partial(_start_moments, job, members.uri, controls.uri), list(job.starts), "calibration"))
    )


def _start_moments(job: ForecastJob, members_uri: str, controls_uri: str, start: np.datetime64) -> Array:
    names, leads = job.variables, job.lead_hours
    systems = (
        StoredMembers(members_uri, names),
        StoredMembers(controls_uri, names),
        Observed(job.record, names),
    )
    result = np.full((len(leads), len(names)), np.nan, dtype=_MOMENTS)
    for at, (members, controls, truth) in enumerate(
        zip(*(system.rollout(start, leads) for system in systems), strict=True)
    ):
        for number, name in enumerate(names):
            normal = job.record.climate(name).mean(start + hours([leads[at]]))[0]
            finite = members[name][np.isfinite(members[name][:, 0, 0])]
            if len(finite):
                result[at, number] = case_moments(
                    finite, centre_of(controls[name]), truth[name][0], normal, job.grid.areas()
                )
    return result


def case_moments(members: Array, centre: Array, truth: Array, normal: Array, areas: Array) -> Array:
    terms, weights = ensemble_terms(members, truth), areas / areas.sum()
    fields = np.stack(
        [np.ones(truth.shape), centre - normal, truth - normal, truth + terms.error - centre]
    ).reshape(4, -1)
    crps = crps_from(terms.distance, terms.pairs, len(members), fair=len(members) > 1)
    return np.array(
        ((fields * weights.ravel()) @ fields.T, np.sum(weights * terms.variance), np.sum(weights * crps)),
        dtype=_MOMENTS,
    )


def fit_correction(by_start: Array, members: int, *, fit_slope: bool) -> tuple[float, float, float]:
    """Bias and slope by least squares; then the scale that makes the spread-error ratio of that many members 1."""
    by_start = by_start[np.isfinite(by_start["products"]).all(axis=(1, 2))]
    if not len(by_start):
        return 0.0, 1.0, 1.0
    products = by_start["products"].mean(axis=0)
    covariance = products - np.outer(products[_ONE], products[_ONE])
    slope = 1.0
    if fit_slope and covariance[_CENTRE_ANOMALY, _CENTRE_ANOMALY] > 0:
        slope = float(
            np.clip(
                covariance[_CENTRE_ANOMALY, _TRUE_ANOMALY] / covariance[_CENTRE_ANOMALY, _CENTRE_ANOMALY],
                *_SLOPE_RANGE,
            )
        )
    biases = (
        by_start["products"][:, _ONE, _TRUE_ANOMALY] - slope * by_start["products"][:, _ONE, _CENTRE_ANOMALY]
    )
    # A bias within its own sampling error is mostly weather, so it is shrunk towards zero.
    noise = biases.var(ddof=1) / len(biases) if len(biases) > 1 else np.inf
    bias = float(biases.mean() * max(0.0, 1 - noise / max(biases.mean() ** 2, 1e-300)))
    error = np.array([bias, slope, -1, 0])
    fixed, cross, shift = (
        error @ products @ error,
        error @ products[_SHIFT_OF_MEAN],
        products[_SHIFT_OF_MEAN, _SHIFT_OF_MEAN],
    )
    variances = by_start["variance"][np.isfinite(by_start["variance"])]
    expected = variances.mean() * (members + 1) / members if len(variances) else 0.0
    if expected <= 0:
        return bias, slope, 1.0
    # expected s^2 = fixed + 2 cross s + shift s^2
    room = expected - shift
    scale = (cross + np.sqrt(cross**2 + room * fixed)) / room if room > 0 else np.sqrt(fixed / expected)
    return bias, slope, float(np.clip(scale, *_SCALE_RANGE))
