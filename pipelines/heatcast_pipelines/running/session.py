"""One command's services: started when first needed, kept quiet, and all ended when it is over."""

import os
import signal
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from heatcast import progress
from heatcast.errors import CrashError, UserError
from heatcast.runtime import cancellation, cluster, storage, tracking
from heatcast.runtime.locks import require_writable_home
from heatcast.runtime.offline import switch_off_reporting
from heatcast.runtime.processes import Children, handling_signals, output_to
from heatcast.runtime.settings import Settings, without_password

_KEPT_LOGS = 100


def unreachable(url: str) -> str | None:
    """Why nothing answers there, or None if something does, be it with a refusal."""
    import httpx

    try:
        status = httpx.get(url, timeout=15).status_code
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        return type(error).__name__
    return f"status {status}" if status >= 500 else None


def check_services(names: tuple[str, ...] = ("Prefect", "MLflow")) -> None:
    """The clients would retry for minutes before they said so."""
    for name in names:
        variable = {"Prefect": "PREFECT_API_URL", "MLflow": "MLFLOW_TRACKING_URI"}[name]
        url = os.environ.get(variable, "")
        if url.startswith("http") and (reason := unreachable(f"{url.rstrip('/')}/health")):
            raise UserError(
                f"Cannot reach {name} at {without_password(url)} ({reason}). Start it, or unset {variable}."
            )


def configure_prefect() -> None:
    """Call this before importing Prefect. With no PREFECT_API_URL it starts a temporary server under the home."""
    switch_off_reporting()
    if not os.environ.get("PREFECT_API_URL"):
        os.environ.setdefault("PREFECT_HOME", str(Settings().home / "prefect"))
        os.environ.setdefault("PREFECT_SERVER_ALLOW_EPHEMERAL_MODE", "true")
        os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS", "300")
        Path(os.environ["PREFECT_HOME"]).mkdir(parents=True, exist_ok=True)


def _new_log() -> Path:
    folder = Settings().home / "logs"
    storage.check_writable(str(folder))
    for old in sorted(folder.glob("*.log"))[:-_KEPT_LOGS]:
        old.unlink(missing_ok=True)
    return folder / f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{os.getpid()}.log"


def _flush_prefect() -> None:
    if "prefect.flow_engine" not in sys.modules:
        return
    with suppress(ImportError):  # Prefect's inner names, which may move
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        for worker in (APILogWorker, EventsWorker):
            with suppress(Exception):
                worker.drain_all(timeout=5)


def _compile_kernels() -> None:
    """A new installation compiles these on first use, and caches them. Here that happens while a core is idle."""
    from heatcast.verify import statistics
    from heatcast_serving.products.counting import kernels

    statistics.warm_up()
    kernels.warm_up()


def _start_server(start: Callable[[], None]) -> None:
    """It inherits this thread's blocked signals. So it outlives Ctrl-C, and can hear how the flow ended."""
    if not os.environ.get("PREFECT_API_URL"):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
        start()


def start_services(meanwhile: Callable[[], object], *, with_ray: bool) -> None:
    """Prefect's temporary server is slow to start, so the rest is done while it does."""
    try:
        from prefect.server.api.server import SubprocessASGIServer
    except ImportError:  # an inner name. Without it, the flow starts the server itself
        meanwhile()
        return

    thread = ThreadPoolExecutor(1)
    starting = thread.submit(_start_server, lambda: SubprocessASGIServer().start())
    thread.shutdown(wait=False)
    if with_ray:
        cluster.connect().remote(num_cpus=0)(_compile_kernels).remote()
    meanwhile()
    tracking.client()  # opens its database, which is slow the first time
    starting.result()


@contextmanager
def session(*, may_only_read: bool = False) -> Iterator[Path]:
    """Yields the log, which gets all output except heatcast's own messages and progress bars."""
    if may_only_read and not storage.is_writable(str(Settings().home)):
        log = Path(tempfile.mkdtemp(prefix="heatcast-"), "serve.log")
    else:
        require_writable_home()
        configure_prefect()
        log = _new_log()
    children = Children()
    with output_to(log) as terminal, progress.shown_on(terminal), handling_signals():
        try:
            yield log
        except UserError:
            raise
        except Exception as error:
            traceback.print_exc()
            raise CrashError(
                f"{type(error).__name__}: {str(error).strip()[-600:]}\nThe details are in {log}."
            ) from error
        finally:
            with handling_signals(signal.SIG_IGN):
                cancellation.requested.set()
                if sys.exc_info()[0] is None:
                    _flush_prefect()
                children.end()
                cluster.remove_scratch()
