"""A service's area, districts and places on a forecast's grid. It holds no shape, so it can go to workers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.sphere.area import area_shape, box_around
from heatcast.sphere.coverage import outside_share, shape_cells, shape_fraction
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.tiles import as_slice
from heatcast_serving.products.counting.site_files import read_sites
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.stored.cells import CellFinder
from heatcast_serving.products.stored.territory import Site

_NAMED_IN_A_NOTE = 5


@dataclass(frozen=True)
class Territory:
    shape: tuple[int, ...]  # of the grid
    in_area: Array | None  # (row, column)
    weights: (
        sparse.csr_array
    )  # (site, cell): shares of each site's land, which add up to its part within the grid
    longitude: Array  # of each site
    limits: dict[str, Array]  # each site's own, by column
    # The cells that a district touches, in ascending order, and the district that has the most of each.
    district_cells: Array
    cell_districts: Array
    notes: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, config: ProductsConfig, grid: LatLonGrid) -> "Territory":
        """Refuses what is unreadable, or lies wholly outside the grid."""
        sites, limits = read_sites(config)
        districts = [site for site in sites if site.kind == "district"]
        by_district = _district_weights(districts, grid)
        weights = sparse.vstack(
            [by_district.weights, _place_weights(sites[len(districts) :], grid)], format="csr"
        )
        is_outside = weights.sum(axis=1) == 0
        if districts and is_outside[: len(districts)].all():
            raise UserError(f"No district lies within the forecast's {grid}. Check their coordinates.")
        has_no_limit = np.isnan(sum(limits.values(), np.zeros(len(sites))))
        notes = {
            "sites_outside": _note(
                sites, is_outside, "The forecast does not reach {}, so no level is known there."
            ),
            "own_limits": _note(
                sites, has_no_limit, "The table lacks a limit for {}, so a level may not be known there."
            ),
        }
        return cls(
            grid.shape,
            _in_area(config, grid),
            weights,
            np.array([_middle_longitude(site.land) for site in sites]),
            limits,
            *by_district[1:],
            {key: note for key, note in notes.items() if note},
        )

    def is_inside(self, rows: range) -> Array:
        """(row, column)"""
        return (
            np.ones((len(rows), self.shape[1]), bool)
            if self.in_area is None
            else self.in_area[as_slice(rows)]
        )

    def cell_limits(self, rows: range) -> dict[str, Array]:
        """Each is (row, column). A cell has the limits of its district, and none outside all districts."""
        first, count = rows.start * self.shape[1], len(rows) * self.shape[1]
        part = slice(*np.searchsorted(self.district_cells, [first, first + count]))
        by_column = {}
        for column, limits in self.limits.items():
            by_cell = np.full(count, np.nan)
            by_cell[self.district_cells[part] - first] = limits[self.cell_districts[part]]
            by_column[column] = by_cell.reshape(len(rows), -1)
        return by_column


def _in_area(config: ProductsConfig, grid: LatLonGrid) -> Array | None:
    if config.area is None:
        return None
    if not (inside := shape_fraction(area_shape(config.area), grid) > 0).any():
        raise UserError(f"products.area covers no cell of the {grid}. Check its coordinates.")
    return inside


def _middle_longitude(shape: shapely.Geometry) -> float:
    west, _, east, _ = shape.bounds
    if east - west < 180:
        return float(shape.centroid.x)
    box = box_around(shape, 0)  # it may lie across the date line
    return (box.west + box.width / 2 + 180) % 360 - 180


class _OnCells(NamedTuple):
    weights: sparse.csr_array
    cells: Array
    largest: Array


def _district_weights(districts: list[Site], grid: LatLonGrid) -> _OnCells:
    cells, weights, shares = [np.zeros(0, dtype=int)], [np.zeros(0)], [np.zeros(0)]
    areas, is_global = grid.areas().ravel() if districts else np.zeros(0), grid.is_global
    for district, (touched, share) in zip(
        districts, shape_cells((site.land for site in districts), grid), strict=True
    ):
        inside = 1.0 if is_global or not len(touched) else 1 - outside_share(district.land, grid)
        cells.append(touched)
        shares.append(share)
        weights.append(inside * share * areas[touched] / (share @ areas[touched]))
    counts, all_cells = np.array(list(map(len, cells))), np.concatenate(cells)
    size = len(districts), grid.shape[0] * grid.shape[1]
    matrix = sparse.csr_array((np.concatenate(weights), all_cells, np.cumsum(counts)), size)
    largest_first = np.argsort(-np.concatenate(shares), kind="stable")
    distinct, first = np.unique(all_cells[largest_first], return_index=True)
    return _OnCells(matrix, distinct, np.repeat(np.arange(len(districts)), counts[1:])[largest_first[first]])


def _place_weights(places: list[Site], grid: LatLonGrid) -> sparse.csr_array:
    size = len(places), grid.shape[0] * grid.shape[1]
    if not places:
        return sparse.csr_array(size)
    longitude, latitude = shapely.get_coordinates([place.shape for place in places]).T
    rows, columns, is_inside = CellFinder(grid).land_cells(latitude, longitude)
    cells = (rows * grid.shape[1] + columns)[is_inside]
    return sparse.csr_array((np.ones(len(cells)), (np.flatnonzero(is_inside), cells)), size)


def _note(sites: list[Site], is_meant: Array, sentence: str) -> str | None:
    names = [site.name for site, meant in zip(sites, is_meant, strict=True) if meant]
    more = f" and {len(names) - _NAMED_IN_A_NOTE:,} more" if len(names) > _NAMED_IN_A_NOTE else ""
    return sentence.format(", ".join(names[:_NAMED_IN_A_NOTE]) + more) if names else None
