"""What every flow and task shares.

A flow's function can also be called with no Prefect run around it. Its tasks are then plain calls.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar
from uuid import UUID

import httpx
from prefect import Flow, flow, get_client, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run

from heatcast import progress
from heatcast.runtime import cancellation, remotes, storage
from heatcast.runtime.backends import JobFailedError
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast_pipelines.chain.delivery import Publish
from heatcast_pipelines.chain.stage import Launcher, Outcome
from heatcast_pipelines.operations.planned import PlannedCommand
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


@dataclass(frozen=True)
class FlowLauncher(Launcher):
    """Makes a Prefect task of each step, and runs it on the back end."""

    execution: ExecutionConfig = field(default_factory=ExecutionConfig)

    def dispatch(
        self, step: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        return run_step(self.execution, step, *args, **kwargs)

    def task(self, name: str, function: Callable[[], Result]) -> Result:
        result: Result = as_task(name, function)() if flow_run.id else function()
        return result

    def begun_task(self, name: str, function: Callable[[], Result]) -> Callable[[], Result]:
        return as_task(name, function).submit().result if flow_run.id else function


def as_planned(deployed: Flow[Arguments, Result], body: Callable[[], Result]) -> Flow[Arguments, Result]:
    """A flow with the same name and parameters, for a command that has planned its work before any service started."""

    @wraps(deployed.fn)
    def planned(*_: Arguments.args, **__: Arguments.kwargs) -> Result:
        with narrated():
            return body()

    return flow(name=deployed.name, persist_result=False)(planned)


def carry_out(command: PlannedCommand) -> Outcome:
    """Runs a command's chain, under its MLflow run if it has one."""
    chain = command.chain
    say_all(chain.notes)
    chain.estimate.require_fit()
    with ExitStack() as stack:
        run = command.open_run()
        if run:
            stack.enter_context(run.active())
            stack.enter_context(run.watching_machine())
        return chain.run(FlowLauncher(tracked=run, execution=chain.execution))


def publish_to(out: str | None, outcome: Outcome) -> Outcome:
    """For a flow whose results are no forecast."""
    if out:
        Publish((), storage.absolute(out)).record(FlowLauncher(), outcome)
    return outcome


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
