"""Levels, places and repeated records, in GRIB and in the NetCDF that is made from it."""

import eccodes
import numpy as np
import pytest
import xarray as xr

from file_forms import LONGITUDE, analysis, kelvin, message, ncep, scored, written
from heatcast.data import open_source
from heatcast.data.reading import grib_index
from heatcast.data.source import Source
from heatcast.errors import UserError

GROUND, ISOTHERM, MOST_WIND, TROPOPAUSE, PRESSURE, ABOVE_SEA, ABOVE_GROUND, SIGMA = (
    1,
    4,
    6,
    7,
    100,
    102,
    103,
    104,
)
TEMPERATURE, DEWPOINT, AIR_PRESSURE, HEIGHT = (0, 0), (0, 6), (3, 0), (3, 5)


def means(folder, data):
    return {
        name: pytest.approx(float(variable.mean()))
        for name, variable in open_source(written(folder, "a", data)).items()
    }


def test_a_field_is_its_parameter_and_its_type_of_level(tmp_path):
    gfs = {
        "t2m": (290, *TEMPERATURE, ABOVE_GROUND, 2),
        "t_surface": (295, *TEMPERATURE, GROUND),
        "t_80m": (288, *TEMPERATURE, ABOVE_GROUND, 80),
        "t_tropopause": (210, *TEMPERATURE, TROPOPAUSE),
        "t850": (280, *TEMPERATURE, PRESSURE, 85000),
        "t0.4": (250, *TEMPERATURE, PRESSURE, 40),
        "t1.5": (260, *TEMPERATURE, PRESSURE, 150),
        "dpt850": (270, *DEWPOINT, PRESSURE, 85000),
        "sp": (100_000, *AIR_PRESSURE, GROUND),
        "pres_80m": (99_050, *AIR_PRESSURE, ABOVE_GROUND, 80),
        "pres_maxWind": (22_000, *AIR_PRESSURE, MOST_WIND),
    }
    assert means(tmp_path, [ncep(*field) for field in gfs.values()]) == {
        name: field[0] for name, field in gfs.items()
    }


def test_the_freezing_level_is_not_the_orography(tmp_path):
    freezing = ncep(kelvin(0) - 272, *HEIGHT, ISOTHERM)
    assert means(tmp_path, [freezing, ncep(100, *HEIGHT, GROUND)])["z_surface"] == 980.665
    assert "z_surface" not in means(tmp_path, [freezing])
    converted = analysis([0], "gh", 50.0, units="gpm", GRIB_typeOfLevel="isothermZero")
    assert list(open_source(written(tmp_path, "b", converted))) == ["gh_isothermZero"]
    changing = analysis([0, 24], "z", 10 * kelvin([0, 24]) - 2800, units="m")
    assert list(open_source(written(tmp_path, "c", changing))) == ["z"]


def test_fields_that_nobody_asked_for_block_nothing(tmp_path):
    reduced = eccodes.codes_grib_new_from_samples("reduced_gg_pl_32_grib2")
    others = [
        eccodes.codes_get_message(reduced),
        *(ncep(275, *TEMPERATURE, ABOVE_SEA, metres) for metres in (1829, 2743)),
        *(ncep(value, *TEMPERATURE, SIGMA, 1) for value in (270, 280)),
        ncep(1e5, *AIR_PRESSURE, GROUND, longitude=LONGITUDE[:4]),
    ]
    assert scored(tmp_path, [*others, ncep(kelvin(6) + 1, *TEMPERATURE, ABOVE_GROUND, 2)])[0] == {6: 1}


@pytest.mark.parametrize(
    "level",
    [([100, 137], {"long_name": "model_level_number"}), ([136, 137], {}), ([1, 2], {}), ([0.5, 0.995], {}),
     ([300, 350], {"units": "K"})],
)  # fmt: skip
def test_other_levels_are_not_pressures(tmp_path, level):
    data = analysis([0], "t").expand_dims(level=2).assign_coords(level=("level", *level))
    with pytest.raises(UserError, match="model levels"):
        open_source(written(tmp_path, "a.nc", data))


def test_an_ensembles_mean_and_spread_are_not_members(tmp_path):
    mean, spread = (
        message(value, productDefinitionTemplateNumber=2, derivedForecast=kind, shortName="2t")
        for value, kind in ((291, 0), (1, 2))
    )
    members = [message(290 + n, productDefinitionTemplateNumber=1, number=n, shortName="2t") for n in (1, 2)]
    assert means(tmp_path, [mean, spread]) == {"t2m": 291, "t2m_spread": 1}
    opened = open_source(written(tmp_path, "b", [mean, *members, message(290)]))
    assert opened["t2m"][0, :, 0, 0].values.tolist() == [290, 291, 292]  # the control has no number


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("mode", range(0, 256, 32))
def test_values_lie_where_eccodes_iterator_puts_them(tmp_path, edition, mode):
    greenwich_to_minus_30 = np.append(LONGITUDE[:-1], -30)
    for longitude in (
        LONGITUDE,
        LONGITUDE - 180,
        np.roll(LONGITUDE, 6),
        greenwich_to_minus_30,
        LONGITUDE[:4] - 60,
    ):
        encoded = message(kelvin(0, longitude=longitude), edition=edition, mode=mode, longitude=longitude)
        opened = open_source(written(tmp_path, "a", [encoded]))["t2m"][0].load()
        expected = kelvin(0, opened["latitude"].values[:, None], opened["longitude"].values)
        np.testing.assert_allclose(opened, expected, atol=1e-3)
        by_place = opened.assign_coords(longitude=opened["longitude"] % 360).to_series()
        points = eccodes.codes_grib_get_data(eccodes.codes_new_from_message(encoded))
        ours = [by_place[point.lat, point.lon % 360] for point in points]
        np.testing.assert_allclose(ours, [point.value for point in points], atol=1e-3)


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("west", [0, -180])
def test_a_last_column_that_repeats_the_first(tmp_path, edition, west):
    longitude = np.arange(west, west + 361.0, 30)
    encoded = message(kelvin(0, longitude=longitude), edition=edition, longitude=longitude)
    np.testing.assert_allclose(open_source(written(tmp_path, "a", [encoded]))["t2m"][0], kelvin(0), atol=1e-3)


def test_era5s_monthly_means_keep_their_name(tmp_path):
    assert means(tmp_path, [message(290, edition=1, shortName="2t", timeRangeIndicator=123)]) == {"t2m": 290}


@pytest.mark.parametrize("mode", [16, 48, 80, 144])
def test_lines_that_alternate_in_direction(tmp_path, mode):
    opened = open_source(written(tmp_path, "a", [message(mode=mode)]))
    np.testing.assert_allclose(opened["t2m"][0], kelvin(0), atol=1e-3)


def test_the_index_gives_byte_ranges_that_decode_alone(tmp_path):
    with_gap = np.where(np.eye(6, 12), np.nan, kelvin(6))
    first, second = message(edition=1), message(with_gap, start=6, mode=64)
    path = written(tmp_path, "a", [b"a bulletin's header", first, b"\0\0GRIB padding....", second])
    contents = (tmp_path / "a").read_bytes()
    ranges = [contents[field.offset : field.offset + field.length] for field in grib_index.index_file(path)]
    assert ranges == [first, second]
    np.testing.assert_allclose(grib_index.decode(second), with_gap.ravel(), atol=1e-3)
    with pytest.raises(UserError, match="cut off"):
        open_source(written(tmp_path, "b", [first, second[:-9]]))


def test_two_fields_in_one_message(tmp_path):
    both = eccodes.codes_grib_multi_new()
    for value, name in ((3, "10u"), (4, "10v")):
        eccodes.codes_grib_multi_append(
            eccodes.codes_new_from_message(message(value, shortName=name)), 4, both
        )
    with (tmp_path / "wind").open("wb") as file:
        eccodes.codes_grib_multi_write(both, file)
    eccodes.codes_grib_multi_support_off()
    assert (tmp_path / "wind").read_bytes().count(b"GRIB") == 1
    assert means(tmp_path, tmp_path / "wind") == {"u10": 3, "v10": 4}


def era5(value, version):
    return message(value, edition=1, shortName="2t", experimentVersionNumber=version)


def cds(value, *versions):
    data = analysis([0] * len(versions), values=np.reshape(value, (-1, 1, 1))).rename(time="valid_time")
    return data.assign_coords(expver=("valid_time", list(versions)), number=0)


@pytest.mark.parametrize(
    "files",
    [
        [[era5(285, "0005"), era5(290, "0001")]],
        [[era5(290, "0001"), era5(285, "0005"), era5(286, "0005"), era5(290, "0001")]],
        [cds(285, "0005"), cds(290, "0001")],
        [cds([285, 290], "0005", "0001")],
        [[era5(285, "0005")], cds(290, "0001")],
    ],
)
def test_final_data_wins(tmp_path, files):
    opened = open_source([written(tmp_path, f"part{n}", data) for n, data in enumerate(files)])
    np.testing.assert_array_equal(opened["t2m"], np.full((1, 6, 12), 290))


@pytest.mark.parametrize(
    "data",
    [
        [message(290), message(295)],
        [message(290, edition=1), message(295, mode=64)],
        [era5(285, "0005"), era5(286, "0005")],
        cds([285, 290], "0001", "0001"),
        *(xr.concat([analysis([0]), analysis([0], values=290)], xr.Variable(dim, labels, attrs))
          for dim, labels, attrs in (("step", [6, 6], {"units": "hours"}), ("number", [1, 1], {}))),
    ],
)  # fmt: skip
def test_other_conflicts_within_a_file_are_refused(tmp_path, data):
    with pytest.raises(UserError, match="disagree on t2m at 2021-07-01 00:00"):
        open_source(written(tmp_path, "a", data)).load()


def test_a_source_can_keep_some_of_its_variables(tmp_path):
    path = written(tmp_path, "a#1", [message(), message(3, shortName="10u"), message(4, shortName="10v")])
    chosen = Source(f"{path}#u10,v10")
    assert list(chosen.fields) == ["u10", "v10"]
    assert chosen.fingerprint != Source(path).fingerprint
    with pytest.raises(UserError, match=r"no variable 'u1'\. Did you mean 'u10'"):
        Source(f"{path}#u1")
