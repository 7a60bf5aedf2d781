"""Runs a step on the configured back end: `run_step` on the flow's side, and `carry_out` on the job's."""

import inspect
import os
import shlex
from collections.abc import Callable
from functools import cache
from typing import Any, ParamSpec, TypeVar, get_type_hints

from pydantic import TypeAdapter

from heatcast import __version__, progress
from heatcast.errors import UserError
from heatcast.runtime import cluster, stages, storage
from heatcast.runtime.backends import Job, backend_for
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.offline import REPORTING_SWITCHES, switch_off_reporting
from heatcast.runtime.stages import Stage
from heatcast_pipelines.running import steps

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SPOKEN = "heatcast: "  # marks the lines of a job's log that are meant for people


@cache
def _adapters(name: str) -> dict[str, TypeAdapter[Any]]:
    return {key: TypeAdapter(hint) for key, hint in get_type_hints(getattr(steps, name)).items()}


def _pass_on(line: str) -> None:
    if line.startswith(_SPOKEN):
        progress.say(line.removeprefix(_SPOKEN))
    else:
        progress.note(line)


def _outcome(folder: str) -> dict[str, Any] | None:
    """None unless all that the job made is still there."""
    if not storage.exists(f"{folder}/outcome.json"):
        return None
    outcome: dict[str, Any] = storage.read_json(f"{folder}/outcome.json")
    return outcome if all(Stage.at(uri).is_complete for uri in outcome["stages"]) else None


def run_step(
    execution: ExecutionConfig,
    step: Callable[Arguments, Result],
    *args: Arguments.args,
    **kwargs: Arguments.kwargs,
) -> Result:
    name, adapters = step.__name__, _adapters(step.__name__)
    given = inspect.signature(step).bind(*args, **kwargs).arguments
    request = {
        "step": name,
        "version": __version__,
        "arguments": {key: adapters[key].dump_python(value, mode="json") for key, value in given.items()},
    }
    folder, results = Stage.keyed("jobs", request), list[Result]()
    job = Job(
        name=f"heatcast-{name.replace('_', '-')}-{folder.key}",
        pool=steps.POOLS[name],
        entrypoint=shlex.join(["python", "-m", "heatcast_pipelines.dispatch", folder.uri]),
        in_process=lambda: results.append(step(*args, **kwargs)),
        environment=REPORTING_SWITCHES | cluster.worker_environment() | execution.environment,
    )
    if execution.backend == "local":
        backend_for(execution).run(job, _pass_on)
        return results[0]
    if (outcome := _outcome(folder.uri)) and "result" in outcome:
        progress.say(f"{name}: already done, skipped")
    else:
        storage.remove(f"{folder.uri}/outcome.json")
        storage.write_json(f"{folder.uri}/request.json", request)
        progress.say(f"{name}: job {job.name} on the {job.pool} pool")
        backend_for(execution).run(job, _pass_on)
        outcome = storage.read_json(f"{folder.uri}/outcome.json")
    if "error" in outcome:
        raise UserError(outcome["error"])
    result: Result = adapters["return"].validate_python(outcome["result"])
    return result


def _give_up(reason: str) -> None:
    print(_SPOKEN + reason, flush=True)
    os._exit(1)


def carry_out(folder: str) -> None:
    """A user's mistake is a result: running the job again would only repeat it."""
    switch_off_reporting()
    request = storage.read_json(f"{folder}/request.json")
    cluster.watch_for_workers(_give_up)
    try:
        if request["version"] != __version__ or request["step"] not in steps.POOLS:
            raise UserError(
                f"The cluster runs heatcast {__version__}, but the flow {request['version']}. Use one image for both."
            )
        adapters = _adapters(request["step"])
        arguments = {key: adapters[key].validate_python(value) for key, value in request["arguments"].items()}
        with progress.copied_to(lambda message: print(_SPOKEN + message, flush=True)):
            outcome = {
                "result": adapters["return"].dump_python(
                    getattr(steps, request["step"])(**arguments), mode="json"
                )
            }
    except UserError as error:
        outcome = {"error": str(error)}
    storage.write_json(f"{folder}/outcome.json", {**outcome, "stages": sorted(stages.visited)})
