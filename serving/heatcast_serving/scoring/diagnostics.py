"""Whether the fields look real, and what each part of the ensemble's design contributes."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import gammaln

from heatcast.arrays import Array
from heatcast.data.axes import LEAD
from heatcast.forecaster import Forecaster
from heatcast.parallel import Mapper
from heatcast.summary import Summary
from heatcast.times import hours
from heatcast.verify.spectra import power_spectrum
from heatcast_serving.engine.location import Forecast, forecast_uri
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.forecasters.baselines import Observed
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_serving.store.stored import StoredMembers

_SPECTRUM_MEMBERS = 4
_SUBSETS = 200
_FREE_RUN_DAYS = 365

Parts = dict[tuple[str, str], Array]  # by variable and name; each has the leads first


def free_run_request(request: ForecastRequest) -> ForecastRequest:
    controls = request.controls()
    config = controls.config.model_copy(update={"days": _FREE_RUN_DAYS, "every_hours": 24, "region": None})
    return replace(controls, config=config, starts=request.starts[:1], used_checkpoints=1)


def diagnose(
    made: Forecast, raw: Forecaster[Array | Summary], wanted: Collection[str], mapper: Mapper
) -> dict[str, xr.Dataset]:
    """Groups of diagnostics.zarr, from the ensemble before calibration."""
    request = made.request
    names = [
        name for name in request.variables if name in request.store.targets and name in request.predicted
    ]
    kinds = set(wanted) & ({"spectra", "design"} if request.grid.is_global else {"design"})
    groups = (
        {f"free_run/{name}": _zonal_means(request, name) for name in names} if "free_run" in wanted else {}
    )
    if not (kinds and names):
        return groups
    totals: Parts = {}
    counts: Parts = {}
    for parts in mapper(partial(_one_start, made, raw, names, kinds), list(request.starts), "diagnostics"):
        for key, values in parts.items():
            totals[key], counts[key] = (
                totals.get(key, 0) + np.nan_to_num(values),
                counts.get(key, 0) + np.isfinite(values),
            )
    for name in names:
        means = {
            part: totals[key] / np.where(counts[key], counts[key], np.nan)
            for key in totals
            if key[0] == name
            for part in key[1:]
        }
        if "spectra" in kinds:
            power = {
                part: (("lead_hours", "degree"), means[part])
                for part in ("control", "members", "mean", "truth")
                if part in means
            }
            groups[f"spectra/{name}"] = xr.Dataset(
                power, {"lead_hours": request.lead_hours, "degree": np.arange(means["truth"].shape[1])}
            )
        if "design" in kinds:
            groups[f"design/{name}"] = _design(means, request)
    return groups


def _one_start(
    made: Forecast,
    raw: Forecaster[Array | Summary],
    names: list[str],
    kinds: set[str],
    start: np.datetime64,
) -> Parts:
    request = made.request
    systems = raw, StoredMembers(forecast_uri(request.controls()), names), Observed(made.record, names)
    weights = (request.grid.areas() / request.grid.areas().sum()).ravel()
    by_lead: dict[tuple[str, str], list[Array]] = {}
    for lead, fields, controls, truth in zip(
        request.lead_hours, *(s.rollout(start, request.lead_hours) for s in systems), strict=True
    ):
        for name in names:
            ensemble, control, parts = fields[name], np.asarray(controls[name]), dict[str, Array]()
            if "spectra" in kinds:
                mean = ensemble.mean if isinstance(ensemble, Summary) else ensemble.mean(axis=0)
                spectra = power_spectrum(
                    np.stack([control[0], mean, np.asarray(truth[name])[0]]), request.grid
                )
                parts |= dict(zip(("control", "mean", "truth"), spectra, strict=True))
                if not isinstance(ensemble, Summary):
                    parts["members"] = power_spectrum(
                        ensemble[:: max(1, len(ensemble) // _SPECTRUM_MEMBERS)], request.grid
                    ).mean(axis=0)
            if "design" in kinds:
                deviations = (control - control.mean(axis=0, dtype=np.float64)).reshape(len(control), -1)
                parts["covariance"] = (deviations * weights) @ deviations.T
                if not isinstance(ensemble, Summary):
                    climate, times = made.record.climate(name), start + hours([lead])
                    anomalies = ((ensemble - climate.mean(times)) / climate.std(times)).reshape(
                        len(ensemble), -1
                    )
                    parts["highest"] = expected_highest(anomalies, _sizes(len(ensemble))) @ weights
            for part, values in parts.items():
                by_lead.setdefault((name, part), []).append(values)
    return {key: np.stack(values) for key, values in by_lead.items()}


def _sizes(members: int) -> list[int]:
    return sorted({*(2**power for power in range(members.bit_length())), members})


def expected_highest(members: Array, sizes: list[int]) -> Array:
    """(size, ...): the highest of so many members, averaged over every way to draw them without replacement."""
    count, rank, size = len(members), np.arange(1, len(members) + 1), np.array(sizes)[:, None]
    # The member of rank r is the highest in C(r - 1, n - 1) of the C(N, n) draws.
    log_chance = (
        gammaln(rank)
        - gammaln(np.maximum(rank - size, 0) + 1)
        + gammaln(count - size + 1)
        - gammaln(count + 1)
    )
    return np.tensordot(
        np.where(rank >= size, size * np.exp(log_chance), 0), np.sort(members, axis=0), axes=1
    )


def _design(means: dict[str, Array], request: ForecastRequest) -> xr.Dataset:
    dataset, covariance = xr.Dataset(coords={"lead_hours": request.lead_hours}), means["covariance"]
    sizes, rng = np.arange(2, covariance.shape[1] + 1), np.random.default_rng(0)
    if len(sizes):
        spreads = []
        for size in sizes:
            drawn = rng.multinomial(size, np.full(covariance.shape[1], 1 / covariance.shape[1]), _SUBSETS)
            squares = (
                np.einsum("bi,lii->lb", drawn, covariance)
                - np.einsum("bi,lij,bj->lb", drawn, covariance, drawn) / size
            )
            spreads.append(np.sqrt(np.maximum(squares, 0) / (size - 1)))
        low, high = np.quantile(spreads, [0.025, 0.975], axis=-1)
        for part, values in (
            ("spread", np.mean(spreads, axis=-1)),
            ("spread_low", low),
            ("spread_high", high),
        ):
            dataset[part] = ("checkpoints", "lead_hours"), values
        dataset.coords["checkpoints"] = sizes
    if "highest" in means:
        dataset["highest_anomaly"] = ("lead_hours", "ensemble_size"), means["highest"]
        dataset.coords["ensemble_size"] = _sizes(len(request.roster))
    return dataset


def _zonal_means(request: ForecastRequest, name: str) -> xr.Dataset:
    free = free_run_request(request)
    run = open_forecast(forecast_uri(free))[name].isel(time=0, realization=0)
    truth = Observed(free.record, [name]).rollout(free.starts[0], free.lead_hours)
    means = {
        "forecast": [run.isel({LEAD: day}).values.mean(axis=-1) for day in range(run.sizes[LEAD])],
        "truth": [fields[name][0].mean(axis=-1) for fields in truth],
    }
    coords = {"lead_hours": free.lead_hours, "latitude": np.array(free.grid.latitude)}
    return xr.Dataset(
        {part: (("lead_hours", "latitude"), np.array(values)) for part, values in means.items()}, coords
    )
