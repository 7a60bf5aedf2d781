"""Prepare on a grid that is cut into chunks and tiles as a fine one is."""

import shutil
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

from builders import SPLITS, job_for, prepared, settings, summers, weather
from heatcast.data.climate import lazy_fields
from heatcast.data.climate.climatology import Climate, add_tails, fit_climate
from heatcast.data.prepared import shards
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.store import PreparedStore
from heatcast.data.preparing import climate as prepare_climate
from heatcast.data.preparing.analysis import open_analysis
from heatcast.data.preparing.sizes import PrepareSizes
from heatcast.data.preparing.stage import prepare, sizes_of
from heatcast.errors import UserError
from heatcast.runtime import byte_ranges
from heatcast.runtime.stages import Journal
from heatcast.sphere import tiles
from heatcast.times import hours
from ranks import trainer_for

NAMES = ("t2m", "d2m", "z500")


def cut_finely(patch):
    """Chunks of 8 rows and 2 times on the 14 x 28 grid, and a budget for tiles of 2 rows."""
    patch.setattr(tiles, "_CHUNK_CELLS", 8 * 28)
    patch.setattr(shards, "_CHUNK_BYTES", 4000)
    patch.setenv("HEATCAST_TASK_MEMORY_GB", "2.5e-4")


@pytest.fixture(scope="module")
def data():
    data = weather(summers()[:-1], rows=14)
    data["t2m"][:, :2] = 250.0  # a tile that never varies gets its floor from the others
    data["d2m"][33, 5, 5] = np.nan
    return data


@pytest.fixture(scope="module")
def recipe(data, tmp_path_factory):
    data.to_netcdf(path := tmp_path_factory.mktemp("tiled") / "weather.nc")
    return DataConfig(
        sources=str(path),
        variables=NAMES,
        static=("lsm",),
        targets=("t2m",),
        daily=("t2m_daily_max",),
        grid="source",
        step_hours=12,
        splits=SPLITS | {"climatology": ["2001-06-01", "2001-07-10"]},
    )


@pytest.fixture(scope="module")
def store(recipe):
    with pytest.MonkeyPatch.context() as patch:
        cut_finely(patch)
        sizes = sizes_of(recipe, open_analysis(recipe))
        assert len(sizes.climate_tiling(sizes.climates[0]).tiles) == 7
        return PreparedStore(prepare(recipe, open_analysis(recipe)))


@pytest.fixture
def requests(monkeypatch):
    """The file and the size of each read."""
    requested, read = [], byte_ranges._read_local

    def counted(wanted):
        content = read(wanted)
        requested.append((wanted.uri, len(content)))
        return content

    monkeypatch.setattr(byte_ranges, "_read_local", counted)
    return requested


def test_zarr_reads_the_shards_and_any_tile_holds_the_sources_values(store, data):
    expected = np.stack([data[name].values for name in NAMES], axis=1)
    assert store.shards().chunk_shape == (2, 8, 28)
    stored = zarr.open_array(f"{store.uri}/model/fields", mode="r")
    np.testing.assert_array_equal(stored[-5:], expected[-5:])  # the last shard is not full
    np.testing.assert_array_equal(stored[4:6, 1, 9:], expected[4:6, 1, 9:])
    np.testing.assert_array_equal(store.read_together(NAMES, slice(None)), expected)
    at = np.array([9, 3, 3, 2, -1, 8])
    for rows in (range(2), range(6, 11), range(8, 14)):
        fields = store.read_together(["z500", "t2m", "z500"], at, rows=rows)
        np.testing.assert_array_equal(fields, expected[at][:, [2, 0, 2]][:, :, rows])
        np.testing.assert_array_equal(store.static("lsm", rows=rows), data["lsm"][rows])
    assert np.flatnonzero(~store.usable).tolist() == [33]


def test_tiles_give_the_climate_and_the_moments_of_the_whole_grid(store, data):
    times = store.times[store.in_split("climatology")]
    values = data["t2m"].sel(time=times).values

    def read(at):
        yield at, data["t2m"].sel(time=at).values

    whole = add_tails(fit_climate(read, times, 3), read, times, (75.0, 95.0))
    joined = Climate.load(store.climate_uri("t2m"))  # by the safetensors library
    assert whole.typical_variance[0, 0, 0] > 1e-4
    assert joined.trend is whole.trend is None
    for name, expected in vars(whole).items():
        if expected is not None:
            np.testing.assert_allclose(getattr(joined, name), expected, rtol=1e-5, atol=1e-4, err_msg=name)

    def root_mean_square(fields):
        return np.sqrt(
            np.average(np.mean(np.square(fields, dtype=float), axis=0), weights=store.grid.areas())
        )

    mean = np.average(values.mean(axis=0, dtype=float), weights=store.grid.areas())
    changes = np.diff(values, axis=0)[np.diff(times) == hours(12)]
    assert store.spec.moments["t2m"].model_dump() == pytest.approx(
        {
            "mean": mean,
            "std": root_mean_square(values - mean),
            "anomaly_std": root_mean_square(values - whole.mean(times)),
            "change_std": root_mean_square(changes),
        },
        rel=1e-6,
    )


@pytest.mark.parametrize("rows", [None, range(4, 8), range(12, 14)])
def test_a_lazy_climate_equals_a_loaded_one(store, rows, tmp_path):
    loaded = Climate.load(store.climate_uri("t2m")).mapped(
        lambda fields: fields[..., rows or slice(None), 3:]
    )
    lazy = store.climate("t2m", rows=rows).mapped(lambda fields: fields[..., 3:])
    lazy.save(f"{tmp_path}/saved")
    times = store.times[[5, 300, 70, 5]]
    for climate in (lazy, Climate.load(f"{tmp_path}/saved")):
        for method, arguments in {
            "mean": [times],
            "std": [times],
            "distribution": [times],
            "threshold": [times, 95],
            "anomaly_threshold": [95],
            "typical_std": [],
        }.items():
            lazily, expected = (getattr(either, method)(*arguments) for either in (climate, loaded))
            np.testing.assert_allclose(lazily, expected, rtol=1e-6, strict=True)


def test_a_climate_reads_only_what_is_used_and_keeps_a_bounded_amount(store, requests, monkeypatch):
    time, row_bytes = store.times[:1], 4 * 28

    def bytes_read(action):
        requests.clear()
        action()
        return sum(size for _, size in requests)

    lazy_fields._cache.cache_clear()
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", str(4 * 17 * row_bytes / 1e9))  # a cache of 17 rows
    whole, first, second = (store.climate("t2m", rows=rows) for rows in (None, range(2), range(2, 4)))
    assert bytes_read(partial(whole.mean, time)) == 7 * 14 * row_bytes
    assert bytes_read(partial(first.threshold, time, 95)) == 2 * row_bytes
    means = [bytes_read(partial(tile.mean, time)) for tile in (first, first, second, first, whole)]
    assert means == [7 * 2 * row_bytes, 0, 7 * 2 * row_bytes, 7 * 2 * row_bytes, 0]


def test_a_tile_reads_its_own_chunk_and_all_variables_take_one_request(store, requests):
    shard_bytes = Path(store.shards().shard_uri(2)).stat().st_size
    store.read("d2m", slice(4, 6), rows=range(2, 4))
    assert len(requests) == 2
    assert sum(size for _, size in requests) < shard_bytes / 3
    requests.clear()
    store.read_together(NAMES, slice(4, 6))
    assert [size for _, size in requests] == [shard_bytes]


def test_a_training_sample_takes_a_request_for_each_of_its_times(source, requests, monkeypatch, new_storage):
    new_storage()
    monkeypatch.setattr(shards, "_CHUNK_BYTES", 1)  # one time to a shard, as at 0.25 degrees
    model = {"transform": "value", "input_times": 1, "output_times": 1}
    data = {"targets": ["t2m"], "splits": SPLITS | {"climatology": ["2001-06-01", "2001-06-20"]}}
    experiment = settings(source, data=data, model=model, training={"loss": {"calls": 1}})
    task = trainer_for(job_for(*prepared(experiment))).task
    requests.clear()
    batch = task.load(task.validation()[:1], 0)
    assert batch["state"].shape[:3] == batch["target"].shape[:3] == (1, 1, 3)
    assert len(requests) == 2


@pytest.mark.parametrize("kept_bytes", [None, 0, 50, -10])
def test_a_missing_or_truncated_shard_or_climate_is_reported(store, tmp_path, kept_bytes):
    shutil.copytree(Path(store.uri).parent / "climate", tmp_path / "climate")
    shutil.copytree(store.uri, tmp_path / "store.zarr", ignore=shutil.ignore_patterns("[1-9]*"))
    copy = PreparedStore(f"{tmp_path}/store.zarr")
    np.testing.assert_array_equal(copy.read("z500", slice(2)), store.read("z500", slice(2)))
    for path in map(Path, (copy.shards().shard_uri(0), copy.climate_uri("t2m"))):
        path.unlink() if kept_bytes is None else path.write_bytes(path.read_bytes()[:kept_bytes])
    for read in (
        lambda: copy.read("z500", slice(2)),
        lambda: copy.read_together(NAMES, slice(2)),
        lambda: copy.climate("t2m", rows=range(2)),
    ):
        with pytest.raises(UserError, match="is damaged"):
            read()


def test_a_run_broken_in_each_round_resumes_and_the_driver_reads_no_journal(
    recipe, store, monkeypatch, new_storage
):
    new_storage()
    cut_finely(monkeypatch)
    monkeypatch.setattr(PrepareSizes, "blocks", tiles.bands(len(store.times), 64))
    unbroken, in_task = ["prepare", "climatology", "thresholds", "climate"], []
    recorded, read_by_driver, record, read = Counter(), set(), Journal.record, Journal.read

    def breaking(function, items, description, *, memory_bytes=0):
        assert memory_bytes > 0
        for number, item in enumerate(items):
            if number == 2 and description in unbroken:
                unbroken.remove(description)
                raise InterruptedError
            in_task.append(item)
            result = function(item)
            in_task.clear()
            yield result

    def reading(journal, item):
        if not in_task:
            read_by_driver.add(item)
        return read(journal, item)

    monkeypatch.setattr(Journal, "read", reading)
    monkeypatch.setattr(Journal, "record", lambda *call: recorded.update(call[1:2]) or record(*call))
    for _ in range(4):
        with pytest.raises(InterruptedError):
            prepare(recipe, open_analysis(recipe), breaking)
    resumed = PreparedStore(prepare(recipe, open_analysis(recipe), breaking))
    assert (set(recorded.values()), read_by_driver) == ({1}, {"layout", "moments"})
    assert resumed.spec.moments == store.spec.moments
    np.testing.assert_array_equal(resumed.usable, store.usable)
    for name in resumed.verifiable:
        assert Path(resumed.climate_uri(name)).read_bytes() == Path(store.climate_uri(name)).read_bytes()
    folder = Path(resumed.uri).parent
    assert {path.parent for path in folder.rglob("*.safetensors")} == {folder / "climate/model"}


def test_the_sizes_are_those_of_the_stored_climates(store, recipe):
    sizes = sizes_of(recipe, open_analysis(recipe))
    assert len(sizes.climates) == len(list(Path(store.climate_folder).rglob("*.safetensors"))) == 4
    for climate in sizes.climates:
        header_bytes = Path(store.climate_uri(climate.name)).stat().st_size - sizes.climate_bytes(climate)
        assert 0 < header_bytes < 4 * 14 * 28


def test_an_ensemble_gets_the_unverified_climates_only_where_they_are_small(store, tmp_path, monkeypatch):
    def copied(folder):
        prepare_climate.copy_climates(store, str(folder))
        return {path.stem for path in folder.glob("model/*")}

    assert copied(tmp_path / "small") == {*NAMES, "t2m_daily_max"}
    monkeypatch.setattr(prepare_climate, "_SMALL_CLIMATES_BYTES", 1000)
    assert copied(tmp_path / "large") == {"t2m", "t2m_daily_max"}


def test_a_daily_statistic_of_daily_data_has_its_variables_climate(recipe):
    daily = recipe.model_copy(update={"step_hours": 24, "variables": ("t2m",)})
    store = PreparedStore(prepare(daily, open_analysis(daily)))
    times = store.times[store.in_split("climatology")]
    fitted = fit_climate(partial(store.blocks, "t2m_daily_max"), times, 3)
    np.testing.assert_allclose(store.climate("t2m_daily_max").mean(times), fitted.mean(times), rtol=1e-6)
    assert [path.stem for path in Path(store.climate_folder).rglob("*.safetensors")] == ["t2m"]


def test_daily_means_do_not_depend_on_how_much_is_read_at_once(recipe, data, monkeypatch):
    analysis = open_analysis(recipe.model_copy(update={"daily_mean": True}))
    expected = data["z500"][:6].coarsen(time=2).mean()
    for budget_gb in ("1e-9", "1"):
        monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", budget_gb)
        np.testing.assert_allclose(analysis.read(["z500"], analysis.times[:3])["z500"], expected, rtol=1e-6)


def test_levels_that_share_a_chunk_are_read_together_and_count_towards_the_budget(
    data, tmp_path, monkeypatch
):
    levels = xr.DataArray([1.6, 1.0, 0.8, 0.5], {"level": [300, 500, 600, 700]})
    z = (data["z500"][:4] * levels).astype("float32").transpose("time", "level", ...)
    both = xr.Dataset({"z": z.assign_attrs(units="m2 s-2"), "t2m": data["t2m"][:4]})
    both.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding={"z": {"chunks": (1, 4, 14, 28)}})
    analysis, reads = open_analysis(DataConfig(sources=f"{tmp_path}/a.zarr")), []
    read = analysis.source.read
    monkeypatch.setattr(
        analysis.source,
        "read",
        lambda names, at, **options: reads.append((names, len(at["time"]))) or read(names, at, **options),
    )
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", str(7 * 6.5 * 4 * 14 * 28 / 1e9))  # six fields at once
    fields = analysis.read(["z500", "t2m", "tau300_700"], analysis.times)
    assert sorted(reads) == [(["t2m"], 4), *4 * [(["z300", "z500", "z700"], 1)]]
    np.testing.assert_allclose(fields["tau300_700"], 1.1 * fields["z500"], rtol=1e-6)


def test_a_format_1_store_gives_tiles_and_whole_states(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "pipelines/format-1.zip", tmp_path)
    store = PreparedStore(f"{tmp_path}/prepared/store.zarr")
    stored, rows, times = zarr.open_group(store.uri, mode="r"), range(2, 4), store.times[3:6]
    expected = np.stack([stored[f"model/{name}"][3:6] for name in store.recipe.variables], axis=1)
    np.testing.assert_array_equal(store.read_together(store.recipe.variables, slice(3, 6)), expected)
    whole = store.at("t2m", times, "source")
    np.testing.assert_array_equal(store.at("t2m", times, "source", rows), whole[:, rows])
    thresholds = Climate.load(store.climate_uri("t2m", "source")).threshold(times, 95)
    np.testing.assert_array_equal(
        store.climate("t2m", "source", rows).threshold(times, 95), thresholds[:, rows]
    )
