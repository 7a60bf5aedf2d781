"""Scores anyone's forecast against any analysis."""

import math
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.canonical.units import is_stated, same_units
from heatcast.data.canonical.variables import describe
from heatcast.data.climate.climatology import Climate
from heatcast.data.reading.screening import looks_like_fill
from heatcast.data.reading.windows import TimeWindow
from heatcast.errors import UserError
from heatcast.forecaster import Forecaster
from heatcast.heat.temperatures import require_kelvin
from heatcast.parallel import Item, Mapper, Result, serial_map, thread_map
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import RegionSet, RegionWeights
from heatcast.sphere.tiles import Tiling, bands, chunk_rows
from heatcast.times import hour_of_day, hours, label
from heatcast.verify.scorer import Scorer, TileInputs
from heatcast.verify.tally import Tally
from heatcast.verify.thresholds import thresholds_of
from heatcast_serving.forecasters.baselines import Observed, baselines
from heatcast_serving.scoring.memory import case_bytes_per_cell, climate_cache_bytes, fitted_tiling
from heatcast_serving.scoring.outside_climate import PERCENTILES, OutsideClimate, climate_times
from heatcast_serving.scoring.treatment import UNTREATED, Treatment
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
    treatment: Treatment

    def __call__(self, variable: str, rows: range) -> TileInputs:
        grids = [files.source.grid for files in (*self.forecasts.values(), self.truth)]
        truth = Truth(self.truth, grids, rows, self.climates)
        systems: dict[str, Forecaster[Any]] = {
            name: ForeignForecast(files, variable, truth, self.reforecasts if name == "forecast" else None)
            for name, files in self.forecasts.items()
        }
        pool = [systems.pop(name) for name in self.truth.request.ensembles]
        systems = self.treatment.on_tile(pool, variable, self.truth.grid, rows) | systems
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
        per_cell += self.treatment.bytes_per_member * sum(files.members for files in self.forecasts.values())
        per_cell += 64 * self.truth.fineness  # likewise, eight times of the truth
        per_cell += case_bytes_per_cell(len(self.regions.names), thresholds, bool(self.climates))
        other_bytes = max(files.chunk_bytes for files in (*ensembles, self.truth))
        other_bytes += climate_cache_bytes(shape) if self.climates else 0
        return fitted_tiling(shape, per_cell, other_bytes, shape[0])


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


def _check_units(name: str, forecast: Files, truth: Files, start: np.datetime64, lead: int) -> None:
    """Refuse two sides that cannot be in the same units, by what they say or by one case of them."""
    stated = [files.source.fields[name].units for files in (forecast, truth)]
    if all(map(is_stated, stated)) and not same_units(*stated):
        raise UserError(
            f"{name} is in different units: '{stated[0]}' in the forecast and '{stated[1]}' in the truth. "
            "Convert one."
        )
    # Values in the wrong units are impossible ones, so they must not be screened here.
    predicted = forecast.read(name, np.array([start]), lead, members=1, screen=False)[0, 0]
    observed = truth.read(name, start + hours([lead]), screen=False)[0, 0]
    both = ~(looks_like_fill(predicted) | looks_like_fill(observed))
    if both.sum() < 2 or stated[0] not in ("K", "m2 s-2", "Pa"):
        return
    typical = np.median(predicted[both]), np.median(observed[both])
    spread = np.ptp(np.quantile(observed[both], [0.16, 0.84])) / 2  # a standard deviation that outliers spare
    is_unwritten = any(not values[both].any() for values in (predicted, observed))
    if abs(typical[0] - typical[1]) > max(0.5 * np.abs(typical).max(), 5 * spread) and not is_unwritten:
        raise UserError(
            f"{name} seems to be in different units: it is about {typical[0]:.5g} in the forecast and "
            f"{typical[1]:.5g} in the truth, though both should be {stated[0]}. Correct the units attribute of "
            f"the wrong one, or give them as in --units forecast:{name}=UNITS."
        )


def _check_windows(forecasts: Mapping[str, Files], truth: Files) -> None:
    """Forecasts that are compared must cover the same windows. A truth over another window is only noted."""
    windows = forecasts["forecast"].source.windows()
    others = forecasts["other"].source.windows() if "other" in forecasts else {}
    for name in truth.request.variables:
        window, other = windows.get(name), others.get(name)
        if window and other and (window.span, window.overhang) != (other.span, other.overhang):
            raise UserError(
                f"The two forecasts give {name} over different windows of time. Score them apart."
            )
        true = truth.source.windows().get(name)
        is_mean = truth.source.fields[name].pieces[0].statistic == "mean"
        if (window is None and is_mean) or (window and true and window.span != true.span):
            progress.say(
                f"The forecast and the truth give {name} over different windows of time. "
                "They are matched by their time stamps."
            )


def _by_date_if_daily(record: Files, forecast: Files) -> Files:
    """Daily values are stamped at any hour. Unless either side says that it holds instants, they go by date."""
    valid = np.unique(forecast.times[:, None] + hours(forecast.lead_hours))
    stamps = [np.unique(hour_of_day(times)) for times in (valid, record.times)]
    pieces = [
        files.source.fields[name].pieces[0]
        for files in (forecast, record)
        for name in record.request.variables
    ]
    is_daily = all(len(of_side) == 1 for of_side in stamps) and min(len(valid), len(record.times)) > 1
    if not is_daily or stamps[0] == stamps[1] or any(piece.statistic == "point" for piece in pieces):
        return record
    progress.say(
        f"The forecast is stamped {stamps[0][0]:02} UTC and the record {stamps[1][0]:02} UTC. "
        "Both have one value a day, so they are matched by date."
    )
    return replace(record, times=record.times + hours(stamps[0] - stamps[1]))


def _common_cases(forecasts: Mapping[str, Files], truth: Files) -> tuple[Array, Array, Array]:
    """The forecasts' common starts and leads, and which of those cases they and the truth hold."""
    starts = reduce(np.intersect1d, (files.times for files in forecasts.values()))
    leads = reduce(np.intersect1d, (files.lead_hours for files in forecasts.values()))
    valid = starts[:, None] + hours(leads)
    known = np.isin(valid, truth.valid_times)  # (start, lead)
    for files in forecasts.values():
        known &= files.holds(starts, leads)
    if not known.any():
        spans = [
            f"the {name} is valid from {label(files.times[0] + hours(files.lead_hours[0]))} to "
            f"{label(files.times[-1] + hours(files.lead_hours[-1]))}"
            for name, files in {**forecasts, "truth": truth}.items()
        ]
        raise UserError(
            f"There is no time in common{f' in {truth.request.period}' if truth.request.period else ''}: "
            f"{'; '.join(spans)}. Give a truth that holds the forecast's valid times."
        )
    has_start, has_lead = known.any(axis=1), known.any(axis=0)
    return starts[has_start], leads[has_lead], known[has_start][:, has_lead]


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


def _with_messages(function: Callable[[Item], Result], item: Item) -> tuple[Result, list[str]]:
    messages: list[str] = []
    with progress.copied_to(messages.append):
        return function(item), messages


@dataclass(frozen=True)
class _Relaying:
    """A mapper that repeats, once each, what its workers said: that they skipped impossible values."""

    mapper: Mapper
    said: set[str] = field(default_factory=set)

    def __call__(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        description: str,
        *,
        memory_bytes: int = 0,
    ) -> Iterator[Result]:
        talking = partial(_with_messages, function)
        for result, messages in self.mapper(talking, items, description, memory_bytes=memory_bytes):
            for message in sorted(set(messages) - self.said):
                progress.say(message)
            self.said.update(messages)
            yield result


class Matched(NamedTuple):
    """Forecasts and their truth on one grid, with the cases that all of them hold."""

    forecasts: dict[str, Files]
    truth: Files
    starts: Array
    lead_hours: Array
    known: Array  # (start, lead)


def matched(request: Comparison) -> Matched:
    if request.shifts:
        raise UserError("--shift moves the dates of stations, and this truth is a grid.")
    options = request.options()
    forecasts = {
        name: Files.open(request.model_copy(update={"forecast": uris}), "forecast", options["forecast"])
        for name, uris in request.ensembles.items()
    }
    if request.against:
        forecasts["other"] = Files.open(request, "against", options["against"])
    truth = Files.open(request, "truth", options["truth"], like=forecasts["forecast"].source.windows())
    if truth.members > 1:
        raise UserError("The truth has several members. It must be one analysis: select it first.")
    _check_windows(forecasts, truth)
    grid = _common_grid([files.grid for files in (*forecasts.values(), truth)])
    forecasts = {name: replace(files, grid=grid) for name, files in forecasts.items()}
    truth = _by_date_if_daily(replace(truth, grid=grid), forecasts["forecast"])
    starts, leads, known = _common_cases(forecasts, truth)
    for name in request.variables:
        for files in forecasts.values():
            _check_units(name, files, truth, starts[0], int(leads[known[0]][0]))
    return Matched(forecasts, truth, starts, leads, known)


def compare(
    request: Comparison, mapper_for_large: Mapper = serial_map, treatment: Treatment = UNTREATED
) -> tuple[Tally, str]:
    """The sums of `forecast`, `other` and the baselines that the truth allows, and what the truth's data is."""
    if all(describe(name).units == "K" for name in request.variables):
        require_kelvin("--threshold", *request.thresholds)
    forecasts, truth, starts, leads, held = matched(request)
    options, grid, windows = request.options(), truth.grid, forecasts["forecast"].source.windows()
    known = treatment.scorable(request.variables, starts, leads, held)

    def opened(side: str, like: Mapping[str, TimeWindow] | None = None) -> Files | None:
        return replace(Files.open(request, side, options[side], like), grid=grid) if side in options else None

    climatology = opened("climatology", like=windows)
    record = _by_date_if_daily(climatology, forecasts["forecast"]) if climatology else truth
    reforecasts = opened("reforecasts")
    if reforecasts and not np.isin(leads, reforecasts.lead_hours).all():
        raise UserError("The reforecasts lack some of the forecast's lead times. Give both the same leads.")
    regions = RegionSet.of(request.regions, grid, truth.land)
    # Persistence from a start that the truth lacks would cost the other systems that case.
    with_persistence = bool(leads.any()) and all(
        np.isin(starts, truth.times_of(name)).all() for name in request.variables
    )

    is_limited = request.period or treatment.corrections
    fields = forecasts["forecast"].source.fields
    is_large = sum(4 * math.prod(fields[name].shape) for name in request.variables) > _IN_PROCESS_BYTES
    mapper = _Relaying(mapper_for_large) if is_large else thread_map
    times = climate_times(record.times, starts[0], (starts[:, None] + hours(leads))[known])
    with _scratch_folder(for_workers=is_large) as folder:
        climates = _climates(record, times, folder, mapper)
        thresholds = {
            name: thresholds_of(PERCENTILES if name in climates else (), request.thresholds)
            for name in request.variables
        }
        inputs = _Inputs(forecasts, reforecasts, truth, climates, regions, with_persistence, treatment)
        tiling = inputs.tiling(max(map(len, thresholds.values())))
        skipped = ~known & np.isin(starts[:, None] + hours(leads), truth.times) if is_limited else None
        tally = Scorer(inputs, tiling, leads.tolist(), regions.names, thresholds).gather(
            starts, mapper, skipped
        )
    return tally, truth.source.data_kind
