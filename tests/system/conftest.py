import pytest

from heatcast.runtime import cluster
from heatcast_pipelines.running.session import configure_prefect
from stack import Stack


@pytest.fixture(scope="module")
def local_ray(session_home):
    """Ray on this machine, for stages and flows that run in the test's own process."""
    configure_prefect()
    yield cluster.connect()
    cluster.disconnect()
    cluster.remove_scratch()


@pytest.fixture
def stack(tmp_path):
    with Stack(tmp_path / "stack") as services:
        yield services
