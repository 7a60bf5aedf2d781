from collections import Counter

import numpy as np
import xarray as xr
import zarr

from heatcast.data import open_source
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.store import PreparedStore
from heatcast.data.preparing.analysis import open_analysis
from heatcast.data.preparing.stage import prepare

LEVELS = [
    1,
    2,
    3,
    5,
    7,
    10,
    20,
    30,
    50,
    70,
    *range(100, 250, 25),
    *range(250, 750, 50),
    *range(750, 1001, 25),
]
HOURS, FIRST = 150 * 8766, 120 * 8766


def arco_like(path):
    """150 years of hours and 37 levels, of which 40 six-hourly chunks are written."""
    coords = {"level": LEVELS, "latitude": np.linspace(90, -90, 7), "longitude": np.arange(12) * 30.0}
    times = ("time", np.arange(HOURS), {"units": "hours since 1900-01-01"})
    attrs = {"valid_time_start": "1940-01-01", "valid_time_stop": "2025-12-31"}
    xr.Dataset(coords={"time": times, **coords}, attrs=attrs).to_zarr(path, zarr_format=2, consolidated=False)
    for name, units, dims, value in (
        ("geopotential", "m**2 s**-2", ["level"], 5e4),
        ("2m_temperature", "K", [], 280),
    ):
        shape, described = (
            (*[37] * len(dims), 7, 12),
            {"units": units, "_ARRAY_DIMENSIONS": ["time", *dims, "latitude", "longitude"]},
        )
        array = zarr.create_array(
            path,
            name=name,
            shape=(HOURS, *shape),
            chunks=(1, *shape),
            dtype="f4",
            fill_value=np.nan,
            attributes=described,
            zarr_format=2,
        )
        for step in range(40):
            array[FIRST + 6 * step] = value + np.random.default_rng(step).normal(size=shape)
    zarr.consolidate_metadata(path)


def test_opening_reads_no_field_and_prepare_reads_each_needed_chunk_once(tmp_path, monkeypatch):
    arco_like(path := str(tmp_path / "arco.zarr-v3"))
    reads, get = Counter(), zarr.storage.LocalStore.get

    async def counting(self, key, *args, **kwargs):
        if key.startswith(("geopotential/", "2m_temperature/")):
            reads[key] += 1
        return await get(self, key, *args, **kwargs)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting)
    assert len(open_source(path)) == 38
    assert not reads
    splits = {
        "train": ["2020-01-02", "2020-01-05"],
        "validation": "2020-01-06",
        "test": ["2020-01-07", "2020-01-09"],
    }
    recipe = DataConfig(
        sources=path,
        variables=("t2m", "z500", "tau300_700"),
        static=(),
        targets=("t2m",),
        period=["2020-01-02", "2020-01-09"],
        step_hours=6,
        face_size=4,
        splits=splits,
    )
    assert PreparedStore(prepare(recipe, open_analysis(recipe))).usable.all()
    assert (len(reads), set(reads.values())) == (2 * 32, {1})
