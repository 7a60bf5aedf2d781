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
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from heatcast import progress
from heatcast.errors import UserError
from heatcast.parallel import PROCESS_BYTES
from heatcast.runtime import leases, remotes
from heatcast.runtime.offline import outside_ray_address, switch_off_reporting
from heatcast.runtime.processes import environment
from heatcast.runtime.settings import Settings, without_password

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

    from heatcast.runtime import gpus

    if address := outside_ray_address():
        try:
            in_a_job = "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ  # which has set the workers' environment
            ray.init(address=address, runtime_env=None if in_a_job else {"env_vars": worker_environment()})
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise UserError(
                f"Cannot reach Ray at RAY_ADDRESS={address}: {error} Start it, or unset that."
            ) from error
        hosts = {node["NodeManagerHostname"] for node in ray.nodes() if node["Alive"]}
        if len(hosts) > 1 and not Settings().storage:
            raise UserError(
                "This Ray cluster spans several machines. Set HEATCAST_STORAGE to a bucket that they share."
            )
        return
    # Socket paths are limited to about 100 characters, so the folder cannot be deep.
    scratch = Path(
        tempfile.mkdtemp(prefix="heatcast-", dir="/tmp" if len(tempfile.gettempdir()) > 20 else None)
    )
    _scratch.append(scratch)
    if obstacle := gpus.obstacle():
        progress.say(f"Running on the CPU, since {obstacle}.")
    with _private_home(scratch):
        _forget_token()
        ray.init(
            address="local",
            num_gpus=0 if obstacle else None,  # Ray would count them, and send work there
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            _temp_dir=str(scratch),
        )


def _forget_token() -> None:
    """Ray remembers the token of the last home. It would then write none to the next, where its servers look."""
    with suppress(
        ImportError, AttributeError
    ):  # a private name, which only a second start in one process needs
        from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

        AuthenticationTokenLoader.instance().reset_cache()


def worker_environment() -> dict[str, str]:
    """What workers on a cluster that was started elsewhere need to find the same storage."""
    passed = ["STORAGE_EMULATOR_HOST", "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "HEATCAST_TASK_MEMORY_GB"]
    passed += ["AWS_ENDPOINT_URL", "AWS_DEFAULT_REGION", "HEATCAST_S3_ANONYMOUS"]
    if Settings().gcs_token in ("anon", "cloud", "google_default"):  # anything else may be a secret
        passed.append("HEATCAST_GCS_TOKEN")
    if (mirror := Settings().feed_root) and mirror == without_password(mirror):
        passed.append("HEATCAST_FEED_ROOT")
    return {"HEATCAST_STORAGE": Settings().storage_root} | {
        name: os.environ[name] for name in passed if name in os.environ
    }


@contextmanager
def _private_home(folder: Path) -> Iterator[None]:
    """Ray probes cloud metadata addresses unless its home holds this file. Workers keep the user's credentials."""
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    home = Path.home()
    kept = {
        "HEATCAST_HOME": str(Settings().home),
        **remotes.login_files(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(home / ".cache")),
        "PYTHONUSERBASE": site.getuserbase(),
    }
    os.environ.update(kept)
    with environment(HOME=str(folder)):
        yield


def disconnect() -> None:
    if "ray" in sys.modules and hasattr(sys.modules["ray"], "shutdown"):
        sys.modules["ray"].shutdown()
        if _scratch:
            _forget_token()


def remove_scratch() -> None:
    while _scratch:
        shutil.rmtree(_scratch.pop(), ignore_errors=True)


def capacity() -> tuple[int, int]:
    """The CPUs and GPUs of the cluster as it is now, or as large as its pool may grow."""
    resources = connect().cluster_resources()
    if pool := Settings().pool:
        return pool.workers * pool.cpus, pool.workers * pool.gpus
    return max(1, int(resources.get("CPU", 1))), int(resources.get("GPU", 0))


def largest_node_cpus() -> int:
    pool = Settings().pool
    return (
        pool.cpus
        if pool
        else int(max(node["Resources"].get("CPU", 1) for node in connect().nodes() if node["Alive"]))
    )


def get(reference: Any) -> Any:
    """A remote result. A user's mistake that a worker found is raised as itself, without Ray's traceback."""
    ray = connect()
    leases.check()
    try:
        return ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, UserError | OSError):
            raise error.cause from None
        raise


def _call(function: Callable[[Item], Result], item: Item) -> Result:
    return function(item)


def reserved_memory(memory_bytes: int, description: str) -> int:
    """What to ask Ray for, for a process that holds so much. Ray would wait for ever for more than a node has."""
    wanted = PROCESS_BYTES + memory_bytes
    if pool := Settings().pool:  # its nodes may not exist yet
        largest = pool.task_bytes or wanted
    else:
        largest = max(node["Resources"].get("memory", 0) for node in connect().nodes() if node["Alive"])
    if wanted > largest:
        raise UserError(
            f"{description} needs {wanted / 1e9:.1f} GB in one process, and Ray's largest node offers "
            f"{largest / 1e9:.1f} GB. Free some memory, or lower HEATCAST_TASK_MEMORY_GB or forecast.batch_size."
        )
    return wanted


def ray_map(
    function: Callable[[Item], Result], items: Sequence[Item], description: str, *, memory_bytes: int = 0
) -> Iterator[Result]:
    """Run as Ray tasks, a bounded number ahead of the consumer, and yield the results in order."""
    if not items:
        return
    ray = connect()
    task = ray.remote(num_cpus=1, memory=reserved_memory(memory_bytes, description), max_retries=3)(_call)
    shared = ray.put(function)
    pending: deque[Any] = deque()
    submitted, ahead = 0, 2 * capacity()[0]
    with progress.bar(description, len(items)) as update:
        for finished in range(len(items)):
            while submitted < len(items) and len(pending) < ahead:
                pending.append(task.remote(shared, items[submitted]))
                submitted += 1
            yield get(pending.popleft())
            update(finished + 1)
