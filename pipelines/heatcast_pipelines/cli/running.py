"""Checks a command before any service starts, runs its flow, and prints what came of it."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal, TypeAlias

from heatcast import progress
from heatcast.errors import UserError

if TYPE_CHECKING:
    from heatcast_pipelines.chain.stage import Chain, Outcome

PlanForm: TypeAlias = Literal["table", "json"] | None  # how a dry run prints its plan; None for a real run


@contextmanager
def before_services() -> Iterator[None]:
    from heatcast.runtime.offline import switch_off_reporting

    switch_off_reporting()
    with progress.shown_on(sys.stderr):
        yield


def checked_out(out: str | None, name: str, names: tuple[str, ...] | None = None) -> str:
    from heatcast.runtime import storage
    from heatcast_pipelines.running.publish import RESULT_NAMES, check_out

    folder = storage.absolute(out or f"heatcast-output/{name}")
    check_out(folder, names or RESULT_NAMES)
    return folder


def plan_form(dry_run: bool, as_json: bool) -> PlanForm:
    if as_json and not dry_run:
        raise UserError("--json prints the plan, so it needs --dry-run.")
    if not dry_run:
        return None
    return "json" if as_json else "table"


def is_to_run(chain: "Chain", form: PlanForm) -> bool:
    """A dry run prints the plan instead. A chain that cannot fit is refused."""
    estimate = chain.estimate
    if form:
        print(json.dumps(estimate.as_json(), indent=1) if form == "json" else "\n".join(estimate.as_lines()))
        return False
    estimate.require_fit()
    return True


def run_flow(
    call: Callable[[], "Outcome"],
    *,
    with_prefect: bool = True,
    with_ray: bool = False,
    meanwhile: Callable[[], object] = lambda: None,
) -> None:
    """`call` imports its flow itself, once Prefect is configured."""
    from heatcast.runtime import tracking
    from heatcast_pipelines.running.session import check_services, session, start_services

    check_services()
    with session() as log:
        if with_prefect:
            progress.say(f"Starting the services. Their output goes to {log}")
            start_services(meanwhile, with_ray=with_ray)
        outcome = call()
    for line in outcome.lines:
        print(line)
    for name in sorted(outcome.outputs, key=lambda name: name == "report.html"):
        print(outcome.outputs[name])
    print(f"To open MLflow: {tracking.ui_command()}")
    if outcome.refused:
        sys.exit(1)
