"""The papers' experiments, planned on stores that have the public ones' shapes and hold next to nothing."""

from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
import yaml
import zarr

import hens_like
from heatcast.data.prepared.splits import Period
from heatcast.data.preparing.analysis import Analysis
from heatcast.data.source import Source
from heatcast.errors import UserError
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast_pipelines.chain.commands import run_chain
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.experiments.packaged import packaged_names
from heatcast_pipelines.planning import data, hot_season
from heatcast_pipelines.planning.plan import plan
from heatcast_pipelines.planning.sizing.limits import obstacles
from heatcast_pipelines.planning.sizing.machine import Machine
from heatcast_pipelines.running import registry
from heatcast_training.spec import Checkpoint

OVERLAYS = Path(__file__).parents[3] / "infra/overlays"
OVERLAY = str(OVERLAYS / "gke/experiment.yaml")
LAPTOP = Machine(cpus=8, memory_bytes=16e9)
FIELD = 4 * 721 * 1440
THIRTEEN = [50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000]
ALL_LEVELS = np.r_[1, 2, 3, 5, 7, 10, 20, 30, 50, 70, 100:250:25, 250:750:50, 750:1001:25]
# What each variable reads as everywhere, and its units.
SHARED = {
    "geopotential": (73_500, "m**2 s**-2"),  # for each factor e in pressure
    "temperature": (250, "K"),
    "specific_humidity": (0.001, "kg kg**-1"),
    "u_component_of_wind": (1, "m s**-1"),
    "v_component_of_wind": (1, "m s**-1"),
    "2m_temperature": (280, "K"),
    "total_column_water_vapour": (20, "kg m**-2"),
    "surface_pressure": (1e5, "Pa"),
    "mean_sea_level_pressure": (1e5, "Pa"),
    "land_sea_mask": (1, "1"),
    "geopotential_at_surface": (100, "m**2 s**-2"),
    **{f"10m_{axis}_component_of_wind": (1, "m s**-1") for axis in "uv"},
    **{f"volumetric_soil_water_layer_{layer}": (0.2, "m**3 m**-3") for layer in range(1, 5)},
}
ARCO_ALONE = {
    "potential_vorticity": (1e-6, "K m**2 kg**-1 s**-1"),
    "2m_dewpoint_temperature": (270, "K"),
    "top_net_thermal_radiation": (-9e5, "J m**-2"),
    **{f"100m_{axis}_component_of_wind": (1, "m s**-1") for axis in "uv"},
}
ON_LEVELS = (*list(SHARED)[:5], "potential_vorticity")
FIRST_HOURS = 24 * (
    np.array(["1959", "1979", "2010", "2011"], "datetime64[D]") - np.datetime64("1959-01-01")
).astype(int)
STORES = {
    "full_37-1h-0p25deg-chunk-1.zarr-v3": (1, ALL_LEVELS, 721, SHARED | ARCO_ALONE),
    "1959-2023_01_10-wb13-6h-1440x721_with_derived_variables.zarr": (6, THIRTEEN, 721, SHARED),
    "1959-2023_01_10-6h-240x121_equiangular_with_poles_conservative.zarr": (6, THIRTEEN, 121, SHARED),
}


def write_metadata(path, step_hours, levels, rows, variables):
    """Planning looks at the first day of an experiment's period, so one chunk stands for those days."""
    coords = {
        "time": ("time", np.arange(0, 64 * 8766, step_hours), {"units": "hours since 1959-01-01"}),
        "level": levels,
        "latitude": np.linspace(90, -90, rows),
        "longitude": np.linspace(0, 360, 2 * rows - 2, endpoint=False),
    }
    sizes = xr.Dataset(coords=coords).sizes
    xr.Dataset(coords=coords).to_zarr(path, zarr_format=3, consolidated=False)
    for name, (value, units) in variables.items():
        dims = ["time", *(["level"] if name in ON_LEVELS else []), "latitude", "longitude"]
        shape = [sizes[dim] for dim in dims]
        described = {"dimension_names": dims, "attributes": {"units": units}, "fill_value": np.nan}
        array = zarr.create_array(
            path, name=name, shape=shape, chunks=(1, *shape[1:]), dtype="f4", **described
        )
        by_level = np.log(1013 / np.array(levels))[:, None, None] if name == "geopotential" else 1
        array[0] = np.broadcast_to(np.float32(value * by_level), shape[1:])
        for hour in (FIRST_HOURS[:, None] + np.arange(0, 24, step_hours)).ravel()[1:]:
            (path / name / f"c/{hour // step_hours}").symlink_to("0")


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    """A function from an experiment to its plan, with each public store replaced by its stand-in."""
    folder = tmp_path_factory.mktemp("public")
    for name, shaped in STORES.items():
        write_metadata(folder / name, *shaped)

    opened = cache(Source)  # which takes a second for an hourly record

    def with_stand_ins(experiment):
        names = [uri.rsplit("/", 1)[1] for uri in experiment.data.sources]
        if not names:  # a laptop twin, whose simulated planet would take long to make
            names = list(STORES)[-1:]
            experiment = experiment.with_("data", period=Period(first="2011-01-01", last="2018-12-31"))
        return experiment.with_("data", sources=tuple(str(folder / name) for name in names))

    @cache
    def published(_name):
        """Stands in for the imported ensemble: a description of the real size, with no weights."""
        uri = hens_like.describe_large(folder / "published")
        return tuple(Checkpoint(key=str(number), uri=uri) for number in range(29))

    @cache
    def planned(experiment):
        with (
            mock.patch.object(data, "open_analysis", lambda recipe: Analysis(opened(recipe.sources), recipe)),
            mock.patch.object(registry, "checkpoints_of", published),
            mock.patch.object(hot_season, "hottest_months", return_value=(6, 7, 8)),  # they have no seasons
        ):
            return plan([with_stand_ins(loaded) for loaded in load(experiment)])

    return planned


@pytest.fixture(scope="module")
def estimated(planned):
    return cache(lambda experiment: run_chain(planned(experiment)).estimate)


def pools(name):
    return ExecutionConfig.model_validate(yaml.safe_load((OVERLAYS / "gke" / name).read_text()))


def reasons(estimate, execution, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("HEATCAST_STORAGE", "gs://bucket/state")  # which has no limit, and is not opened
        return obstacles(estimate.stages, execution, LAPTOP, None)


def by_stage(estimate):
    return {row["stage"]: row for row in estimate.as_json()["stages"]}


@pytest.mark.parametrize("name", [*packaged_names(), OVERLAY], ids=lambda name: Path(name).name)
def test_every_packaged_experiment_fits_a_shipped_set_of_pools(name, estimated, monkeypatch):
    execution = pools("execution-large.yaml" if name == "hens" else "execution.yaml")
    assert reasons(estimated(name), execution, monkeypatch) == []


def test_hens_is_refused_on_the_small_pools_and_on_a_laptop(estimated, monkeypatch):
    found = "\n".join(reasons(estimated("hens"), pools("execution.yaml"), monkeypatch))
    assert "train: it needs 64 workers at once, and the training pool has 8" in found
    for key in ("training.max_workers", "training.accelerator"):
        assert f"execution.pools.{key}" in found
    with pytest.raises(UserError, match=r"(?s)train: it needs .* of memory.*training.workers"):
        replace(estimated("hens"), machine=LAPTOP).require_fit()


def test_the_large_sfno_has_the_sizes_that_were_measured_on_it_and_its_papers_hours(estimated):
    rows = by_stage(estimated("hens"))
    assert 45e9 < rows["train"]["device_memory_bytes"] < 50e9  # one sample's activations are 45 GB in float32
    assert 15e9 < rows["forecast"]["device_memory_bytes"] < 18e9  # with bred vectors, on a GPU of 24 GB
    assert (
        by_stage(estimated("hens-extremes"))["train"]["device_memory_bytes"] < 20e9
    )  # on four spatial ranks
    assert rows["train"]["gpu_hours"] == pytest.approx(119_000, rel=0.1)
    assert rows["forecast"]["gpu_hours"] == pytest.approx(12 * 130, rel=0.1)
    assert rows["forecast"]["scratch_bytes"] == 2 * 7424 * 60 * 3 * 721 * 1440


@pytest.mark.parametrize(
    ("name", "times", "fields_a_time"),
    [
        (OVERLAY, 4 * 14_610, 13 + 1),  # four levels of geopotential are one chunk
        ("gennet", 24 * 15_706, 2 * 37 + 6),
        ("hens", 4 * 15_341, 5 * 13 + 9),
    ],
    ids=["overlay", "gennet", "hens"],
)
def test_reading_counts_whole_chunks(name, times, fields_a_time, estimated):
    assert by_stage(estimated(name))["prepare"]["read_bytes"] == times * fields_a_time * FIELD


def test_planning_reads_each_array_at_one_time(planned, monkeypatch):
    reads, get = Counter(), zarr.storage.LocalStore.get

    async def counting(self, key, *args, **kwargs):
        name, is_chunk, _ = key.partition("/c/")
        reads[name] += bool(is_chunk) and name in SHARED | ARCO_ALONE
        return await get(self, key, *args, **kwargs)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting)
    planned.__wrapped__("hens")
    # A static field is first searched for among the times, and then read.
    assert {name for name, count in reads.items() if count > 1} <= {
        "land_sea_mask",
        "geopotential_at_surface",
    }
    assert (reads["temperature"], max(reads.values())) == (1, 2)
    reads.clear()
    planned.__wrapped__("gennet")  # whose daily means would take 24 chunks each
    assert reads["geopotential"] == reads["potential_vorticity"] == 1
