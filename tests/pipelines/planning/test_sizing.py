"""The plan beside real stages, run here with no service."""

from dataclasses import replace

import pytest

from builders import weather
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.preparing.analysis import open_analysis
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.chunks import read_bytes
from heatcast_pipelines.planning.sizing import limits
from heatcast_pipelines.planning.sizing.machine import Machine
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds, size_text

LOCAL = ExecutionConfig()
FIELD = 4 * 12 * 24


@pytest.mark.parametrize(
    ("chunk_times", "positions", "fields"),
    [(1, [0, 5], 2), (10, [0, 5], 10), (10, [9, 10], 20), (None, [0, 5], 2)],
)
def test_a_chunk_of_many_times_counts_whole_and_once(tmp_path, chunk_times, positions, fields):
    encoding = {"chunksizes": (chunk_times, 12, 24)} if chunk_times else {"contiguous": True}
    weather().to_netcdf(tmp_path / "a.nc", encoding={"t2m": encoding})
    analysis = open_analysis(DataConfig(sources=str(tmp_path / "a.nc")))
    assert read_bytes(analysis, ["t2m"], analysis.times[positions]) == fields * FIELD


def test_a_long_record_is_counted_from_its_first_chunks(source, monkeypatch):
    analysis = open_analysis(DataConfig(sources=str(source)))
    monkeypatch.setattr("heatcast_pipelines.planning.chunks._COUNTED_CHUNKS", 7)
    assert read_bytes(analysis, ["t2m", "z500"], analysis.times) == 2 * len(analysis.times) * FIELD


def test_a_machine_is_refused_only_if_one_worker_does_not_fit():
    needs = ResourceNeeds("score", host_bytes=4e9)
    roomy, tight, small = (Machine(cpus=4, memory_bytes=size) for size in (64e9, 8e9, 5e9))
    assert roomy.peak_bytes(needs) > 16e9
    assert tight.peak_bytes(needs) < 8e9
    assert limits.obstacles([needs], LOCAL, tight, None) == []
    assert "HEATCAST_TASK_MEMORY_GB" in limits.obstacles([needs], LOCAL, small, None)[0]
    assert limits.obstacles([needs.done()], LOCAL, small, None) == []


def test_device_memory_is_host_memory_only_without_a_gpu():
    needs, laptop = (
        ResourceNeeds("forecast", "inference", device_bytes=20e9),
        Machine(cpus=4, memory_bytes=16e9),
    )
    assert "of memory" in limits.obstacles([needs], LOCAL, laptop, None)[0]
    assert "on a GPU" in limits.obstacles([needs], LOCAL, replace(laptop, gpus=1, gpu_bytes=8e9), None)[0]
    assert limits.obstacles([needs], LOCAL, replace(laptop, gpus=1, gpu_bytes=24e9), None) == []


def test_a_cluster_of_unknown_size_is_not_refused(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "auto")
    assert limits.obstacles([ResourceNeeds("train", host_bytes=1e12)], LOCAL, Machine(4, 16e9), None) == []


def test_the_disk_holds_what_stays_and_one_stages_scratch(monkeypatch):
    stages = [
        ResourceNeeds("calibrate", written_bytes=1e9, scratch_bytes=8e9),
        ResourceNeeds("forecast", written_bytes=3e9, scratch_bytes=4e9),
    ]
    assert limits.peak_disk_bytes(stages) == 9e9
    monkeypatch.setattr(limits, "free_bytes", lambda _: 9e9)
    assert limits.obstacles(stages, LOCAL, Machine(4, 16e9), None) == []
    monkeypatch.setattr(limits, "free_bytes", lambda _: 5e9)
    assert "needs 9 GB" in limits.obstacles(stages, LOCAL, Machine(4, 16e9), None)[0]


def test_no_more_checkpoints_train_at_once_than_the_pool_has_gpus_for():
    execution = {"backend": "kuberay", "image": "a:1", "pools": {"training": {"gpus": 1, "max_workers": 8}}}
    assert Experiment(execution=execution, training={"workers": 4}).jobs_at_once == 2
    assert Experiment(training={"workers": 4}).jobs_at_once == 8


@pytest.mark.parametrize(
    ("count", "text"), [(0, "0 B"), (999_999, "1 MB"), (4_152_960, "4.15 MB"), (2e15, "2 PB")]
)
def test_sizes_have_three_digits(count, text):
    assert size_text(count) == text
