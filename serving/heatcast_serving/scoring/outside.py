"""Scores anyone's forecast against any analysis."""

import math
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data import variables
from heatcast.data.climatology import Climate
from heatcast.errors import UserError
from heatcast.forecaster import Forecaster
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import RegionSet, RegionWeights
from heatcast.sphere.tiles import Tiling, bands, chunk_rows
from heatcast.summary import Summary
from heatcast.times import DAY, hour_of_day, hours, label
from heatcast.verify.scorer import Scorer, TileInputs
from heatcast.verify.tally import Tally
from heatcast.verify.thresholds import thresholds_of
from heatcast_serving.forecasters.baselines import Observed, baselines
from heatcast_serving.scoring.memory import case_bytes_per_cell, climate_cache_bytes, fitted_tiling
from heatcast_serving.scoring.outside_climate import PERCENTILES, OutsideClimate, climate_times
from heatcast_serving.store.outside import Comparison, Files, ForeignForecast, Truth, covered_by

_IN_PROCESS_BYTES = 4e9


@dataclass(frozen=True)
class _Inputs:
    """Opens what is compared, for a variable and a tile."""

    forecasts: Mapping[str, Files]
    reforecasts: Files | None  # of the system `forecast`
    truth: Files
    climates: Mapping[str, Climate]
    regions: RegionSet
    with_persistence: bool

    def __call__(self, variable: str, rows: range) -> TileInputs:
        grids = [files.source.grid for files in (*self.forecasts.values(), self.truth)]
        truth = Truth(self.truth, grids, rows, self.climates)
        systems: dict[str, Forecaster[Array | Summary]] = {
            name: ForeignForecast(files, variable, truth, self.reforecasts if name == "forecast" else None)
            for name, files in self.forecasts.items()
        }
        systems |= baselines(truth, [variable])
        if not self.with_persistence:
            del systems["persistence"]
        land = self.truth.land(rows) if any(region.land for region in self.regions.regions) else None
        weights = RegionWeights(self.regions, self.truth.grid, land, rows)
        return TileInputs(systems, Observed(truth, [variable]), truth.climate, weights)

    def tiling(self, thresholds: int) -> Tiling:
        """The tallest tiles that fit, because many files can only decode whole fields."""
        shape = self.truth.grid.shape
        ensembles = [*self.forecasts.values(), *([self.reforecasts] if self.reforecasts else [])]
        # Members are held as they are decoded and as they are read, and then twice on the common grid.
        per_cell = sum(4 * files.members * (2 * files.fineness + 2) for files in ensembles)
        per_cell += 64 * self.truth.fineness  # likewise, eight times of the truth
        per_cell += case_bytes_per_cell(len(self.regions.names), thresholds, bool(self.climates))
        return fitted_tiling(shape, per_cell, climate_cache_bytes(shape) if self.climates else 0, shape[0])


def _common_grid(grids: Sequence[LatLonGrid]) -> LatLonGrid:
    """The coarsest. Some of its cells must lie within all the others."""

    def cell_size(grid: LatLonGrid) -> float:
        return round(float(np.diff(grid.latitude_edges()).mean() * np.diff(grid.longitude_edges()).mean()), 2)

    grid = max(grids, key=cell_size)
    if not any(covered_by(grids, grid, rows).any() for rows in bands(grid.shape[0], chunk_rows(grid.shape))):
        raise UserError(
            f"The forecast and the truth have no whole cell in common: {' and '.join(map(str, grids))}."
        )
    return grid


def _daily_stamps_aligned(truth: Files, valid: Array) -> Files:
    """Daily values are stamped at any hour, so two daily records are matched by date."""
    if len(truth.times) < 2 or len(np.unique(valid)) < 2:
        return truth
    both_are_daily = np.diff(truth.times).min() >= DAY and len(np.unique(hour_of_day(valid))) == 1
    is_daily_statistic = any(
        "daily" in variables.describe(name).long_name for name in truth.request.variables
    )
    if not (both_are_daily and is_daily_statistic) or hour_of_day(truth.times[0]) == hour_of_day(
        valid.flat[0]
    ):
        return truth
    return replace(truth, times=truth.times.astype("datetime64[D]") + hours(hour_of_day(valid.ravel()[0])))


def _check_units(name: str, forecast: Files, truth: Truth, start: np.datetime64, lead: int) -> None:
    stated = [files.source.fields[name].units for files in (forecast, truth.files)]
    if (
        variables.lookup(name)[0] is None
        and all(stated)
        and len({unit.replace("*", "").replace(" ", "").lower() for unit in stated}) > 1
    ):
        raise UserError(
            f"{name} is in different units: '{stated[0]}' in the forecast and '{stated[1]}' in the truth. Convert one."
        )
    predicted = forecast.read(name, np.array([start]), lead, members=1)[0, 0]
    observed = truth.observed(name, start + hours([lead]))[0]
    both = np.isfinite(predicted) & np.isfinite(observed)
    if both.sum() > 1 and variables.describe(name).units in ("K", "m2 s-2", "Pa"):
        means = predicted[both].mean(), observed[both].mean()
        if abs(means[0] - means[1]) > max(0.5 * np.abs(means).max(), 5 * observed[both].std()):
            raise UserError(
                f"{name} seems to be in different units: it averages {means[0]:.5g} in the forecast and {means[1]:.5g} "
                f"in the truth, though both should be {variables.describe(name).units}. "
                "Correct the units attribute of the wrong one."
            )


def _common_cases(forecasts: Mapping[str, Files], truth: Files) -> tuple[Files, Array, Array, Array]:
    """The truth with its stamps aligned, the forecasts' common starts and leads, and which of those it holds."""
    first, last = forecasts["forecast"], [*forecasts.values()][-1]
    starts = np.intersect1d(first.times, last.times)
    leads = np.intersect1d(first.lead_hours, last.lead_hours)
    valid = starts[:, None] + hours(leads)
    truth = _daily_stamps_aligned(truth, valid)
    known = np.isin(valid, truth.times)  # (start, lead)
    if not known.any():
        spans = [
            f"the {name} is valid from {label(own.times[0] + hours(own.lead_hours[0]))} to "
            f"{label(own.times[-1] + hours(own.lead_hours[-1]))}"
            for name, own in {**forecasts, "truth": truth}.items()
        ]
        raise UserError(
            f"There is no time in common: {'; '.join(spans)}. Give a truth that holds the forecast's valid times."
        )
    has_start, has_lead = known.any(axis=1), known.any(axis=0)
    return truth, starts[has_start], leads[has_lead], known[has_start][:, has_lead]


@contextmanager
def _scratch_folder(for_workers: bool) -> Iterator[str]:
    """Workers may be on other machines, which share only the storage."""
    if not for_workers:
        with tempfile.TemporaryDirectory() as folder:
            yield folder
        return
    folder = f"{Settings().storage_root}/scratch/{uuid.uuid4().hex}"
    try:
        yield folder
    finally:
        storage.remove(folder)


def _climates(record: Files, times: Array | None, folder: str, mapper: Mapper) -> dict[str, Climate]:
    names, climates = record.request.variables, {}
    for number, name in enumerate(names):
        if times is not None and (
            uri := OutsideClimate(record, name, times, f"{folder}/{number}").fit(mapper)
        ):
            climates[name] = Climate.open(uri)
    if len(climates) < len(names):
        progress.say(
            "No climatology: the truth does not hold these seasons outside the forecasts' period. "
            "--climatology can give one."
        )
    return climates


def compare(request: Comparison, mapper_for_large: Mapper = serial_map) -> tuple[Tally, str]:
    """The sums of `forecast`, `other` and the baselines that the truth allows, and what the truth's data is."""
    forecasts = {"forecast": Files.open(request.forecast, request, "forecast")}
    if request.against:
        forecasts["other"] = Files.open(request.against, request, "other forecast")
    truth = Files.open(request.truth, request, "truth")
    if truth.lead_hours.any() or truth.members > 1:
        raise UserError(
            "The truth has lead times or several members. It must be one analysis: select it first."
        )
    grids = [own.grid for own in (*forecasts.values(), truth)]
    grid = _common_grid(grids)

    def opened(uris: tuple[str, ...], role: str) -> Files | None:
        return replace(Files.open(uris, request, role), grid=grid) if uris else None

    forecasts = {name: replace(own, grid=grid) for name, own in forecasts.items()}
    truth, starts, leads, known = _common_cases(forecasts, replace(truth, grid=grid))
    first_lead = int(leads[known[0]][0])
    for name in request.variables:
        for own in forecasts.values():
            _check_units(name, own, Truth(truth, grids, range(grid.shape[0])), starts[0], first_lead)
    record = opened(request.climatology, "climatology") or truth
    reforecasts = opened(request.reforecasts, "reforecast")
    if reforecasts and not np.isin(leads, reforecasts.lead_hours).all():
        raise UserError("The reforecasts lack some of the forecast's lead times. Give both the same leads.")
    regions = RegionSet.of(request.regions, grid, truth.land)
    # Persistence from a start that the truth lacks would cost the other systems that case.
    with_persistence = bool(leads.any() and np.isin(starts, truth.times).all())

    fields = forecasts["forecast"].source.fields
    is_large = sum(4 * math.prod(fields[name].shape) for name in request.variables) > _IN_PROCESS_BYTES
    mapper = mapper_for_large if is_large else serial_map
    times = climate_times(record.times, starts[0], (starts[:, None] + hours(leads))[known])
    with _scratch_folder(for_workers=is_large) as folder:
        climates = _climates(record, times, folder, mapper)
        thresholds = {
            name: thresholds_of(PERCENTILES if name in climates else (), request.thresholds)
            for name in request.variables
        }
        inputs = _Inputs(forecasts, reforecasts, truth, climates, regions, with_persistence)
        tiling = inputs.tiling(max(map(len, thresholds.values())))
        tally = Scorer(inputs, tiling, leads.tolist(), regions.names, thresholds).gather(starts, mapper)
    return tally, truth.source.data_kind
