import numpy as np
import pytest
import xarray as xr

from builders import SPLITS, job_for, prepared, settings, trained, weather
from heatcast.data.climate.climatology import fit_climate
from heatcast.data.planet.record import simulated_source
from heatcast.data.prepared.recipe import DataConfig, PlanetConfig
from heatcast.data.prepared.samples import ChunkCache, shuffled, window_index
from heatcast.data.prepared.splits import automatic_splits
from heatcast.data.prepared.store import PreparedStore
from heatcast.data.preparing.analysis import open_analysis
from heatcast.data.preparing.stage import prepare
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.times import hours
from heatcast_serving.calibration.stage import calibrate
from heatcast_serving.ensemble.saved import Ensemble


def test_the_test_periods_values_change_no_weight_or_statistic(tiny, tmp_path):
    data = weather()
    later = data["time"] >= np.datetime64(SPLITS["test"][0])
    data.assign(
        {name: data[name] + 4 * later.astype("float32") for name in ("t2m", "d2m", "z500")}
    ).to_netcdf(tmp_path / "changed.nc")
    (_, store_uri, ensemble), (experiment, changed_uri) = tiny, prepared(settings(tmp_path / "changed.nc"))
    store, changed = PreparedStore(store_uri), PreparedStore(changed_uri)
    assert not np.array_equal(store.read("t2m", slice(-1, None)), changed.read("t2m", slice(-1, None)))
    assert store.spec.moments == changed.spec.moments
    for name in store.verifiable:
        assert storage.read_bytes(store.climate_uri(name, "source")) == storage.read_bytes(
            changed.climate_uri(name, "source")
        )
    checkpoints = [trained(job_for(experiment, changed_uri, seed)) for seed in (0, 1)]
    for first, second in zip(ensemble.checkpoints, checkpoints, strict=True):
        assert storage.read_bytes(f"{first.uri}/weights.safetensors") == storage.read_bytes(
            f"{second.uri}/weights.safetensors"
        )
    again = Ensemble.load(calibrate(changed_uri, checkpoints, experiment.forecast, experiment.calibration))
    assert (again.corrections, again.errors_48h, again.detail_memory) == (
        ensemble.corrections,
        ensemble.errors_48h,
        ensemble.detail_memory,
    )


def test_daily_means_thickness_and_skipped_nan_days(tmp_path):
    data = weather()
    data = data.assign(z300=data["z500"] * 1.6, z700=data["z500"] * 0.5)
    data["t2m"][21, 3, 3], data["t2m"][40] = np.nan, 999
    data.to_netcdf(tmp_path / "a.nc")
    changes = {"variables": ["t2m", "tau300_700"], "daily_mean": True}
    store = PreparedStore(prepared(settings(tmp_path / "a.nc", data=changes))[1])
    np.testing.assert_allclose(
        store.read("tau300_700", slice(0, 1), "source")[0], 1.1 * data["z500"][:2].mean("time"), rtol=1e-6
    )
    assert np.flatnonzero(~store.usable).tolist() == [10, 20]
    assert not np.isin(store.windows("train", [-24, 0, 24, 48]), [10, 20]).any()


def test_a_changed_source_never_hits_a_stale_store(tmp_path):
    uris = []
    for seed in (0, 1):
        weather(seed=seed).to_zarr(tmp_path / "a.zarr", mode="w")
        uris.append(prepared(settings(tmp_path / "a.zarr", data={"variables": ["z500"]}))[1])
    assert uris[0] != uris[1]


def test_windows_never_span_a_gap_or_a_border():
    times = np.datetime64("2001-01-01") + hours([0, 6, 12, 18, 30, 36, 42, 48, 54])
    allowed = np.arange(9) < 8
    assert window_index(times, allowed, 6, [-6, 0, 6])[:, 1].tolist() == [1, 2, 5, 6]


def test_a_shuffled_pass_reads_each_chunk_about_once():
    windows, reads = np.arange(3990)[:, None] + np.arange(6), []
    cache = ChunkCache(lambda at: reads.append(at) or np.arange(4000)[at], 16, 24)
    order = shuffled(windows, 16, 24, np.random.default_rng(0))
    for batch in np.array_split(windows[order], 1000):
        cache.preload(batch)
        np.testing.assert_array_equal(cache.take(batch), batch)
    assert sorted(order) == list(range(3990))
    assert abs(np.corrcoef(order, np.arange(3990))[0, 1]) < 0.3
    assert len(reads) < 1.7 * 250


def test_automatic_splits():
    years = automatic_splits(np.arange("2001-01-01", "2005-03-01", dtype="datetime64[D]"), 9)
    assert [str(years.periods(split)[0]) for split in ("train", "validation", "test")] == [
        "2001-01-01 to 2002-12-31", "2003-01-01 to 2003-12-31", "2004-01-01 to 2004-12-31",
    ]  # fmt: skip
    winters = np.concatenate(
        [np.arange(f"{y}-11-01", f"{y + 1}-04-01", dtype="datetime64[D]") for y in (2001, 2004)]
    )
    two = automatic_splits(winters, 9)
    assert (len(two.validation), str(two.climatology[0]), str(two.test[0])) == (
        3,
        "2001-11-01 to 2002-03-31",
        "2004-11-01 to 2005-03-31",
    )
    with pytest.raises(UserError, match="too short"):
        automatic_splits(winters[:150], 9)


def test_one_seasons_climate_stays_smooth_and_does_not_run_away():
    times = np.arange("2001-06-01", "2001-09-01", dtype="datetime64[D]").astype("datetime64[ns]")
    values = 290 + 3 * np.random.default_rng(0).normal(size=(len(times), 20, 20))
    climate = fit_climate(lambda at: iter([(times, values)]), times, 3)
    year = climate.mean(np.arange("2002-01-01", "2003-01-01", dtype="datetime64[D]"))
    assert np.sqrt(np.mean((year - 290) ** 2)) < 0.8
    assert climate.std(times).mean() == pytest.approx(3, rel=0.05)


def test_the_climatology_scores_the_reference_values_on_plasim(outside_data):
    splits = {"train": [1976, 1977], "validation": 1978, "test": 1979}
    names = ("z500", "t2m")
    recipe = DataConfig(
        sources=str(outside_data("plasim/six-hourly.zarr")),
        variables=names,
        targets=(),
        grid="source",
        step_hours=6,
        splits=splits,
    )
    store = PreparedStore(prepare(recipe, open_analysis(recipe)))
    times, weights = store.times[store.in_split("test")], store.grid.areas() / store.grid.areas().mean()
    errors = [
        np.sqrt(np.mean(weights * (store.at(name, times) - store.climate(name).mean(times)) ** 2))
        for name in names
    ]
    assert errors == pytest.approx([622, 3.33], rel=0.01)


def test_the_planet_is_seeded_and_says_that_it_is_simulated(new_storage):
    runs = []
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        new_storage(name)
        runs.append(
            xr.open_zarr(simulated_source(PlanetConfig(days=4, rows=16, seed=seed)), chunks=None).load()
        )
    xr.testing.assert_identical(runs[0], runs[1])
    assert not runs[0]["geopotential"].equals(runs[2]["geopotential"])
    assert runs[0].attrs["data_kind"] == "simulated"
    assert (runs[0]["2m_dewpoint_temperature"] <= runs[0]["2m_temperature"]).all()
