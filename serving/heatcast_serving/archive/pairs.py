"""An archive's forecasts beside their truth, a lead and a few places at a time. A place is a station or a cell."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from heatcast.arrays import Array
from heatcast.data.reading.stations.source import holds_stations
from heatcast.data.reading.windows import hours_to_its_date
from heatcast.sphere.tiles import bands
from heatcast.times import HOUR, hour_of_day, hours, spread_evenly
from heatcast_serving.scoring.outside import Matched, matched
from heatcast_serving.stations.cases import StationCases, warn_of_shifts
from heatcast_serving.stations.forecast import DAILY, EXTREMES, INSTANT
from heatcast_serving.stations.scoring import open_cases
from heatcast_serving.stations.stored_outlooks import is_stored_outlooks, store_uris
from heatcast_serving.store.outside import Comparison, Truth

_TILE_BYTES = 1 << 28


class Block(NamedTuple):
    lead: int  # its position
    places: Array
    ensembles: Sequence[Array]  # each (start, member, place)
    truth: Array  # (start, place)


class Pairs(Protocol):
    starts: Array
    lead_hours: Array
    has_truth: Array  # (start, lead)
    members: int
    place_count: int
    measure: str
    hours_to_stored_lead: int
    data_kind: str

    def observed_places(self) -> Array:
        """Those that have a truth."""

    def blocks(self, places: Array | None = None) -> Iterator[Block]:
        """Of these ascending places, or of all."""


def _hours_to_stored_lead(start: np.datetime64, lead_hours: int, dated_after_hours: int) -> int:
    """An outlook stores one value a day at 24 hours for each day that its date lies after the start's."""
    return 24 * int((hour_of_day(np.asarray(start)) + lead_hours + dated_after_hours) // 24) - lead_hours


class StationPairs:
    def __init__(self, cases: StationCases) -> None:
        self.cases, first = cases, cases.first
        self.starts, self.lead_hours, self.measure = first.starts, first.lead_hours, first.measure
        self.has_truth = cases.has_truth()
        self.members = sum(forecast.members for forecast in cases.forecasts.values())
        self.place_count, self.data_kind = len(cases.sites), cases.observed.data_kind
        lead, middle = int(first.lead_hours[0]), np.median(np.nan_to_num(cases.sites.longitude))[None]
        days = first.valid_times(lead, middle)[0, 0].astype("datetime64[D]") - first.starts[0].astype(
            "datetime64[D]"
        )
        self.hours_to_stored_lead = int(days // HOUR) - lead

    def observed_places(self) -> Array:
        lead = int(self.lead_hours[0])
        return np.concatenate(
            [slab[np.isfinite(self.cases.truth(lead, slab)).any(axis=0)] for slab in self.cases.slabs()]
        )

    def blocks(self, places: Array | None = None) -> Iterator[Block]:
        shifts: dict[str, int] = {}
        # Reading a slab takes all the stations between its first and its last.
        for whole in self.cases.slabs():
            slab = whole if places is None else np.intersect1d(whole, places)
            if len(slab):
                ensembles = [forecast.read(slab) for forecast in self.cases.forecasts.values()]
                shifts |= self.cases.better_shifts(slab, ensembles[0][:, 0]) if places is None else {}
                for lead, lead_hours in enumerate(self.lead_hours):
                    yield Block(
                        lead,
                        slab,
                        [members[:, lead] for members in ensembles],
                        self.cases.truth(lead_hours, slab),
                    )
        warn_of_shifts(shifts, self.cases.sites)


@dataclass
class GridPairs:
    matched: Matched
    variable: str

    def __post_init__(self) -> None:
        forecasts, truth, self.starts, self.lead_hours, self.has_truth = self.matched
        self.grid, self.data_kind = truth.grid, truth.source.data_kind
        self.members = sum(files.members for files in forecasts.values())
        self.place_count = math.prod(self.grid.shape)
        is_daily = len(np.unique(hour_of_day(self.starts[:, None] + hours(self.lead_hours)))) == 1
        self.measure = EXTREMES.get(self.variable, DAILY if is_daily else INSTANT)
        source = forecasts["forecast"].source
        window = source.windows().get(self.variable)
        dated_after = (
            window.overhang // 3600 - 24 + hours_to_its_date(source.grid)
            if window and window.is_stated
            else 0
        )
        self.hours_to_stored_lead = _hours_to_stored_lead(
            self.starts[0], int(self.lead_hours[0]), dated_after
        )

    def _truth(self, times: Array, rows: range) -> Array:
        grids = [files.source.grid for files in (*self.matched.forecasts.values(), self.matched.truth)]
        return Truth(self.matched.truth, grids, rows).observed(self.variable, times).reshape(len(times), -1)

    def observed_places(self) -> Array:
        valid = (self.starts[:, None] + hours(self.lead_hours))[self.has_truth]
        return np.flatnonzero(
            np.isfinite(self._truth(spread_evenly(valid, 5), range(self.grid.shape[0]))).any(axis=0)
        )

    def blocks(self, places: Array | None = None) -> Iterator[Block]:
        forecasts, (height, width) = self.matched.forecasts.values(), self.grid.shape
        a_row = (
            len(self.starts)
            * width
            * sum(4 * files.members * (files.fineness + 1) + 256 for files in forecasts)
        )
        for lead, lead_hours in enumerate(self.lead_hours.tolist()):
            for rows in bands(height, max(1, int(_TILE_BYTES // a_row))):
                cells = np.arange(rows.start * width, rows.stop * width)
                at = np.arange(len(cells)) if places is None else np.flatnonzero(np.isin(cells, places))
                if len(at):
                    fields = (files.read(self.variable, self.starts, lead_hours, rows) for files in forecasts)
                    ensembles = [members.reshape(*members.shape[:2], -1)[..., at] for members in fields]
                    truth = self._truth(self.starts + hours(lead_hours), rows)[:, at]
                    yield Block(
                        lead, cells[at], ensembles, np.where(self.has_truth[:, lead, None], truth, np.nan)
                    )


def with_stores(request: Comparison) -> Comparison:
    """With the stores themselves in place of a name for this home's outlooks."""
    forecast, *others = (
        store_uris(uris[0]) if is_stored_outlooks(uris) else uris for uris in request.ensembles.values()
    )
    return request.model_copy(update={"forecast": forecast, "pooled_with": tuple(others)})


def open_pairs(request: Comparison, variable: str) -> StationPairs | GridPairs:
    if holds_stations(request.truth):
        return StationPairs(open_cases(request, variable))
    return GridPairs(matched(with_stores(request).model_copy(update={"variables": (variable,)})), variable)
