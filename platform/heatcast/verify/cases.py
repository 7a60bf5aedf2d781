"""Scores one case on one tile: a variable at one lead of one start, for every system."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import Climate
from heatcast.forecaster import Forecaster
from heatcast.sphere.regions import RegionWeights
from heatcast.summary import Summary
from heatcast.verify.statistics import SKILL_SCORES, Case, Normal, Sums, efi_sums, field_sums
from heatcast.verify.thresholds import Threshold, threshold_fields

REFERENCE_SYSTEM = "climatology_probabilistic"
EFI_SUFFIX = "_efi"

Cells: TypeAlias = Array | slice  # of a flattened tile: a mask, or all of them
Dropped: TypeAlias = frozenset[tuple[str, int]]  # a system, and the position of one of its members


@dataclass(frozen=True)
class TileInputs:
    """All that is needed to score one variable on one tile."""

    systems: Mapping[str, Forecaster[Array | Summary]]
    truth: Forecaster[Array]
    climate: Callable[[str], Climate | None]
    regions: RegionWeights


class Roll(NamedTuple):
    """Which members took part in a case."""

    sizes: Mapping[str, int]  # of each system, with its dropped members
    dropped: Dropped

    def dropped_from(self, system: str) -> list[int]:
        return sorted(member for name, member in self.dropped if name == system)

    @property
    def is_enough(self) -> bool:
        """An ensemble must keep two members, and a single forecast its one."""
        return all(size - len(self.dropped_from(name)) >= min(2, size) for name, size in self.sizes.items())


def score_case(
    inputs: TileInputs,
    variable: str,
    thresholds: Sequence[Threshold],
    time: np.datetime64,
    truth: Array,
    fields: Mapping[str, Mapping[str, Array | Summary]],
    dropped_elsewhere: Dropped,
) -> tuple[Roll | None, dict[str, Sums]]:
    """Each system's sums, over the cells that the truth and all systems cover. With no such cell there is no roll."""
    forecasts = {system: held[variable] for system, held in fields.items() if variable in held}
    covered, dropped = _coverage(truth, forecasts)
    if not covered.any():
        return None, {}
    roll = Roll(
        {system: _size(forecast) for system, forecast in forecasts.items()}, dropped | dropped_elsewhere
    )
    if not roll.is_enough:
        return roll, {}

    cells = slice(None) if covered.all() else covered
    case = _case(truth, inputs.regions, inputs.climate(variable), thresholds, time, cells)
    sums = {}
    for system, forecast in forecasts.items():
        kept = _kept(forecast, cells, roll.dropped_from(system))
        sums[system] = field_sums(kept, case, roll.sizes[system], is_drawn=system != REFERENCE_SYSTEM)
        index = fields[system].get(variable + EFI_SUFFIX)
        if isinstance(index, np.ndarray):
            sums[system] |= efi_sums(_at(index[0], cells), case)
    if REFERENCE_SYSTEM in sums:
        for system_sums in sums.values():
            system_sums |= {f"reference_{score}": sums[REFERENCE_SYSTEM][score] for score in SKILL_SCORES}
    return roll, sums


def _coverage(truth: Array, forecasts: Mapping[str, Array | Summary]) -> tuple[Array, Dropped]:
    """The cells where the truth and some member of each system are finite, and the members that lack any of them."""
    covered = np.isfinite(truth).ravel()
    with_gaps = {}  # (member, cell)
    for system, forecast in forecasts.items():
        values = forecast.mean[None] if isinstance(forecast, Summary) else forecast
        finite = np.isfinite(values).reshape(len(values), -1)
        if not finite.all():
            covered &= finite.any(axis=0)
            with_gaps[system] = finite
    dropped = frozenset(
        (system, int(member))
        for system, finite in with_gaps.items()
        for member in np.flatnonzero(~finite.all(axis=1, where=covered))
    )
    return covered, dropped


def _at(fields: Array, cells: Cells) -> Array:
    """(..., row, column) to (..., cell)."""
    rows, columns = fields.shape[-2:]
    flat = fields.reshape(*fields.shape[:-2], rows * columns)
    return flat if isinstance(cells, slice) else flat.compress(cells, axis=-1)


def _size(forecast: Array | Summary) -> int:
    """A summary has left its non-finite members out already, and its bins follow its distribution."""
    if isinstance(forecast, Summary):
        return len(forecast.distribution) if forecast.members > 1 else forecast.members
    return len(forecast)


def _kept(forecast: Array | Summary, cells: Cells, dropped: list[int]) -> Array | Summary:
    """The forecast on these cells, without its dropped members."""
    if isinstance(forecast, Summary):
        return Summary(
            forecast.members,
            _at(forecast.mean, cells),
            _at(forecast.variance, cells),
            _at(forecast.distribution, cells),
            None if forecast.exceedances is None else _at(forecast.exceedances, cells),
        )
    members = _at(forecast, cells)
    return np.delete(members, dropped, axis=0) if dropped else members


def _case(
    truth: Array,
    regions: RegionWeights,
    climate: Climate | None,
    thresholds: Sequence[Threshold],
    time: np.datetime64,
    cells: Cells,
) -> Case:
    normal = None
    if climate is not None:
        extremes = np.full((len(thresholds), *truth.shape), np.nan, dtype=np.float32)
        for number, (value, is_percentile) in enumerate(thresholds):
            if is_percentile:
                extremes[number] = climate.anomaly_threshold(value)
        times = np.array([time])
        mean, std = climate.expected(times)
        normal = Normal(_at(mean[0], cells), _at(std[0], cells), _at(extremes, cells))

    limits = threshold_fields(thresholds, climate, time, truth.shape, truth.dtype)
    weights = regions.at(time).T.reshape(-1, *truth.shape)  # (region, row, column)
    return Case(_at(truth, cells), _at(weights, cells).T, _at(limits, cells), normal)
