"""Runs a step on the configured back end: `run_step` on the flow's side, and `carry_out` on the job's."""

import inspect
import os
import shlex
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, NoReturn, ParamSpec, TypeVar, get_type_hints

from pydantic import TypeAdapter

from heatcast import __version__, progress
from heatcast.errors import UserError
from heatcast.runtime import cluster, relocation, result_versions, shortage, stages, storage
from heatcast.runtime.backends import ClusterJob, JobFailedError, NoNodesError, backend_for
from heatcast.runtime.backends.config import ExecutionConfig, PoolName
from heatcast.runtime.leases import LeaseLostError
from heatcast.runtime.offline import REPORTING_SWITCHES, switch_off_reporting
from heatcast.runtime.stages import Stage
from heatcast.sphere.geojson import read_shape
from heatcast_pipelines.running import steps
from heatcast_training.job import TrainingJob

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_SPOKEN = "heatcast: "  # marks the lines of a job's log that are meant for people


class _Step(NamedTuple):
    function: Callable[..., Any]
    pool: PoolName
    is_live: bool = False

    @property
    def adapters(self) -> dict[str, TypeAdapter[Any]]:
        """What turns each argument, and the `return` value, into JSON and back."""
        return {key: TypeAdapter(hint) for key, hint in get_type_hints(self.function).items()}


STEPS = {name: _Step(getattr(steps, name), pool) for name, pool in steps.POOLS.items()}


def live_step(pool: PoolName) -> Callable[[Function], Function]:
    """Registers a step that reads what changes from day to day, so that an earlier job's result is never reused."""

    def register(function: Function) -> Function:
        STEPS[function.__name__] = _Step(function, pool, is_live=True)
        return function

    return register


def _shapes(value: Any) -> Iterator[str]:
    """The content of each GeoJSON file that the arguments name. Its path says nothing of an edit."""
    if isinstance(value, dict):
        if isinstance(uri := value.get("geojson"), str):
            yield read_shape(uri).wkb_hex
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _shapes(item)


def _pass_on(line: str) -> None:
    if line.startswith(_SPOKEN):
        progress.say(line.removeprefix(_SPOKEN))
    else:
        progress.note(line)


def _outcome(folder: str) -> dict[str, Any] | None:
    """None unless all that the job made is still there."""
    if not storage.exists(f"{folder}/outcome.json"):
        return None
    outcome: dict[str, Any] = relocation.read_record(f"{folder}/outcome.json")
    return outcome if all(Stage.at(uri).is_complete for uri in outcome["stages"]) else None


def _run_job(execution: ExecutionConfig, step_name: str, job: ClusterJob, folder: str) -> None:
    """A job that gave up waiting for workers leaves the reason, since its log may not be readable."""
    reason_uri = f"{folder}/shortage.json"
    storage.remove(reason_uri)
    progress.say(f"{step_name}: job {job.name} on the {job.pool} pool")
    try:
        backend_for(execution).run(job, _pass_on)
    except JobFailedError as error:
        if storage.exists(reason_uri):
            raise NoNodesError(f"{job.name}: {storage.read_json(reason_uri)}") from error
        raise


def _run_with_fallback(execution: ExecutionConfig, step_name: str, job: ClusterJob, folder: str) -> None:
    if job.pool == "inference" and execution.backend == "kuberay" and execution.cpu_fallback_minutes:
        impatient = execution.model_copy(update={"wait_for_nodes_minutes": execution.cpu_fallback_minutes})
        try:
            return _run_job(impatient, step_name, job, folder)
        except NoNodesError as error:
            progress.say(f"{error} It runs on CPUs instead.")
        job = replace(job, pool="cpu")  # under the same name, so that a retried flow finds it
    return _run_job(execution, step_name, job, folder)


def run_step(
    execution: ExecutionConfig,
    step: Callable[Arguments, Result],
    *args: Arguments.args,
    **kwargs: Arguments.kwargs,
) -> Result:
    if execution.backend == "local":
        return step(*args, **kwargs)
    name = step.__name__
    registered, adapters = STEPS[name], STEPS[name].adapters
    given = inspect.signature(step).bind(*args, **kwargs).arguments
    arguments = {key: adapters[key].dump_python(value, mode="json") for key, value in given.items()}
    request = {"step": name, "version": __version__, "arguments": arguments}
    any_stage_changed = result_versions.raised(*result_versions.RESULT_VERSIONS)
    folder = Stage.keyed("jobs", request, *_shapes(arguments), *any_stage_changed)
    outcome = None if registered.is_live else _outcome(folder.uri)
    if outcome and "result" in outcome:
        progress.say(f"{name}: already done, skipped")
    else:
        job = ClusterJob(
            name=f"heatcast-{name.replace('_', '-')}-{folder.key}",
            pool=registered.pool,
            entrypoint=shlex.join(["python", "-m", "heatcast_pipelines.dispatch", folder.uri]),
            in_process=partial(carry_out, folder.uri),
            environment=REPORTING_SWITCHES | cluster.worker_environment() | execution.environment,
            ranks=next(
                (value.training.workers for value in given.values() if isinstance(value, TrainingJob)), 0
            ),
        )
        # An old outcome stays until the job replaces it: a job that is just ending may have written it.
        relocation.write_record(f"{folder.uri}/request.json", request)
        _run_with_fallback(execution, name, job, folder.uri)
        outcome = relocation.read_record(f"{folder.uri}/outcome.json")
    if "error" in outcome:
        raise UserError(outcome["error"])
    result: Result = adapters["return"].validate_python(outcome["result"])
    return result


def _give_up(reason: str) -> NoReturn:
    print(_SPOKEN + reason, flush=True)
    os._exit(1)


def _give_up_waiting(folder: str, reason: str) -> NoReturn:
    try:
        storage.write_json(f"{folder}/shortage.json", reason)
    finally:
        _give_up(reason)


def carry_out(folder: str) -> None:
    """A user's mistake is a result: running the job again would only repeat it."""
    switch_off_reporting()
    request = relocation.read_record(f"{folder}/request.json")
    stages.visited.clear()
    shortage.watch_for_workers(partial(_give_up_waiting, folder))
    try:
        if request["version"] != __version__ or request["step"] not in STEPS:
            raise UserError(
                f"The cluster runs heatcast {__version__}, but the flow {request['version']}. Use one image for both."
            )
        step = STEPS[request["step"]]
        adapters = step.adapters
        arguments = {key: adapters[key].validate_python(value) for key, value in request["arguments"].items()}
        with progress.copied_to(lambda message: print(_SPOKEN + message, flush=True)):
            result = step.function(**arguments)
        outcome = {"result": adapters["return"].dump_python(result, mode="json")}
    except LeaseLostError as error:  # an ordinary exit would wait for the threads that still train
        _give_up(str(error))
    except UserError as error:
        outcome = {"error": str(error)}
    relocation.write_record(f"{folder}/outcome.json", {**outcome, "stages": sorted(stages.visited)})
