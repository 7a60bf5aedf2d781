"""The sums over validation cases that a correction is fitted to. They are gathered by tile, and add up."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numba
import numpy as np

from heatcast.arrays import Array, has_values
from heatcast.parallel import Mapper
from heatcast.sphere.tiles import Tiling, as_slice, chunk_rows, tiling
from heatcast.times import hours
from heatcast.verify.kernels import crps_from, ensemble_terms
from heatcast_serving.engine.corrections import centre_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.ensemble.correction import MOMENTS
from heatcast_serving.store.stored import StartMembers

Knots: TypeAlias = Mapping[str, tuple[float, ...]]

_KNOT_LEVELS = (0.03, 0.2, 0.4, 0.6, 0.8, 0.97)
_IGNORED_BITS = 10  # of a float32 standard deviation: what is left tells values apart that differ by 0.01%
_WORKING_FIELDS = 120  # of float32: the climate's terms, the truth, and a dozen fields in double precision
_SUMS = MOMENTS.itemsize // 8


def moments_tiling(shape: tuple[int, ...], members: int, checkpoints: int) -> Tiling:
    """A task holds one lead's members up to twice, with their control runs."""
    return tiling(shape, 4 * (2 * (members + checkpoints) + _WORKING_FIELDS))


def knots_of(request: ForecastRequest, mapper: Mapper) -> Knots:
    """For each variable, the climate's standard deviations that part the area into quieter and stormier bands."""
    shape = request.grid.shape
    tiles = tiling(shape, 4 * _WORKING_FIELDS, chunk_rows(shape))
    tasks = [(name, rows) for name in request.variables for rows in tiles.tiles]
    results = mapper(
        partial(_area_by_variability, request), tasks, "variability", memory_bytes=tiles.memory_bytes
    )
    areas = {name: Counter[int]() for name in request.variables}
    for (name, _), tile_areas in zip(tasks, results, strict=True):
        areas[name].update(tile_areas)
    return {name: _quantiles(by_spread) for name, by_spread in areas.items()}


def _area_by_variability(request: ForecastRequest, task: tuple[str, range]) -> dict[int, float]:
    """A histogram over the tile and the starts. A positive float's bits, read as an integer, rise with its value."""
    name, rows = task
    climate, areas = request.record.within(rows).climate(name), request.grid.areas()[as_slice(rows)].ravel()
    total = np.zeros(1 << (31 - _IGNORED_BITS))
    for start in request.starts[:, None]:
        stds = climate.std(start).astype(np.float32).ravel()
        if not (is_known := np.isfinite(stds)).any():
            continue
        bins = stds[is_known].view(np.int32) >> _IGNORED_BITS
        counted = np.bincount(bins - bins.min(), areas[is_known])
        total[bins.min() : bins.max() + 1] += counted
    filled = np.flatnonzero(total)
    return dict(zip(filled.tolist(), total[filled].tolist(), strict=True))


def _quantiles(area_by_bin: Mapping[int, float]) -> tuple[float, ...]:
    bins, areas = np.array(list(area_by_bin), dtype=np.int32), list(area_by_bin.values())
    values = (bins << _IGNORED_BITS).view(np.float32)
    return tuple(np.unique(np.quantile(values, _KNOT_LEVELS, weights=areas, method="inverted_cdf")).tolist())


class Validation(NamedTuple):
    """One start's members and control runs."""

    position: int
    members: StartMembers
    controls: StartMembers


def start_moments(
    request: ForecastRequest, knots: Knots, starts: Sequence[Validation], mapper: Mapper
) -> list[dict[str, Array]]:
    """For each start and variable, the sums (lead, knot). They are NaN where every member was dropped."""
    tiles = moments_tiling(request.grid.shape, len(request.roster), len(request.ensemble.checkpoints))
    tasks = [(start, rows) for start in starts for rows in tiles.tiles]
    results = mapper(
        partial(_tile_moments, request, knots), tasks, "calibration", memory_bytes=tiles.memory_bytes
    )
    totals: dict[int, dict[str, Array]] = {start.position: {} for start in starts}
    for (start, _), by_variable in zip(tasks, results, strict=True):
        for name, sums in by_variable.items():
            totals[start.position][name] = totals[start.position].get(name, 0) + sums
    return [
        {name: sums.view(MOMENTS)[..., 0] for name, sums in start_totals.items()}
        for start_totals in totals.values()
    ]


def _tile_moments(request: ForecastRequest, knots: Knots, task: tuple[Validation, range]) -> dict[str, Array]:
    """(lead, knot, sum) for each variable."""
    start, rows = task
    record, areas = request.record.within(rows), request.grid.areas()[as_slice(rows)]
    all_members, all_controls = range(len(request.roster)), range(len(request.ensemble.checkpoints))
    sums_by_variable = {}
    for name in request.variables:
        climate = record.climate(name)
        sums_by_variable[name] = np.full((len(request.lead_hours), len(knots[name]), _SUMS), np.nan)
        for lead, lead_hours in enumerate(request.lead_hours):
            members = start.members.read(name, range(lead, lead + 1), all_members, rows)[0]
            is_kept = has_values(members)
            if not is_kept.any():
                if request.store.recipe.has_gaps:  # the tile may lie outside the domain
                    sums_by_variable[name][lead] = 0
                continue
            valid = request.starts[start.position] + hours([lead_hours])
            sums_by_variable[name][lead] = case_moments(
                members if is_kept.all() else members[is_kept],
                centre_of(start.controls.read(name, range(lead, lead + 1), all_controls, rows)[0]),
                record.observed(name, valid)[0],
                climate.mean(valid)[0],
                climate.std(valid)[0],
                areas,
                knots[name],
            )
    return sums_by_variable


def case_moments(
    members: Array,
    centre: Array,
    truth: Array,
    normal: Array,
    std: Array,
    areas: Array,
    knots: Sequence[float],
) -> Array:
    """(knot, sum) for one field, in the order of `MOMENTS`. Each cell's area is shared between its two knots."""
    if not (is_known := np.isfinite(truth + centre + members[0])).all():
        members, centre, truth, normal, std, areas = (
            np.ascontiguousarray(field[..., is_known][..., None, :])
            for field in (members, centre, truth, normal, std, areas)
        )
    terms = ensemble_terms(members, truth)
    crps = crps_from(terms.distance, terms.pairs, len(members), fair=len(members) > 1)
    shift_of_mean = truth + terms.error - centre
    fields = (centre - normal, truth - normal, shift_of_mean, terms.variance, crps, areas, np.log(std))
    sums = np.zeros((len(knots), _SUMS))
    _add_cells(
        tuple(np.require(field, np.float64, ["C", "W"]).ravel() for field in fields), np.log(knots), sums
    )
    return sums


@numba.njit(cache=True, nogil=True)
def _add_cells(fields: tuple[Array, ...], log_knots: Array, sums: Array) -> None:
    centre_anomaly, true_anomaly, shift_of_mean, variance, crps, areas, log_std = fields
    terms, last = np.empty(sums.shape[1]), len(log_knots) - 1
    for cell in range(len(areas)):
        factors = 1.0, centre_anomaly[cell], true_anomaly[cell], shift_of_mean[cell]
        for first in range(4):
            for second in range(4):
                terms[4 * first + second] = factors[first] * factors[second]
        terms[16], terms[17] = variance[cell], crps[cell]
        # Linear interpolation in the logarithm, and the nearest knot beyond the ends.
        lower = 0
        while lower < last and log_knots[lower + 1] <= log_std[cell]:
            lower += 1
        upper, upper_share = min(lower + 1, last), 0.0
        if lower < last:
            upper_share = max(0.0, (log_std[cell] - log_knots[lower]) / (log_knots[upper] - log_knots[lower]))
        for number in range(len(terms)):
            weighted = areas[cell] * terms[number]
            sums[lower, number] += (1 - upper_share) * weighted
            sums[upper, number] += upper_share * weighted
