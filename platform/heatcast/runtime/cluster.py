"""The connection to Ray, made on first use, and Ray tasks as a `Mapper`."""

import os
import shutil
import site
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from heatcast import progress
from heatcast.errors import UserError
from heatcast.runtime.offline import switch_off_reporting
from heatcast.runtime.processes import environment
from heatcast.runtime.settings import Settings

Item = TypeVar("Item")
Result = TypeVar("Result")

_OBJECT_STORE_BYTES = 1 << 30
_lock = threading.Lock()
_scratch: list[Path] = []
# Ray's processes are told to die with the thread that starts them, so one that lives on must do it.
_starter = ThreadPoolExecutor(1, "ray-starter")


def connect() -> Any:
    """The `ray` module, joined to RAY_ADDRESS or else to a new cluster on this machine."""
    switch_off_reporting()
    with _lock:
        import ray

        if not ray.is_initialized():
            _starter.submit(_start).result()
    return ray


def _start() -> None:
    import ray

    address = os.environ.get("RAY_ADDRESS") or "local"
    if address != "local":
        try:
            ray.init(address=address, runtime_env={"env_vars": {"HEATCAST_HOME": str(Settings().home)}})
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise UserError(f"Cannot reach Ray at RAY_ADDRESS={address}: {error} Start it, or unset that.") from error
        return
    # Socket paths are limited to about 100 characters, so the folder cannot be deep.
    scratch = Path(tempfile.mkdtemp(prefix="heatcast-", dir="/tmp" if len(tempfile.gettempdir()) > 20 else None))
    _scratch.append(scratch)
    with _private_home(scratch):
        ray.init(
            address="local",
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            _temp_dir=str(scratch),
        )


@contextmanager
def _private_home(folder: Path) -> Iterator[None]:
    """Ray probes cloud metadata addresses unless its home holds this file. Workers keep the user's credentials."""
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    home = Path.home()
    kept = {
        "HEATCAST_HOME": str(Settings().home),
        "CLOUDSDK_CONFIG": os.environ.get("CLOUDSDK_CONFIG", str(home / ".config/gcloud")),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(home / ".cache")),
        "PYTHONUSERBASE": site.getuserbase(),
    }
    os.environ.update(kept)
    with environment(HOME=str(folder)):
        yield


def disconnect() -> None:
    if "ray" in sys.modules and hasattr(sys.modules["ray"], "shutdown"):
        sys.modules["ray"].shutdown()


def remove_scratch() -> None:
    while _scratch:
        shutil.rmtree(_scratch.pop(), ignore_errors=True)


def capacity() -> tuple[int, int]:
    """The CPUs and GPUs of the cluster as it is now."""
    resources = connect().cluster_resources()
    return max(1, int(resources.get("CPU", 1))), int(resources.get("GPU", 0))


def get(reference: Any) -> Any:
    """A remote result. A user's mistake that a worker found is raised as itself, without Ray's traceback."""
    ray = connect()
    try:
        return ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, UserError | OSError):
            raise error.cause from None
        raise


def _call(function: Callable[[Item], Result], item: Item) -> Result:
    return function(item)


def ray_map(function: Callable[[Item], Result], items: Sequence[Item], description: str) -> Iterator[Result]:
    """Run as Ray tasks, a bounded number ahead of the consumer, and yield the results in order."""
    if not items:
        return
    ray = connect()
    task, shared = ray.remote(num_cpus=1, max_retries=3)(_call), ray.put(function)
    pending: deque[Any] = deque()
    submitted = 0
    with progress.bar(description, len(items)) as update:
        for finished in range(len(items)):
            while submitted < len(items) and len(pending) < 2 * capacity()[0]:
                pending.append(task.remote(shared, items[submitted]))
                submitted += 1
            yield get(pending.popleft())
            update(finished + 1)
