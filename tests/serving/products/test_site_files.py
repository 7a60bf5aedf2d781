"""A service's shapes, tables and population grids, as people have them."""

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio.warp import transform

from heatcast.errors import UserError
from heatcast.heat.comfort import utci_at
from heatcast.sphere import population
from heatcast.sphere.area import area_shape, box_around, on_land
from heatcast.sphere.coverage import shape_cells, shape_fraction
from heatcast.sphere.latlon import EARTH_RADIUS_KM, LatLonGrid
from heatcast.sphere.regions import Region
from heatcast_pipelines.experiments.loading import load
from heatcast_serving.products.counting.site_files import read_sites
from service_inputs import BOXES, NAMES, write_service


def sites_of(folder, *overrides):
    return read_sites(load(str(folder / "service.yaml"), (), overrides)[-1].products)


@pytest.mark.parametrize(
    "content",
    [
        "Seuils d'été\r\n\r\nDépartement;TX;tn\r\n1;31,5;19\r\n2a;33;20\r\n10;30;21,5\r\n971;34;25\r\n".encode(
            "cp1252"
        ),
        "code\ttx (°F)\n10.0\t86\n1.0\t88.7\n2A\t91.4\n".encode("utf-16"),
        'code,tx\n01,"31,5 °C"\n2A,306.15 K\n10,30\n'.encode("utf-8-sig"),
    ],
)
def test_a_table_of_limits_in_other_spellings(tmp_path, content):
    write_service(tmp_path)
    (tmp_path / "limits.csv").write_bytes(content)
    sites, limits = sites_of(tmp_path)
    assert ({site.id: site.name for site in sites}, limits["tx"].tolist()) == (
        NAMES,
        [304.65, 306.15, 303.15],
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [("01,30\n1,31", "line 3.*on line 2 too"), ("Ain,30", "is no district"), ("01,hot", "no number")],
)
def test_a_bad_table_is_refused(tmp_path, rows, message):
    write_service(tmp_path)
    (tmp_path / "limits.csv").write_text(f"code,tx\n{rows}\n")
    with pytest.raises(UserError, match=message):
        sites_of(tmp_path)


@pytest.mark.parametrize("name", ["districts.shp", "districts.gpkg"])
def test_projected_shapefiles_and_geopackages_give_the_same_districts(tmp_path, name):
    write_service(tmp_path)
    codes, boxes = zip(*BOXES, strict=True)
    shapes = shapely.transform(
        shapely.box(*np.transpose(boxes)),
        lambda xy: np.column_stack(transform("OGC:CRS84", "EPSG:2154", *xy.T)),
    )
    columns = [np.array(values, dtype=object) for values in (codes, [NAMES[code] for code in codes])]
    pyogrio.raw.write(
        str(tmp_path / name),
        shapely.to_wkb(shapes),
        columns,
        ["CODE", "nom"],
        geometry_type="Polygon",
        crs="EPSG:2154",
    )
    expected, sites = (
        sites_of(tmp_path).sites,
        sites_of(tmp_path, f"products.districts.geojson={tmp_path / name}").sites,
    )
    for site, as_geojson in zip(sites, expected, strict=True):
        assert (site.id, site.name) == (as_geojson.id, as_geojson.name)
        assert (site.shape ^ as_geojson.shape).area < 1e-6


@given(st.floats(-200, 200), st.floats(-89, 89), st.floats(0.01, 40), st.booleans())
def test_a_shapes_own_cells_are_those_of_the_whole_grid(longitude, latitude, radius, is_global):
    grid = (
        LatLonGrid.regular(18, 36)
        if is_global
        else LatLonGrid.at(np.arange(-30.0, 60, 7), np.arange(-100.0, 90, 9))
    )
    shape = shapely.Point(longitude, latitude).buffer(radius, quad_segs=2)
    ((cells, shares),) = shape_cells([shape], grid)
    np.testing.assert_allclose(
        np.bincount(cells, shares, grid.areas().size), shape_fraction(shape, grid).ravel(), atol=1e-9
    )


def test_an_area_is_land_near_its_mainland():
    france, fiji = (box_around(area_shape(Region.model_validate(name)), 0) for name in ("France", "Fiji"))
    assert (round(france.south), round(france.west), fiji.west > 0 > fiji.east) == (41, -5, True)
    assert on_land(shapely.box(-6, 44, 0, 45)).bounds[0] == pytest.approx(-1.35, abs=0.1)


@pytest.mark.parametrize("is_density", [True, False])
@pytest.mark.parametrize("most_cells", [10_000, 100])
def test_people_from_a_users_grid(tmp_path, monkeypatch, is_density, most_cells):
    monkeypatch.setattr(population, "_MOST_CELLS", most_cells)
    place = rasterio.transform.from_origin(10, 25, 0.1, 0.1)
    with rasterio.open(
        path := tmp_path / "people.tif", "w", "GTiff", 40, 40, 1, "EPSG:4326", place, "float32", -9999
    ) as raster:
        raster.write(np.where(np.arange(40) < 20, 7.0, -9999) * np.ones((40, 1)), 1)
    people = population.read_population(str(path), None, is_density=is_density)
    square_km = EARTH_RADIUS_KM**2 * np.radians(1) * (np.sin(np.radians(24)) - np.sin(np.radians(22)))
    inside, outside = people.within([shapely.box(11, 22, 13, 24), shapely.box(0, 0, 1, 1)])
    assert (inside, np.isnan(outside)) == (
        pytest.approx(7 * (square_km if is_density else 200), rel=2e-3),
        True,
    )


def test_utci_is_thermofeels_published_value():
    dewpoint_of_12_hpa = 282.8146
    assert utci_at(np.array(309.0), np.array(dewpoint_of_12_hpa), 3.0, np.array(310.0)) == pytest.approx(
        307.7647, abs=0.002
    )
