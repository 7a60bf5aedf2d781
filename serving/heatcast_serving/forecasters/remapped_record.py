"""A prepared record on a forecast's grid.

A coarse record knows nothing of a valley or a coast, where its thresholds would be passed always or never. So it gets
the detail of the forecast's own typical day: what that day loses on a trip to the record's grid and back.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import Climate
from heatcast.data.climate.lazy_fields import LazyFields
from heatcast.data.prepared.store import shared_store
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.resampling import Resampler, resampler
from heatcast.sphere.tiles import as_slice
from heatcast.tensors import load_arrays
from heatcast_serving.forecasters.baselines import PreparedRecord

TYPICAL_DAY_FILE = "typical-day.safetensors"  # the mean `max`, `min` and `mean` of a forecast's days


def is_coarser(grid: LatLonGrid, other: LatLonGrid) -> bool:
    return bool(
        np.median(np.diff(grid.longitude_edges())) > 1.2 * np.median(np.diff(other.longitude_edges()))
    )


@lru_cache(maxsize=2)
def _details(typical_day_uri: str, fine: LatLonGrid, coarse: LatLonGrid) -> dict[str, Array]:
    forth, back = resampler(fine, coarse), resampler(coarse, fine)
    return {name: np.nan_to_num(day - back(forth(day))) for name, day in load_arrays(typical_day_uri).items()}


def _added_to_every(stride: int, detail: Array | float, fields: Array) -> Array:
    fields[::stride] += detail
    return fields


@dataclass(frozen=True)
class RemappedRecord(PreparedRecord):
    """Its rows are those of `grid`."""

    grid: LatLonGrid = field(kw_only=True)
    typical_day_uri: str | None = None

    @property
    def _source_grid(self) -> LatLonGrid:
        return shared_store(self.store_uri).source_grid

    @property
    def _rows(self) -> range:
        return self.rows or range(self.grid.shape[0])

    @cached_property
    def _band(self) -> tuple[range, Resampler]:
        return resampler(self._source_grid, self.grid).band(self._rows)

    def _detail(self, variable: str) -> Array | float:
        if not (self.typical_day_uri and is_coarser(self._source_grid, self.grid)):
            return 0.0
        statistic = variable.partition("_daily_")[2].replace("peak", "max") or (
            "min" if variable == "tasmin" else "mean"
        )
        return _details(self.typical_day_uri, self.grid, self._source_grid)[statistic][as_slice(self._rows)]

    def observed(self, variable: str, times: Array) -> Array:
        source_rows, resample = self._band
        fields = resample(shared_store(self.store_uri).at(variable, times, "source", source_rows))
        return fields + self._detail(variable)

    def climate(self, variable: str) -> Climate:
        (source_rows, resample), detail = self._band, self._detail(variable)
        climate = shared_store(self.store_uri).climate(variable, "source", source_rows).mapped(resample)
        terms = climate.mean_terms
        assert isinstance(terms, LazyFields)
        shifted: dict[str, Any] = {
            name: fields.mapped(partial(_added_to_every, 1, detail))
            for name in ("thresholds", "date_records", "year_record", "return_levels")
            if (fields := getattr(climate, name)) is not None
        }
        return replace(
            climate,
            mean_terms=terms.mapped(
                partial(_added_to_every, terms.leading_shape[-1], detail)
            ),  # the constant term
            **shifted,
        )

    def land(self) -> Array | None:
        """The record's coasts may be too coarse for this grid."""
        return None
