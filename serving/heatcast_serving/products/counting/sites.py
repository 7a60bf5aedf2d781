"""Districts and places as a forecast of one row, with a column for each, so that all counting serves them too."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from heatcast.arrays import Array
from heatcast.data.climate.climatology import Climate
from heatcast.runtime.settings import Settings
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.tiles import as_slice, bands
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.territory import Territory
from heatcast_serving.products.counting.towns import Towns
from heatcast_serving.products.definitions.layers import ProductSet
from heatcast_serving.products.stored.sizes import Division, site_bytes
from heatcast_serving.store.forecast_store import Chunk
from heatcast_serving.store.stored import StartMembers
from heatcast_serving.stored_forecast import StoredForecast

_LEAST_KNOWN_SHARE = 0.5  # of a district's land, for it to have a value
_GROUP_CELLS = 100_000  # the middles of a group's sites lie within so many cells of whole rows


@dataclass(frozen=True)
class SiteGroup:
    """Sites that one task works out. It reads only their rows."""

    sites: Array  # their positions in the territory, from west to east
    weights: sparse.csr_array  # (site, cell), over the whole grid
    columns: int  # of the grid
    longitude: Array
    limits: dict[str, Array]

    @cached_property
    def rows(self) -> range:
        touched = self.weights.indices // self.columns
        return range(int(touched.min()), int(touched.max()) + 1)

    def on_rows(self, rows: range) -> tuple[Array, sparse.csr_array]:
        """The cells of these rows that are used, counted from their first, and the weights (site, used cell)."""
        first = rows.start * self.columns
        used = np.unique(self.weights.indices)
        used = used[(used >= first) & (used < rows.stop * self.columns)]
        return used - first, self.weights[:, used]

    @cached_property
    def _on_own_rows(self) -> tuple[Array, sparse.csr_array]:
        return self.on_rows(self.rows)

    def means(self, fields: Array) -> Array:
        """From (..., row, column) on its rows to (..., 1, site)."""
        return _mean(*_sums(fields, *self._on_own_rows))

    def local_climate(self, forecast: StoredForecast, product_set: ProductSet, position: int) -> LocalClimate:
        towns = Towns.of(forecast, position, self.sites)
        record, recent = (
            whole and _SiteRecord(whole.store_uri, on_rows=whole.within(self.rows), group=self, towns=towns)
            for whole in (forecast.local_record, forecast.recent_record)
        )
        grid, own_limits = (
            LatLonGrid.at(np.zeros(1), self.longitude),
            {name: limits[None] for name, limits in self.limits.items()},
        )
        return LocalClimate(
            product_set, grid, record, forecast.starts[position], range(1), recent, own_limits=own_limits
        )


def _sums(fields: Array, used: Array, weights: sparse.csr_array) -> tuple[Array, Array]:
    """Each is (..., 1, site): the weighted sum of the values that there are, and of their weights."""
    by_cell, shape = (
        fields.reshape(-1, fields.shape[-2] * fields.shape[-1])[:, used].T,
        (*fields.shape[:-2], 1, -1),
    )
    is_known = np.isfinite(by_cell)
    return (weights @ np.where(is_known, by_cell, 0)).T.reshape(shape), (weights @ is_known).T.reshape(shape)


@np.errstate(divide="ignore", invalid="ignore")
def _mean(total: Array, known_share: Array) -> Array:
    return np.where(known_share >= _LEAST_KNOWN_SHARE, total / known_share, np.nan).astype(np.float32)


@dataclass(frozen=True)
class _SiteRecord(PreparedRecord):
    """A site's normal is exact. Its percentiles and records are the means of its cells'."""

    on_rows: PreparedRecord = field(kw_only=True)
    group: SiteGroup = field(kw_only=True)
    towns: Towns | None = field(kw_only=True)

    def within(self, tile: range) -> Self:
        return replace(self)

    def observed(self, variable: str, times: Array) -> Array:
        means = self.group.means(self.on_rows.observed(variable, times))
        return means + self.towns.offset(variable) if self.towns else means

    def climate(self, variable: str) -> Climate:
        climate = self.on_rows.climate(variable).mapped(self.group.means)
        return self.towns.climate(variable, climate) if self.towns else climate


class SiteMembers:
    """Each member's own mean over each site, at every lead."""

    def __init__(self, on_grid: StartMembers, group: SiteGroup, divided: Division) -> None:
        self._on_grid, self._group, self._block = on_grid, group, divided.block
        whole_bands = bands(group.rows.stop, divided.band_rows)
        own_bands = (range(max(band.start, group.rows.start), band.stop) for band in whole_bands)
        self._bands = {band: group.on_rows(band) for band in own_bands if band}
        self.known_share = np.zeros(len(group.sites))  # of each site's land that has t2m, once that is read

    @property
    def chunk(self) -> Chunk:
        return self._on_grid.chunk

    def read(self, variable: str, leads: range, members: range, rows: range) -> Array:
        total, known_share = np.zeros((2, len(leads), len(members), 1, len(self._group.sites)))
        for band, (used, weights) in self._bands.items():
            for block in bands(len(members), self._block) if len(used) else ():
                fields = self._on_grid.read(variable, leads, members[as_slice(block)], band)
                sums = _sums(fields, used, weights)
                total[:, as_slice(block)] += sums[0]
                known_share[:, as_slice(block)] += sums[1]
        if variable == "t2m":
            self.known_share = np.maximum(self.known_share, known_share.max(axis=1).min(axis=0)[0])
        return _mean(total, known_share)


def site_groups(territory: Territory, product_set: ProductSet, members: int) -> list[SiteGroup]:
    """Neighbours in latitude, as many as fit a task's memory. A site outside the grid is in none."""
    weights, columns = territory.weights, territory.shape[1]
    inside = np.flatnonzero(weights.sum(axis=1) > 0)
    middle_cells = (weights @ np.arange(weights.shape[1]))[inside] / weights.sum(axis=1)[inside]
    most = max(1, int(Settings().task_memory_bytes / 4 // site_bytes(product_set, members)))
    groups = []
    for belt in np.unique(middle_cells // _GROUP_CELLS):
        in_belt = inside[np.argsort(middle_cells)][np.sort(middle_cells) // _GROUP_CELLS == belt]
        for part in bands(len(in_belt), most):
            sites = in_belt[as_slice(part)]
            sites = sites[np.argsort(territory.longitude[sites])]
            limits = {name: values[sites] for name, values in territory.limits.items()}
            groups.append(SiteGroup(sites, weights[sites], columns, territory.longitude[sites], limits))
    return groups
