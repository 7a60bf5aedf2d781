"""Packing, scratch and exact statistics: the path that a summary's members take."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from heatcast.errors import UserError
from heatcast.runtime.settings import Settings
from heatcast.sphere import tiles
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine import scratch
from heatcast_serving.engine.packing import packed
from heatcast_serving.engine.scratch import ScratchStart
from heatcast_serving.engine.stage import forecast
from heatcast_serving.engine.statistics import statistics
from heatcast_serving.store.forecast_store import Chunk, chunk_for, open_forecast

SEEDS = st.integers(0, 10_000)


def pack(fields, kept=None):
    kept = np.ones(len(fields), bool) if kept is None else np.array(kept)
    return packed(torch.from_numpy(fields), torch.from_numpy(kept)).on_host()


@given(SEEDS, st.sampled_from([0, -1e-3, 280, 55_000]), st.sampled_from([0, 1e-7, 1e-3, 15, 3000]))
def test_packing_errs_by_half_a_step_at_most_and_each_member_is_packed_alone(seed, mean, spread):
    fields = (mean + spread * np.random.default_rng(seed).normal(size=(3, 5, 8))).astype("float32")
    restored = pack(fields).unpack()
    half_step = np.maximum(np.ptp(fields, axis=(1, 2)) / 65_000, np.spacing(np.abs(fields).max(axis=(1, 2))))
    assert (np.abs(restored - fields).max(axis=(1, 2)) <= half_step).all()
    np.testing.assert_array_equal(pack(fields[1:2]).unpack()[0], restored[1])


def test_a_dropped_or_non_finite_member_is_nan_everywhere():
    fields = np.full((4, 2, 3), 280, "float32")
    fields[1, 0, 0], fields[2, 1, 1] = np.nan, np.inf
    packed = pack(fields, [True, True, True, False])
    assert packed.dropped.tolist() == [False, True, True, True]
    assert np.isnan(packed.unpack()[1:]).all()
    assert (packed.unpack()[0] == 280).all()


def in_scratch(folder, values, block, leads_in_object):
    """Write (lead, member, row, column) as the workers do. Also returns the values after rounding."""
    start = ScratchStart(str(folder), values.shape[2:], Chunk(leads_in_object, block, 1))
    for members in tiles.bands(values.shape[1], block):
        for leads in tiles.bands(len(values), leads_in_object):
            start.write(members, leads.start, [{"t2m": pack(values[lead, members])} for lead in leads])
    return start, np.stack([pack(fields).unpack() for fields in values])


@given(SEEDS, st.sampled_from([1, 2, 3, 6]), st.integers(1, 5))
def test_any_part_of_the_scratch_reads_back(tmp_path_factory, seed, block, leads_in_object):
    rng = np.random.default_rng(seed)
    values = rng.normal(280, 10, (5, 6, 7, 9)).astype("float32")
    start, rounded = in_scratch(tmp_path_factory.mktemp("scratch"), values, block, leads_in_object)
    part = [range(*sorted(rng.choice(size + 1, 2, replace=False).tolist())) for size in values.shape[:3]]
    np.testing.assert_array_equal(start.read("t2m", *part), rounded[tuple(map(tiles.as_slice, part))])


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: os.truncate(path, 40)])
def test_lost_scratch_is_an_error_and_never_a_number(tmp_path, harm):
    start, _ = in_scratch(tmp_path, np.ones((1, 4, 3, 8), "float32"), 2, 1)
    harm(tmp_path / "t2m/2-0")
    with pytest.raises(UserError, match="missing or cut short"):
        start.read("t2m", range(1), range(4), range(3))


@given(SEEDS, st.integers(2, 300))
def test_statistics_match_numpy_with_ties(seed, size):
    members = (280 + np.round(4 * np.random.default_rng(seed).normal(size=(size, 2, 3)))).astype("float32")
    levels, numbers = [0, 0.05, 0.5, 0.95, 1], 2 * np.arange(size)
    summary = statistics(members.copy(), numbers, np.full((1, 2, 3), 280.0), levels)
    np.testing.assert_array_equal(
        summary["quantile"], np.quantile(members, levels, axis=0, method="inverted_cdf")
    )
    np.testing.assert_array_equal(summary["max_member"], 2 * members.argmax(axis=0))
    np.testing.assert_array_equal(summary["exceedances"][0], (members > 280).sum(axis=0))
    np.testing.assert_allclose(summary["mean"], members.mean(axis=0, dtype=float))
    np.testing.assert_allclose(summary["spread"], members.std(axis=0, ddof=1, dtype=float), rtol=1e-5)


def test_one_member_of_7424_at_1000_kelvin_does_not_move_the_quantiles():
    members = np.random.default_rng(0).normal(290, 3.04, (7424, 1, 4)).astype("float32")
    members[17] = 1000
    summary = statistics(members, np.arange(7424), np.empty((0, 1, 4)), [0.05, 0.5, 0.95])
    np.testing.assert_allclose(summary["quantile"].mean(axis=(1, 2)), [285, 290, 295], atol=0.1)


@given(st.integers(1, 10_000), st.integers(1, 1500), st.floats(1, 1e5))
def test_tiles_cover_the_grid_in_whole_chunks(members, leads, bytes_per_cell):
    chunk = chunk_for((721, 1440), leads, members)
    tiling = tiles.tiling((721, 1440), bytes_per_cell, chunk.rows)
    assert [row for tile in tiling.tiles for row in tile] == list(range(721))
    assert all(tile.start % chunk.rows == 0 for tile in tiling.tiles)
    assert tiling.memory_bytes <= Settings().task_memory_bytes or len(tiling.tiles[0]) == chunk.rows


@pytest.mark.parametrize("output", ["members", "summary"])
def test_small_tiles_and_one_start_at_a_time_change_nothing(tiny, output, new_storage, monkeypatch):
    request = Inference.of(*tiny).request
    config = request.config.model_copy(update={"output": output, "days": 1, "variables": ("t2m",)})
    request = replace(request, config=config, starts=request.starts[:2])
    expected = open_forecast(forecast(request).uri).load()
    new_storage()
    monkeypatch.setattr(tiles, "_CHUNK_CELLS", 4 * 24)
    monkeypatch.setattr(scratch, "WAVE_BYTES", 1)
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "1e-6")
    folder, starts_on_disk, tasks = Path(Settings().storage_root, "scratch"), [], {}

    def watching(function, items, description, memory_bytes=0):
        starts_on_disk.append(len(list(folder.glob("*/*/t2m"))))
        tasks[description] = len(items)
        return map(function, items)

    xr.testing.assert_identical(open_forecast(forecast(request, watching).uri).load(), expected)
    assert tasks["corrections"] == 2 * 3
    assert (max(starts_on_disk), tasks.get("summary")) == ((1, 3) if output == "summary" else (0, None))
    assert not any(folder.iterdir())
