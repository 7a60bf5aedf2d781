import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from builders import ensemble_for, settings, weather
from heatcast.heat.events import EventConfig
from heatcast.runtime import storage
from heatcast.sphere.regions import Region
from heatcast.times import hours
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.stage import forecast
from heatcast_serving.products.background import Background
from heatcast_serving.products.config import ProductsConfig
from heatcast_serving.products.export import exported
from heatcast_serving.products.layers import Scope
from heatcast_serving.products.reading import Products
from heatcast_serving.products.reduction import reduce_members
from heatcast_serving.products.sizes import division
from heatcast_serving.products.stage import HeatCounts, products
from heatcast_serving.store.forecast_store import open_forecast

NAMES = ["<script>alert(1)</script>", "=1+1"]


REGIONS = tuple(Region(name=name, box={"south": 0, "north": 30, "west": 170, "east": -170}) for name in NAMES)
CONFIG = ProductsConfig(regions=REGIONS, event=EventConfig(regions=REGIONS[:1], duration_days=3, level=0.3))


@pytest.fixture(scope="module")
def job(tiny):
    return Inference.of(*tiny).request


def made(job, config=CONFIG):
    return products(forecast(job, byproduct=HeatCounts(config)), config)


class InMemory:
    """One start's members, as (lead, member, row, column) for each variable."""

    def __init__(self, values):
        self.values = values

    def read(self, variable, leads, members, rows):
        return self.values[variable][np.ix_(leads, members, rows)]


def reduced_from(values, job, **divided):
    scope, shape = Scope.of(job, ProductsConfig()), job.grid.shape
    background = Background(scope, job.record, job.starts[0], range(shape[0]))
    chosen = division(scope, shape, values["t2m"].shape[1])._replace(**divided)
    return reduce_members(background, InMemory(values), chosen, np.zeros((0, *shape))).layers


def test_probabilities_are_counts_of_members_and_the_same_in_summary_mode(job):
    found, members = (
        Products(made(job)),
        open_forecast(forecast(job).uri)["t2m"].coarsen(prediction_timedelta=2),
    )
    np.testing.assert_array_equal(
        found.dataset["t2m_above_308.15"], (members.max() > 308.15).mean("realization")
    )
    np.testing.assert_array_equal(found.dataset["hot_night"], (members.min() > 293.15).mean("realization"))
    np.testing.assert_array_equal(found.dataset["t2m_worst_member"], members.max().argmax("realization"))
    assert found.dataset["t2m_above_308.15"].max() > 0
    summary = Products(
        made(replace(job, config=job.config.model_copy(update={"output": "summary", "batch_size": 4})))
    )
    xr.testing.assert_allclose(summary.dataset, found.dataset)
    assert summary.described == found.described
    assert found.skill("hot_night", 1)["value"] > 0
    assert any(own["ensemble"] for own in found.described["long_lasting"])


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
    found = {name: layer[..., *cell].tolist() for name, layer in reduced.items()}
    assert job.grid.latitude[cell[0]] < 0
    assert str(job.starts[0] + hours(72))[:10] == "2004-01-01"
    assert found["hot_day"] == [0.25, 0.75, 0.5, 0.75, 0.5]
    assert found["heatwave"] == [0, 0.5, 0.5, 0.5, 0.25]
    assert [found[f"heatwave_{part}"] for part in ("any", "onset", "length", "peak")] == [0.5, 2, 3.5, 343.5]
    assert found["warning_level"] == [0, 2, 2, 2, 1]
    unverified = Products(made(job, ProductsConfig()))
    assert "no dewpoint (d2m)" in unverified.described["unavailable"]["heat_index"]
    assert unverified.skill("heatwave", 1)["verdict"] == "not verified"


def test_exports_carry_their_provenance_and_names_stay_text(job):
    files, found = exported(made(job), 1), Products(made(job))
    netcdf = xr.open_dataset(files["products.nc"])
    np.testing.assert_array_equal(netcdf["heatwave"], found.dataset["heatwave"])
    assert (netcdf.attrs["data_kind"], netcdf["heatwave_skill"].size) == ("simulated", 3)
    cells = pd.read_csv(files["warnings.csv"])
    assert len(cells) == int((found.dataset["warning_level"][-1] > 0).sum()) > 0
    assert {"start", "models", "data_kind", "brier_skill", "skill_verdict"} <= set(cells)
    features = json.loads(storage.read_bytes(files["warnings.geojson"]))["features"]
    for row in cells.itertuples():
        (own,) = (
            f for f in features if (f["properties"]["day"], f["properties"]["level"]) == (row.day, row.level)
        )
        assert shapely.geometry.shape(own["geometry"]).intersects(shapely.Point(row.longitude, row.latitude))
    assert set(pd.read_csv(io.BytesIO(storage.read_bytes(files["regions.csv"])))["region"]) == {
        NAMES[0],
        "'=1+1",
    }
