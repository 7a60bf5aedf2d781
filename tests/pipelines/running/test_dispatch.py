import json

import pytest
import shapely

from heatcast.runtime.backends import JobFailedError, LocalBackend, NoNodesError
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.sphere.regions import Region
from heatcast_pipelines.running import dispatch
from heatcast_pipelines.running.dispatch import live_step, run_step

REMOTE = ExecutionConfig(backend="ray-jobs")


def area(regions: list[Region]) -> float:
    return dispatch.read_shape(regions[0].geojson).area


@pytest.fixture
def jobs(new_storage, monkeypatch):
    """The jobs that were launched. Each runs here, from its stored request."""
    launched = []

    class Recording(LocalBackend):
        def run(self, job, log):
            launched.append(job)
            super().run(job, log)

    new_storage()
    monkeypatch.setattr(dispatch, "backend_for", lambda _: Recording())
    monkeypatch.setitem(dispatch.STEPS, "area", dispatch._Step(area, "cpu"))
    return launched


def square(path, side):
    path.write_text(json.dumps(shapely.geometry.mapping(shapely.box(0, 0, side, side))))
    return [Region(name="square", geojson=str(path))]


def test_a_job_runs_again_when_its_region_is_edited_and_only_then(jobs, tmp_path):
    areas = [run_step(REMOTE, area, square(tmp_path / "region.geojson", side)) for side in (2, 2, 3)]
    assert (areas, len(jobs)) == ([4, 4, 9], 2)


def test_a_live_step_runs_every_time_under_one_name(jobs, tmp_path):
    live_step("cpu")(area)
    for _ in range(2):
        run_step(REMOTE, area, square(tmp_path / "region.geojson", 2))
    assert [job.name for job in jobs] == [jobs[0].name] * 2


@pytest.mark.parametrize("noticed_by", ["the operator", "the job"])
def test_inference_that_gets_no_gpu_runs_on_cpus_if_it_may(new_storage, monkeypatch, tmp_path, noticed_by):
    attempts = []

    class NoGpus(LocalBackend):
        def __init__(self, config):
            self.minutes = config.wait_for_nodes_minutes

        def run(self, job, log):
            attempts.append((job.pool, self.minutes))
            if job.pool == "cpu":
                return super().run(job, log)
            if noticed_by == "the operator":
                raise NoNodesError("no worker")
            dispatch._give_up_waiting(job.entrypoint.split()[-1], "no worker")
            raise JobFailedError("FAILED")

    new_storage()
    monkeypatch.setattr(dispatch, "backend_for", NoGpus)
    monkeypatch.setattr(dispatch, "_give_up", print)
    monkeypatch.setitem(dispatch.STEPS, "area", dispatch._Step(area, "inference"))
    regions = square(tmp_path / "region.geojson", 2)
    with pytest.raises(NoNodesError, match="no worker"):
        run_step(ExecutionConfig(backend="kuberay", image="a:1"), area, regions)
    assert (
        run_step(ExecutionConfig(backend="kuberay", image="a:1", cpu_fallback_minutes=5), area, regions) == 4
    )
    assert attempts == [("inference", 30), ("inference", 5), ("cpu", 30)]
