"""What every flow and task shares.

A flow's function can also be called with no Prefect run around it. Its tasks are then plain calls.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, ParamSpec, TypeVar
from uuid import UUID

import httpx
from prefect import get_client, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run

from heatcast import __version__, progress
from heatcast.config import fingerprint
from heatcast.runtime import cancellation, remotes, tracking
from heatcast.runtime.backends import JobFailedError
from heatcast.runtime.settings import Settings
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.running.dispatch import run_step

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_RETRY_SECONDS: list[float] = [10, 60]


def _worth_retrying(_task: Any, _run: Any, state: Any) -> bool:
    """A lost job or an absent bucket may work next time, and the stage resumes. A mistake will not."""
    error = state.result(raise_on_failure=False)
    passing = isinstance(error, JobFailedError | ConnectionError | TimeoutError) or remotes.is_passing(error)
    return passing and not cancellation.requested.is_set()


def as_task(name: str, function: Callable[[], Result]) -> Any:
    """Stages keep their own results, so Prefect caches and stores nothing."""

    def stage() -> Result:
        return function()

    options: dict[str, Any] = {
        "retries": len(_RETRY_SECONDS),
        "retry_delay_seconds": _RETRY_SECONDS,
        "retry_condition_fn": _worth_retrying,
    }
    return task(name=name, cache_policy=NO_CACHE, persist_result=False, **options)(stage)


def in_task(name: str, function: Callable[[], Result]) -> Result:
    result: Result = as_task(name, function)() if flow_run.id else function()
    return result


def begun_task(name: str, function: Callable[[], Result]) -> Callable[[], Result]:
    """Starts a task beside the flow. Calling what this returns waits for the result."""
    return as_task(name, function).submit().result if flow_run.id else function


def step_task(
    experiment: Experiment,
    step: Callable[Arguments, Result],
    *args: Arguments.args,
    **kwargs: Arguments.kwargs,
) -> Result:
    return in_task(step.__name__, lambda: run_step(experiment.execution, step, *args, **kwargs))


def _was_cancelled(run_id: UUID) -> bool:
    """A cancelled flow and an evicted one get the same signal. Only the server knows which this is."""
    try:
        with get_client(sync_client=True) as client:
            state = client.read_flow_run(run_id).state
    except ObjectNotFound:  # someone deleted the run
        return True
    except httpx.HTTPError:
        return False
    return bool(state and (state.is_cancelling() or state.is_cancelled()))


@contextmanager
def narrated() -> Iterator[None]:
    """Messages go to the flow's log too. If the flow stops, so do the threads that wait on jobs."""
    cancellation.requested.clear()
    if not flow_run.id:
        yield
        return
    cancellation.is_meant = partial(_was_cancelled, UUID(flow_run.id))
    logger = get_run_logger()
    with progress.copied_to(lambda message: logger.info("%s", message)):
        try:
            yield
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):
                cancellation.is_meant = lambda: True
            cancellation.requested.set()
            raise


def say_all(notes: Sequence[str]) -> None:
    for note in notes:
        progress.say(note)


def run_for(
    experiment: Experiment,
    kind: str,
    data_kind: str,
    data_fingerprint: str,
    *more: object,
    tags: Mapping[str, str] | None = None,
) -> tracking.Run:
    """The same settings on the same data are one MLflow run, however often it is resumed."""
    parameters = experiment.model_dump(
        mode="json", exclude={"execution", "search", "hindcast", "live", "promotion", "description"}
    )
    key = fingerprint(kind, parameters, data_fingerprint, Settings().storage_root, more)
    described = {
        "heatcast.kind": kind,
        "heatcast.version": __version__,
        "data_kind": data_kind,
        "data_fingerprint": data_fingerprint,
        **(tags or {}),
    }
    run = tracking.Run.keyed(key, experiment.name, parameters, described)
    run.log_data(data_kind, data_fingerprint, experiment.data.sources)
    return run
