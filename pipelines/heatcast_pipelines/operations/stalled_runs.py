"""Ends the runs whose pod cannot start. A container beside Prefect's worker runs this as a program.

Prefect leaves such a run pending for ever, where it holds its queue's slot and so blocks every later one.
"""

import logging
import sys
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from kubernetes import client

from heatcast.runtime.backends.kuberay import api_client
from heatcast_pipelines.operations.logins import ask_prefect
from heatcast_pipelines.operations.metrics import DEPLOYMENT_TAG

_POLL_SECONDS = 60
_REQUEST_SECONDS = 30


def _pending_since(limit: datetime) -> list[str]:
    selection = {"state": {"type": {"any_": ["PENDING"]}}, "tags": {"all_": [DEPLOYMENT_TAG]}}
    runs = ask_prefect("flow_runs/filter", {"flow_runs": selection})
    return [run["id"] for run in runs if datetime.fromisoformat(run["state"]["timestamp"]) < limit]


def _causes(pod: Any) -> Iterator[str]:
    for status in pod.status.container_statuses or ():
        if waiting := status.state.waiting:
            yield f"{waiting.reason}: {waiting.message}"
    for condition in pod.status.conditions or ():
        if condition.type == "PodScheduled" and condition.status == "False":
            yield f"{condition.reason}: {condition.message}"


def end_stalled(namespace: str, patience: timedelta) -> list[str]:
    """Delete the Job of each run that has been pending for so long, and mark the run as crashed. Returns the runs."""
    api, stalled = api_client(), _pending_since(datetime.now(UTC) - patience)
    core: Any = client.CoreV1Api(api)
    batch: Any = client.BatchV1Api(api)
    for run_id in stalled:
        of_run = {"label_selector": f"prefect.io/flow-run-id={run_id}", "_request_timeout": _REQUEST_SECONDS}
        causes = [
            cause for pod in core.list_namespaced_pod(namespace, **of_run).items for cause in _causes(pod)
        ]
        message = f"Its pod did not start in {patience.total_seconds() / 60:g} minutes. {' '.join(causes)}"
        for job in batch.list_namespaced_job(namespace, **of_run).items:
            batch.delete_namespaced_job(
                job.metadata.name,
                namespace,
                propagation_policy="Background",
                _request_timeout=_REQUEST_SECONDS,
            )
        ask_prefect(
            f"flow_runs/{run_id}/set_state", {"state": {"type": "CRASHED", "message": message.strip()}}
        )
    return stalled


def watch(namespace: str, patience: timedelta) -> None:
    while True:
        try:
            for run_id in end_stalled(namespace, patience):
                print(f"Ended the run {run_id}, whose pod did not start.", flush=True)
        except Exception:  # either server may be restarting
            logging.exception("Could not look for stalled runs.")
        time.sleep(_POLL_SECONDS)


if __name__ == "__main__":
    watch(sys.argv[1], timedelta(minutes=float(sys.argv[2])))
