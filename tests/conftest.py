import os
from pathlib import Path

import pytest

from heatcast.runtime.offline import switch_off_reporting

switch_off_reporting()
os.environ["NO_GCE_CHECK"] = "true"
for name in ("PREFECT_API_URL", "MLFLOW_TRACKING_URI", "RAY_ADDRESS", "HEATCAST_STORAGE"):
    os.environ.pop(name, None)


@pytest.fixture(scope="session", autouse=True)
def session_home(tmp_path_factory):
    os.environ["HEATCAST_HOME"] = str(tmp_path_factory.mktemp("home"))


@pytest.fixture(scope="session")
def outside_data():
    """A function from a path under HEATCAST_TEST_DATA to the file, which skips the test if it is absent."""

    def find(pattern):
        root = os.environ.get("HEATCAST_TEST_DATA")
        found = sorted(Path(root).glob(pattern)) if root else []
        if not found:
            pytest.skip(f"{pattern} is not under HEATCAST_TEST_DATA")
        return found[0]

    return find
