"""Scores anyone's forecast against any analysis."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data import variables
from heatcast.data.axes import MEMBER
from heatcast.data.climatology import Climate, add_tails, fit_climate
from heatcast.errors import UserError
from heatcast.forecaster import Forecaster
from heatcast.parallel import Mapper, serial_map
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, RegionWeights
from heatcast.sphere.remap import remapper
from heatcast.summary import Summary
from heatcast.times import DAY, hour_of_day, hours, label, year_fraction
from heatcast.verify.scorer import Scorer
from heatcast.verify.tally import Tally
from heatcast.verify.thresholds import thresholds_of
from heatcast_serving.forecasters.baselines import Observed, baselines
from heatcast_serving.store.outside import Comparison, Files, ForeignForecast, Truth

_PERCENTILES = (75.0, 95.0)
_CLIMATE_DAYS = 30 * 365
_SHORTEST_CLIMATE_DAYS = 45
_READ_BYTES = 1 << 26
_IN_PROCESS_BYTES = 4e9


def _extent(grid: LatLonGrid) -> Box:
    latitude, longitude = grid.latitude_edges(), grid.longitude_edges()
    return Box(
        south=latitude[0],
        north=latitude[-1],
        west=longitude[0],
        east=longitude[0] + min(np.ptp(longitude), 360),
    )


def _common_grid(grids: Sequence[LatLonGrid]) -> tuple[LatLonGrid, Array]:
    """The coarsest, and which of its cells all of them cover."""
    grid = max(
        grids,
        key=lambda own: round(
            float(np.diff(own.latitude_edges()).mean() * np.diff(own.longitude_edges()).mean()), 2
        ),
    )
    inside = np.logical_and.reduce(
        [
            np.ones(grid.shape, bool),
            *(_extent(own).fraction(grid) > 0.99 for own in grids if not own.is_global),
        ]
    )
    if not inside.any():
        raise UserError(
            f"The forecast and the truth have no whole cell in common: {' and '.join(map(str, grids))}."
        )
    return grid, inside


def _daily_stamps_aligned(truth: Files, valid: Array) -> Files:
    """Daily values are stamped at any hour, so two daily records are matched by date."""
    if (
        len(truth.times) < 2
        or len(np.unique(valid)) < 2
        or np.diff(truth.times).min() < DAY
        or len(np.unique(hour_of_day(valid))) > 1
    ):
        return truth
    if hour_of_day(truth.times[:1]) == hour_of_day(valid.ravel()[:1]) or "daily" not in " ".join(
        variables.describe(n).long_name for n in truth.request.variables
    ):
        return truth
    return replace(truth, times=truth.times.astype("datetime64[D]") + hours(hour_of_day(valid.ravel()[0])))


def _check_units(name: str, forecast: Files, truth: Truth, start: np.datetime64, lead: int) -> None:
    stated = [
        str(files.source.fields[name].pieces[0].raw.attrs.get("units", ""))
        for files in (forecast, truth.files)
    ]
    if (
        variables.lookup(name)[0] is None
        and all(stated)
        and len({unit.replace("*", "").replace(" ", "").lower() for unit in stated}) > 1
    ):
        raise UserError(
            f"{name} is in different units: '{stated[0]}' in the forecast and '{stated[1]}' in the truth. Convert one."
        )
    predicted, observed = (
        forecast.read(name, np.array([start]), lead)[0, 0],
        truth.observed(name, start + hours([lead]))[0],
    )
    both = np.isfinite(predicted) & np.isfinite(observed)
    if both.sum() > 1 and variables.describe(name).units in ("K", "m2 s-2", "Pa"):
        means = predicted[both].mean(), observed[both].mean()
        if abs(means[0] - means[1]) > max(0.5 * np.abs(means).max(), 5 * observed[both].std()):
            raise UserError(
                f"{name} seems to be in different units: it averages {means[0]:.5g} in the forecast and {means[1]:.5g} "
                f"in the truth, though both should be {variables.describe(name).units}. "
                "Correct the units attribute of the wrong one."
            )


def _outside_climate(files: Files, name: str, first: np.datetime64, valid: Array) -> Climate | None:
    """From outside the forecasts' period. None where that does not cover their seasons and times of day."""
    outside = (files.times < first) | (files.times > valid.max())
    times = files.times[
        outside
        & np.isin(hour_of_day(files.times), hour_of_day(valid))
        & (abs(files.times - first) < _CLIMATE_DAYS * DAY)
    ]
    if (
        len(np.unique(times.astype("datetime64[D]"))) < _SHORTEST_CLIMATE_DAYS
        or not np.isin(hour_of_day(valid), hour_of_day(times)).all()
    ):
        return None
    seasons = [np.unique((year_fraction(own) * 24).astype(int)) for own in (valid, times)]
    if not np.isin(seasons[0], seasons[1]).all():
        return None
    covered = np.isfinite(files.read(name, times[[0, len(times) // 2, -1]])[:, 0]).any(axis=0)

    def read(wanted: Array) -> Iterator[tuple[Array, Array]]:
        size = max(1, _READ_BYTES // (4 * int(np.prod(files.source.grid.shape))))
        for block in np.split(wanted, range(size, len(wanted), size)):
            values = np.where(covered, files.read(name, block)[:, 0], 0)
            whole = np.isfinite(values).all(axis=(1, 2))
            if whole.any():
                yield block[whole], values[whole]

    return add_tails(fit_climate(read, times, 3), read, times, _PERCENTILES) if covered.any() else None


def compare(request: Comparison, mapper_for_large: Mapper = serial_map) -> tuple[Tally, str]:
    """The sums of `forecast`, `other` and the baselines that the truth allows, and what the truth's data is."""
    opener = partial(Files.open, request=request)
    forecasts = {"forecast": opener(request.forecast, role="forecast")}
    if request.against:
        forecasts["other"] = opener(request.against, role="other forecast")
    files = opener(request.truth, role="truth")
    if files.lead_hours.any() or len(files.source.coords.get(MEMBER, [0])) > 1:
        raise UserError(
            "The truth has lead times or several members. It must be one analysis: select it first."
        )
    grid, inside = _common_grid([own.grid for own in (*forecasts.values(), files)])
    forecasts = {name: replace(own, grid=grid) for name, own in forecasts.items()}
    first, last = forecasts["forecast"], [*forecasts.values()][-1]
    starts, leads = np.intersect1d(first.times, last.times), np.intersect1d(first.lead_hours, last.lead_hours)
    valid = starts[:, None] + hours(leads)
    files = _daily_stamps_aligned(replace(files, grid=grid), valid)
    known = np.isin(valid, files.times)
    if not known.any():
        spans = [
            f"the {name} is valid from {label(f.times[0] + hours(f.lead_hours[0]))} to "
            f"{label(f.times[-1] + hours(f.lead_hours[-1]))}"
            for name, f in {**forecasts, "truth": files}.items()
        ]
        raise UserError(
            f"There is no time in common: {'; '.join(spans)}. Give a truth that holds the forecast's valid times."
        )
    truth, at = Truth(files, inside), np.argwhere(known)[0]
    for name in request.variables:
        for own in forecasts.values():
            _check_units(name, own, truth, starts[at[0]], int(leads[at[1]]))
    starts, leads = starts[known.any(axis=1)], leads[known.any(axis=0)]
    record = (
        replace(opener(request.climatology, role="climatology"), grid=grid) if request.climatology else files
    )
    climates = {
        name: climate
        for name in request.variables
        if (climate := _outside_climate(record, name, starts[0], valid[known]))
    }
    if len(climates) < len(request.variables):
        progress.say(
            "No climatology: the truth does not hold these seasons outside the forecasts' period. "
            "--climatology can give one."
        )
    truth = replace(truth, climates=climates)
    reforecasts = (
        replace(opener(request.reforecasts, role="reforecast"), grid=grid) if request.reforecasts else None
    )
    if reforecasts and not np.isin(leads, reforecasts.lead_hours).all():
        raise UserError("The reforecasts lack some of the forecast's lead times. Give both the same leads.")
    systems: dict[str, Forecaster[Array | Summary]] = {
        name: ForeignForecast(own, truth, reforecasts if own is first else None)
        for name, own in forecasts.items()
    }
    systems |= baselines(truth, request.variables)
    if not leads.any() or not np.isin(starts, files.times).all():  # it would cost the others cases
        del systems["persistence"]
    land = (
        remapper(files.source.grid, grid)(files.source.static("lsm"))
        if "lsm" in files.source.statics
        else None
    )
    regions = RegionWeights(request.regions, grid, None if land is None else np.nan_to_num(land))
    thresholds = {
        name: thresholds_of(_PERCENTILES if name in climates else (), request.thresholds)
        for name in request.variables
    }
    scorer = Scorer(
        systems, Observed(truth, request.variables), leads.tolist(), regions, thresholds, truth.climate
    )
    size = sum(4 * np.prod(first.source.fields[name].shape, dtype=float) for name in request.variables)
    return scorer.gather(
        starts, mapper_for_large if size > _IN_PROCESS_BYTES else serial_map
    ), files.source.data_kind
