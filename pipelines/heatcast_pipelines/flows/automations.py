"""What the Prefect server does by itself about a run whose process has died."""

from datetime import timedelta
from typing import Any

from prefect.client.schemas.objects import StateType
from prefect.events.actions import ChangeFlowRunState
from prefect.events.schemas.automations import AutomationCore, EventTrigger, Posture

from heatcast_pipelines.operations.metrics import DEPLOYMENT_TAG

HEARTBEAT_SECONDS = 30
RETRIES = 3
_TAGGED = {"prefect.resource.id": f"prefect.tag.{DEPLOYMENT_TAG}", "prefect.resource.role": "tag"}
_ANY_RUN = {"prefect.resource.id": "prefect.flow-run.*"}


def _events(*names: str) -> set[str]:
    return {f"prefect.flow-run.{name}" for name in names}


def marking_crashes(pool_kind: str) -> AutomationCore:
    """Without it, a run whose machine vanished stays Running for ever."""
    # A Kubernetes worker sees a dead pod itself. So there this can wait out a server that moves to another node.
    missed_heartbeats = 30 if pool_kind == "kubernetes" else 3
    trigger = EventTrigger(
        after=_events("heartbeat"),
        expect=_events("heartbeat", "Completed", "Failed", "Cancelled", "Crashed", "AwaitingRetry"),
        match=_ANY_RUN,
        match_related=_TAGGED,
        for_each={"prefect.resource.id"},
        posture=Posture.Proactive,
        threshold=1,
        within=timedelta(seconds=missed_heartbeats * HEARTBEAT_SECONDS),
    )
    return AutomationCore(
        name="heatcast: mark runs without a heartbeat as crashed",
        description=f"After {missed_heartbeats} missed heartbeats.",
        trigger=trigger,
        actions=[ChangeFlowRunState(state=StateType.CRASHED, message="Its heartbeat stopped.")],
    )


def retrying_crashes() -> AutomationCore:
    """Only an attempt that got as far as running is counted, so only such a one is tried again."""
    trigger = EventTrigger(
        after=_events("Running"),
        expect=_events("Crashed"),
        match=_ANY_RUN | {"prefect.run-count": [str(count) for count in range(1, RETRIES + 1)]},
        match_related=_TAGGED,
        for_each={"prefect.resource.id"},
        posture=Posture.Reactive,
        threshold=1,
        within=timedelta(days=30),
    )
    retry = ChangeFlowRunState(
        name="AwaitingRetry", state=StateType.SCHEDULED, message="It crashed. Finished stages are skipped."
    )
    return AutomationCore(
        name="heatcast: retry crashed runs",
        description=f"Up to {RETRIES} times.",
        trigger=trigger,
        actions=[retry],
    )


def ensure(client: Any, automation: AutomationCore) -> str:
    """Create or update an automation, and say which was needed."""
    registered = client.read_automations_by_name(automation.name)
    if not registered:
        client.create_automation(automation)
        return "created"
    if registered[0].description == automation.description:
        return "unchanged"
    client.update_automation(registered[0].id, automation)
    return "updated"
