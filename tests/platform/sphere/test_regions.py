import json

import numpy as np
import pytest
import shapely

from heatcast.errors import UserError
from heatcast.sphere.coverage import shape_fraction
from heatcast.sphere.geojson import read_shape, shape_of
from heatcast.sphere.land import continents, covered_fraction
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region, RegionSet, RegionWeights

GRID = LatLonGrid.at(np.arange(-85, 90, 10), np.arange(5, 360, 10))


def rectangle(west, east, south=-10, north=10):
    return [[[west, south], [east, south], [east, north], [west, north], [west, south]]]


@pytest.mark.parametrize(
    "geometry",
    [
        {"type": "Polygon", "coordinates": rectangle(170, -170)},
        {"type": "Polygon", "coordinates": rectangle(170, 190)},
        {"type": "MultiPolygon", "coordinates": [rectangle(170, 180), rectangle(-180, -170)]},
    ],
)
def test_a_polygon_across_the_date_line_covers_the_four_cells_there(geometry):
    share = shape_fraction(shape_of({"type": "Feature", "geometry": geometry}), GRID)
    assert np.argwhere(share).tolist() == [[8, 17], [8, 18], [9, 17], [9, 18]]
    np.testing.assert_allclose(
        share, Box(south=-10, north=10, west=170, east=-170).fraction(GRID), atol=1e-12
    )


def test_a_band_round_the_globe_and_a_hole():
    assert (
        shape_fraction(shape_of({"type": "Polygon", "coordinates": rectangle(-180, 180)}), GRID).sum() == 72
    )
    holed = {"type": "Polygon", "coordinates": rectangle(0, 30, 0, 30) + rectangle(10, 20, 10, 20)}
    assert shape_fraction(shape_of(holed), GRID).sum() == 8


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_geojson_reads_the_same_in_any_encoding(tmp_path, encoding):
    text = json.dumps(
        {"type": "Polygon", "coordinates": rectangle(0, 10), "name": "Île"}, indent=1, ensure_ascii=False
    )
    (tmp_path / "a.geojson").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_shape(str(tmp_path / "a.geojson")).area == 200


def test_summer_land_follows_the_hemisphere():
    weights = RegionWeights([Region.model_validate("summer_land")], GRID, np.ones(GRID.shape))
    for day, rows in (
        ("2001-07-01", range(9, 18)),
        ("2001-12-31", range(9)),
        ("2002-01-01", range(9)),
        ("2001-04-01", []),
    ):
        assert np.flatnonzero(
            weights.at(np.datetime64(day))[:, 1].reshape(GRID.shape)[:, 0]
        ).tolist() == list(rows)


def test_projected_coordinates_and_points_are_refused():
    with pytest.raises(UserError, match="WGS 84"):
        shape_of({"type": "Polygon", "coordinates": rectangle(1e5, 2e5)})
    with pytest.raises(UserError, match="no area"):
        shape_of({"type": "Point", "coordinates": [0, 0]})


@pytest.mark.parametrize("grid", [GRID, LatLonGrid.regular(37, 72, poles=True), LatLonGrid.gaussian(24)])
def test_land_is_what_shapely_finds_at_each_sample_point(grid):
    parts = (np.arange(4) + 0.5) / 4
    latitude, longitude = (
        (edges[:-1, None] + np.diff(edges)[:, None] * parts).ravel()
        for edges in (grid.latitude_edges(), grid.longitude_edges())
    )
    on_samples = shapely.box(longitude[5], latitude[9], longitude[30], latitude[40])
    for shape in (continents(), on_samples):
        shapely.prepare(shape)
        inside = [shapely.contains_xy(shape, longitude + turn, latitude[:, None]) for turn in (-360, 0, 360)]
        expected = np.any(inside, axis=0).reshape(grid.shape[0], 4, -1, 4).mean(axis=(1, 3))
        np.testing.assert_array_equal(covered_fraction(shape, grid), expected)


def test_a_tiles_weights_are_those_of_its_rows_and_need_no_file(tmp_path):
    path = tmp_path / "a.geojson"
    path.write_text(
        json.dumps({"type": "Polygon", "coordinates": [[[-20, -33], [47, 8], [3, 61], [-20, -33]]]})
    )
    regions = [
        Region(name="a", geojson=str(path), land=True),
        *map(Region.model_validate, ("tropics", "summer_land")),
    ]
    july = np.datetime64("2001-07-01")
    whole, shipped = RegionWeights(regions, GRID).at(july), RegionSet.of(regions, GRID)
    path.unlink()
    tiles = [RegionWeights(shipped, GRID, None, rows).at(july) for rows in (range(7), range(7, 18))]
    assert whole.any(axis=0).all()
    np.testing.assert_array_equal(np.concatenate(tiles), whole)


@pytest.mark.parametrize("seed", range(5))
def test_a_shapes_share_of_each_cell_is_shapelys(seed):
    rng, grid = np.random.default_rng(seed), LatLonGrid.regular(18, 36)
    discs = shapely.buffer(shapely.points(rng.uniform([30, -50], [300, 50], (6, 2))), rng.uniform(1, 25, 6))
    shape = shapely.union_all(discs[:4]).difference(shapely.union_all(shapely.buffer(discs[::2], -3)))
    latitude, longitude = grid.latitude_edges()[:, None], grid.longitude_edges()
    cells = shapely.box(longitude[:-1], latitude[:-1], longitude[1:], latitude[1:])
    np.testing.assert_allclose(shape_fraction(shape, grid), shapely.area(cells & shape) / 100, atol=1e-8)
