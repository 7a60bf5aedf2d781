import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from hypothesis import settings

from heatcast.runtime.offline import switch_off_reporting

switch_off_reporting()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
os.environ["NO_GCE_CHECK"] = "true"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
for name in (
    "PREFECT_API_URL",
    "MLFLOW_TRACKING_URI",
    "RAY_ADDRESS",
    "HEATCAST_STORAGE",
    "HEATCAST_EXECUTION",
    "HEATCAST_API_TOKEN",
    "HEATCAST_FEED_PATHS",
):
    os.environ.pop(name, None)
os.environ["HEATCAST_FEED_ROOT"] = (
    "none"  # no address, so a test that forgets its mirror reaches no real host
)


@pytest.fixture(scope="session", autouse=True)
def session_home(tmp_path_factory):
    os.environ["HEATCAST_HOME"] = str(tmp_path_factory.mktemp("home"))


@pytest.fixture(scope="session")
def outside_data():
    """A function from a path under HEATCAST_TEST_DATA to the file, which skips the test if it is absent."""

    def find(pattern):
        root = os.environ.get("HEATCAST_TEST_DATA")
        paths = sorted(Path(root).glob(pattern)) if root else []
        if not paths:
            pytest.skip(f"{pattern} is not under HEATCAST_TEST_DATA")
        return paths[0]

    return find


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    from builders import weather

    path = tmp_path_factory.mktemp("source") / "weather.nc"
    weather().to_netcdf(path)
    return path


@pytest.fixture(scope="session")
def tiny(source, session_home):
    """A planned experiment, its store and its ensemble."""
    from builders import ensemble_for, settings

    return ensemble_for(settings(source))


@pytest.fixture
def mirror_of(tmp_path, monkeypatch):
    """A function that starts a mirror of the feeds, from the real messages where they are at hand."""
    from mirror import Mirror

    real = {"ecmwf": "ecmwf/aifs-single-t500.grib2", "noaa": "noaa/gfs_tmp2m_1deg_anl.grib2"}
    paths = {
        centre: Path(os.environ.get("HEATCAST_TEST_DATA", ""), "feeds", name) for centre, name in real.items()
    }
    templates, started = {centre: path.read_bytes() for centre, path in paths.items() if path.exists()}, []
    monkeypatch.setattr("heatcast.runtime.web.FIRST_WAIT_SECONDS", 0.001)

    def start(cycles, **options):
        started.append(Mirror(cycles, templates=templates, **options))
        monkeypatch.setenv("HEATCAST_FEED_ROOT", started[-1].root)
        return started[-1]

    yield start
    for mirror in started:
        mirror.close()


@pytest.fixture
def new_storage(tmp_path, monkeypatch):
    """A function that makes every later stage start from nothing."""

    def switch(name="stages"):
        monkeypatch.setenv("HEATCAST_STORAGE", str(tmp_path / name))

    return switch


@pytest.fixture
def site(tmp_path):
    """The address at which the test's folder is served."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
