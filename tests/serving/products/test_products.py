import io
import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from builders import ensemble_for, settings, weather
from heatcast.heat.events import EventConfig
from heatcast.histogram import CellHistogram
from heatcast.parallel import serial_map
from heatcast.runtime import storage
from heatcast.sphere import tiles
from heatcast.sphere.regions import Region
from heatcast.tensors import save_arrays
from heatcast.times import hours
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.location import stored_forecast
from heatcast_serving.engine.stage import forecast
from heatcast_serving.products.counting.chances import warning_levels
from heatcast_serving.products.counting.counts import counted
from heatcast_serving.products.counting.kernels import summed_forecast_index
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.member_days import Days
from heatcast_serving.products.counting.reduction import reduce_members
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.layers import PLUME_LEVELS, ProductSet
from heatcast_serving.products.definitions.metadata import RegionPlace
from heatcast_serving.products.delivery.export import exported
from heatcast_serving.products.making.stage import HeatCounts, products
from heatcast_serving.products.stored.reading import Products
from heatcast_serving.products.stored.sizes import division
from heatcast_serving.store.forecast_store import open_forecast

NAMES = ["<script>alert(1)</script>", "=1+1"]


REGIONS = tuple(Region(name=name, box={"south": 0, "north": 30, "west": 170, "east": -170}) for name in NAMES)
CONFIG = ProductsConfig(regions=REGIONS, event=EventConfig(regions=REGIONS[:1], duration_days=3, level=0.3))
BY_LEAD = CONFIG.model_copy(update={"days": "lead"})


@pytest.fixture(scope="module")
def job(tiny):
    return Inference.of(*tiny).request


def products_of(job, config=CONFIG):
    return products(forecast(job, byproduct=HeatCounts(config)), config)


class InMemory:
    """One start's members, as (lead, member, row, column) for each variable."""

    def __init__(self, values):
        self.values = values

    def read(self, variable, leads, members, rows):
        return self.values[variable][np.ix_(leads, members, rows)]


def reduced_from(values, job, days="lead", **divided):
    product_set, shape = ProductSet.of(job, ProductsConfig(days=days)), job.grid.shape
    local_climate = LocalClimate(product_set, job.grid, job.record, job.starts[0], range(shape[0]))
    chosen = division(product_set, shape, values["t2m"].shape[1])._replace(**divided)
    return reduce_members(local_climate, InMemory(values), chosen, np.zeros((0, *shape))).layers


def test_probabilities_are_counts_of_members_and_the_same_in_summary_mode(job):
    stored, members = (
        Products(products_of(job, BY_LEAD)),
        open_forecast(forecast(job).uri)["t2m"].coarsen(prediction_timedelta=2),
    )
    np.testing.assert_array_equal(
        stored.dataset["t2m_above_308.15_raw"], (members.max() > 308.15).mean("realization")
    )
    np.testing.assert_array_equal(
        stored.dataset["hot_night_raw"], (members.min() > 293.15).mean("realization")
    )
    np.testing.assert_array_equal(stored.dataset["t2m_worst_member"], members.max().argmax("realization"))
    assert stored.dataset["t2m_above_308.15"].max() > 0
    summary = Products(
        products_of(
            replace(job, config=job.config.model_copy(update={"output": "summary", "batch_size": 4})), BY_LEAD
        )
    )
    xr.testing.assert_allclose(summary.dataset, stored.dataset)
    assert summary.metadata == stored.metadata
    assert stored.skill("hot_night", 1)["value"] > 0
    assert any(record.ensemble for record in stored.metadata.long_lasting)


def test_a_southern_heatwave_across_new_year_by_hand(tmp_path):
    times = np.concatenate(
        [np.arange(f"{y}-11-01", f"{y + 1}-03-01", dtype="datetime64[D]") for y in (2001, 2002, 2003)]
    )
    data = weather(times.astype("datetime64[ns]"))[["t2m"]]
    data["t2m"].loc["2003-12-27":"2003-12-29"] = 250
    data.to_netcdf(tmp_path / "south.nc")
    chosen = {"variables": ["t2m"], "static": [], "splits": "auto"}
    forecasting = {"days": 5, "starts": ["2003-12-29"]}
    job = Inference.of(
        *ensemble_for(
            settings(tmp_path / "south.nc", data=chosen, forecast=forecasting, training={"epochs": 1})
        )
    ).request
    cell, values = (3, 5), np.full((5, 4, 12, 24), 250, dtype=np.float32)
    for number, member in enumerate([".###.", "##.##", ".####", "....."]):
        values[:, number, *cell] = [340 + day if mark == "#" else 250 for day, mark in enumerate(member)]
    reduced = reduced_from({"t2m": values}, job)
    at_cell = {name: layer[..., *cell].tolist() for name, layer in reduced.items()}
    assert job.grid.latitude[cell[0]] < 0
    assert str(job.starts[0] + hours(72))[:10] == "2004-01-01"
    assert at_cell["hot_day"] == [0.25, 0.75, 0.5, 0.75, 0.5]
    assert at_cell["heatwave"] == [0, 0.5, 0.5, 0.5, 0.25]
    assert [at_cell[f"heatwave_{part}"] for part in ("any", "onset", "length", "peak")] == [
        0.5,
        2,
        3.5,
        343.5,
    ]
    # Every hot day here is dangerous too, so all are severe, and those in a heatwave extreme.
    assert (at_cell["severe_heat"], at_cell["extreme_heat"]) == (at_cell["hot_day"], at_cell["heatwave"])
    assert warning_levels(ProductSet.of(job, ProductsConfig()), reduced)[:, *cell].tolist() == [0, 2, 2, 2, 2]
    rules = [
        {"level": 1, "product": "hot_day", "probability": 0.3},
        {"level": 2, "product": "heatwave", "probability": 0.4},
    ]
    assert warning_levels(ProductSet.of(job, ProductsConfig(warnings=rules)), reduced)[:, *cell].tolist() == [
        0,
        2,
        2,
        2,
        1,
    ]
    unverified = Products(products_of(job, ProductsConfig()))
    assert "no dewpoint (d2m)" in unverified.metadata.unavailable["heat_index"]
    assert unverified.skill("heatwave", 1)["verdict"] == "not verified"


def test_exports_carry_their_provenance_and_names_stay_text(job):
    config = ProductsConfig(
        regions=REGIONS, warnings=[{"level": 1, "product": "hot_night", "probability": 0.5}]
    )
    files, stored = exported(products_of(job, config), 1), Products(products_of(job, config))
    netcdf = xr.open_dataset(files["products.nc"])
    np.testing.assert_array_equal(netcdf["heatwave"], stored.dataset["heatwave"])
    assert (netcdf.attrs["data_kind"], netcdf["heatwave_skill"].size) == ("simulated", 3)
    cells = pd.read_csv(files["warnings.csv"])
    assert len(cells) == int((stored.dataset["warning_level"][-1] > 0).sum()) > 0
    assert {"start", "models", "data_kind", "brier_skill", "skill_verdict"} <= set(cells)
    features = json.loads(storage.read_bytes(files["warnings.geojson"]))["features"]
    for row in cells.itertuples():
        (feature,) = (
            f for f in features if (f["properties"]["day"], f["properties"]["level"]) == (row.day, row.level)
        )
        assert shapely.geometry.shape(feature["geometry"]).intersects(
            shapely.Point(row.longitude, row.latitude)
        )
    assert set(pd.read_csv(io.BytesIO(storage.read_bytes(files["regions.csv"])))["region"]) == {
        NAMES[0],
        "'=1+1",
    }


def as_summary(job):
    return replace(job, config=job.config.model_copy(update={"output": "summary"}))


def assert_same_products(actual, expected):
    xr.testing.assert_allclose(actual.dataset, expected.dataset, atol=1e-6)
    assert actual.metadata == expected.metadata


def test_the_budget_changes_no_product(job, new_storage, monkeypatch):
    job = replace(job, starts=job.starts[:4])
    new_storage("whole")
    whole, members = Products(products_of(job)), forecast(job)

    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "0.00025")
    divided = division(ProductSet.of(job, CONFIG), job.grid.shape, 8)
    assert divided.band_rows < divided.chunk_rows < 12
    new_storage("tiled")
    assert_same_products(Products(products(members, CONFIG)), whole)

    # A summary saves under one budget, and its products are made under another.
    summary = forecast(as_summary(job), byproduct=HeatCounts(CONFIG))
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "0.0008")
    assert_same_products(Products(products(summary, CONFIG)), whole)


@pytest.mark.parametrize(("block", "holds_highs"), [(41, True), (4, True), (7, False)])
def test_quantiles_are_exact_beside_a_wild_member_and_a_dropped_one(job, block, holds_highs):
    rng = np.random.default_rng(0)
    values = {name: rng.normal(295, 8, (6, 41, 12, 24)).astype("f4") for name in ("t2m", "heat_index")}
    values["t2m"][:, 3] = 1000
    for members in values.values():
        members[4:, 0] = np.nan
    layers = reduced_from(values, job, block=block, holds_highs=holds_highs)

    by_day = values["t2m"].reshape(3, 2, 41, 12, 24).max(axis=1)
    np.testing.assert_array_equal(layers["t2m_worst_member"], 3)
    climate = LocalClimate(
        ProductSet.of(job, ProductsConfig(days="lead")), job.grid, job.record, job.starts[0], range(12)
    )
    for day, highs in enumerate([by_day[0], by_day[1], by_day[2, 1:]]):
        np.testing.assert_array_equal(layers["t2m_members"][day], len(highs))
        plume = np.quantile(highs, PLUME_LEVELS, axis=0, method="inverted_cdf")
        np.testing.assert_array_equal(layers["t2m_plume"][day], plume)
        np.testing.assert_array_equal(
            layers["t2m_above_308.15"][day], (highs > 308.15).mean(axis=0).astype("f4")
        )
        summed = summed_forecast_index(climate.usual_highs["t2m"], np.stack([highs] * 3))
        np.testing.assert_allclose(layers["t2m_efi"][day], summed[day] / len(highs), atol=1e-5)


def test_reading_the_highs_day_by_day_changes_no_local_day(job):
    rng = np.random.default_rng(1)
    values = {name: rng.normal(295, 8, (6, 9, 12, 24)).astype("f4") for name in ("t2m", "heat_index")}
    held, read_again = (
        reduced_from(values, job, "local", block=4, holds_highs=holds) for holds in (True, False)
    )
    np.testing.assert_array_equal(held["t2m_plume"], read_again["t2m_plume"])


def test_published_chances_are_calibrated_and_the_levels_are_verified(job):
    stored = Products(products_of(job))
    chance, raw = stored.dataset["hot_day"].values, stored.dataset["hot_day_raw"].values
    assert np.nanmin(chance[raw == 0.5]) > 0
    assert np.nanmin(chance[raw == 1]) < 1
    assert not (stored.dataset["severe_heat"] > stored.dataset["hot_day"]).any()

    np.testing.assert_array_equal(stored.dataset["warning_level"] > 0, chance >= np.float32(0.3))
    by_lead = Products(products_of(job, BY_LEAD))
    level, layers = by_lead.dataset["warning_level"].values, by_lead.dataset
    is_hot = (layers["t2m_truth"] > layers["t2m_threshold"].clip(298.15)).values
    weights = job.grid.areas() * job.record.land()
    hits, issued, due = (
        (mask * weights).sum(axis=(0, 2, 3)) for mask in (is_hot & (level > 0), level > 0, is_hot)
    )
    scores = {
        name: np.array(score["value"][0][:-1], float) for name, score in by_lead.metadata.level_scores.items()
    }
    assert hits.any()
    np.testing.assert_allclose(scores["hit_rate"], hits / due, atol=1e-4)
    with np.errstate(invalid="ignore"):  # a day without warnings has no ratio
        np.testing.assert_allclose(scores["false_alarm_ratio"], 1 - hits / issued, atol=1e-4)

    records, (skill,) = stored.metadata.long_lasting, stored.metadata.long_lasting_skill
    chance, observed = (
        np.array([getattr(record, key) for record in records]) for key in ("ensemble", "observed")
    )
    assert skill.value == pytest.approx(
        1 - np.sum((chance - observed) ** 2) / np.sum((0.3 - observed) ** 2), abs=1e-4
    )


def test_with_every_member_dropped_nothing_is_claimed(job):
    layers = reduced_from(dict.fromkeys(("t2m", "heat_index"), np.full((6, 2, 12, 24), np.nan, "f4")), job)
    np.testing.assert_array_equal(layers.pop("t2m_worst_member"), -1)
    assert all(np.isnan(values).all() for name, values in layers.items() if "member" not in name)


class Generated:
    """Any number of members, made as they are read."""

    def read(self, variable, leads, members, rows):
        return np.full((len(leads), len(members), len(rows), 24), 300, dtype=np.float32)


@pytest.mark.parametrize("members", [500, 5000])
def test_a_band_stays_within_the_budget_whatever_the_members(job, members, monkeypatch):
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "0.003")
    product_set = ProductSet.of(job, ProductsConfig())
    divided = division(product_set, job.grid.shape, members)
    local_climate = LocalClimate(product_set, job.grid, job.record, job.starts[0], range(divided.band_rows))
    arguments = local_climate, Generated(), divided, np.zeros((0, divided.band_rows, 24))
    reduce_members(*arguments)  # loads the kernels
    tracemalloc.start()
    reduce_members(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert divided.memory_bytes / 2 < peak < divided.memory_bytes <= 3e6


def test_the_largest_ensemble_fits_the_default_budget():
    divided = division(ProductSet(ProductsConfig(), ("t2m", "heat_index"), 15, 4), (721, 1440), 7424)
    assert divided.memory_bytes <= 0.5e9


def test_the_counts_that_an_earlier_summary_saved_still_give_products(job, tmp_path, monkeypatch):
    job = replace(job, starts=job.starts[:1])
    exact, product_set = Products(products_of(job, BY_LEAD)), ProductSet.of(job, BY_LEAD)
    members = open_forecast(forecast(job).uri).isel(time=0)
    local_climate = LocalClimate(product_set, job.grid, job.record, job.starts[0], range(12))
    days, later = (
        Days.of({name: members[name].values for name in product_set.variables}, local_climate),
        ("severe", "extreme"),
    )
    counts = counted(local_climate, days).items()
    saved = {f"counts/{name}": count.astype(float) for name, count in counts if not name.startswith(later)}
    saved["counts/members"] = np.array(8)
    # The ninth member was left out, and two of the others are far above any threshold.
    saved["counts/event_anomalies"] = np.array([[1.0] * 8 + [0], [-50.0] * 6 + [50, 50, 0]])[..., None]
    for name, by_day in days.highs.items():
        for day, highs in enumerate(by_day):
            histogram = CellHistogram.empty((12, 24))
            histogram.add(highs)
            parts = vars(histogram) | {"highest_member": highs.argmax(axis=0).astype("int32")}
            saved |= {f"reduced/{name}_peak/{day}/{part}": array for part, array in parts.items()}
    save_arrays(f"{tmp_path}/counts/0.safetensors", saved)

    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "0.0005")
    stored = Products(products(stored_forecast(as_summary(job), f"{tmp_path}/forecast.zarr"), CONFIG))
    assert stored.day_kind == "lead"
    np.testing.assert_array_equal(stored.values("warning_level", 0), exact.values("warning_level", 0) > 0)
    for name in exact.attrs:
        if name.startswith(later) or name == "warning_level":
            continue
        within_a_bin = {"plume": 0.3, "median": 0.3, "efi": 0.08}.get(name.rsplit("_")[-1], 1e-6)
        np.testing.assert_allclose(stored.values(name, 0), exact.values(name, 0), atol=within_a_bin)
    assert stored.metadata.long_lasting[0].ensemble == 0.25


def test_a_fine_grid_is_packed_and_exported_by_bands(job, new_storage, monkeypatch):
    job = replace(job, starts=job.starts[-1:])
    members, exact = forecast(job), Products(products_of(job))
    exact_files = exported(exact.uri, 1)
    new_storage()
    monkeypatch.setattr(tiles, "_CHUNK_CELLS", 100)
    monkeypatch.setattr("heatcast_serving.products.delivery.export._CSV_ROWS_AT_ONCE", 3)
    asked = []

    def mapper(function, items, description, *, memory_bytes=0):
        asked.append(memory_bytes)
        return serial_map(function, items, description)

    packed = Products(products(members, CONFIG, mapper))
    files = exported(packed.uri, 1, mapper)
    assert len(packed.bands) == 3
    assert min(asked) > 0
    netcdf = xr.open_dataset(files["products.nc"])
    for name, attrs in exact.attrs.items():
        step = 1 / 16 if attrs["units"] == "K" else 1 / 128 if attrs["kind"] == "index" else None
        expected = np.round(exact.values(name, 0) / step) * step if step else exact.values(name, 0)
        for actual in (packed.values(name, 0), packed.dataset[name][0], netcdf[name][0]):
            np.testing.assert_array_equal(actual, expected)
    assert np.isnan(packed.values("heatwave_peak", 0)).any()
    for name in ("warnings.csv", "regions.csv"):
        table, expected = (pd.read_csv(exports[name]) for exports in (files, exact_files))
        skill = ["brier_skill", "skill_verdict"]  # which the new storage does not know
        pd.testing.assert_frame_equal(table.drop(columns=skill), expected.drop(columns=skill))


def test_a_regions_cells_are_read_as_earlier_releases_listed_them(job):
    stored = Products(products_of(job))
    share = stored.region_share(NAMES[0])
    np.testing.assert_allclose(share, REGIONS[0].fraction(job.grid), atol=1e-4)
    stored.metadata.regions["old"] = RegionPlace(
        cells=np.flatnonzero(share).tolist(), shares=share[share > 0]
    )
    np.testing.assert_array_equal(stored.region_share("old"), share)
