"""Tells Prometheus how the deployments' runs went. The metrics pod runs this as a program.

A flow's pod is gone before it could be scraped, so each scrape asks the Prefect server and the bucket.
"""

import os
import sys
import threading
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import httpx
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from heatcast_pipelines.operations import backups
from heatcast_pipelines.operations.logins import prefect_headers

SKILL_DROP_EVENT = "heatcast.skill.dropped"
DEPLOYMENT_TAG = "heatcast"
_RECENT = timedelta(hours=26)  # from one daily run to the next, with time to spare


def _ask(path: str, query: dict[str, Any]) -> Any:
    url = f"{os.environ['PREFECT_API_URL'].rstrip('/')}/{path}"
    return httpx.post(url, json=query, headers=prefect_headers(), timeout=20).raise_for_status().json()


def _runs(deployment: Any, *states: str, **conditions: Any) -> dict[str, Any]:
    """Prefect's filter for a deployment's runs in these states."""
    selection = {"deployment_id": {"any_": [deployment["id"]]}, "state": {"type": {"any_": states}}}
    return {"flow_runs": selection | conditions}


def _last_success(deployment: Any) -> float:
    """Before its first success, a deployment counts from when it was made."""
    latest = _ask("flow_runs/filter", _runs(deployment, "COMPLETED") | {"sort": "END_TIME_DESC", "limit": 1})
    return datetime.fromisoformat(latest[0]["end_time"] if latest else deployment["created"]).timestamp()


def _failures(deployment: Any, since: datetime) -> int:
    query = _runs(deployment, "FAILED", "CRASHED") | {"sort": "EXPECTED_START_TIME_DESC"}
    # A run that crashed before it started has no end time, but its state has a time.
    times = [datetime.fromisoformat(run["state"]["timestamp"]) for run in _ask("flow_runs/filter", query)]
    return sum(time > since for time in times)


def _skill_drops(since: datetime) -> int:
    occurred = {"since": since.isoformat(), "until": datetime.now(UTC).isoformat()}
    query = {"filter": {"event": {"name": [SKILL_DROP_EVENT]}, "occurred": occurred}, "limit": 1}
    return int(_ask("events/filter", query)["total"])


class RunMetrics(Collector):
    def collect(self) -> Iterator[GaugeMetricFamily]:
        since = datetime.now(UTC) - _RECENT
        successes = GaugeMetricFamily(
            "heatcast_last_success_timestamp_seconds", "When a run last completed.", labels=["deployment"]
        )
        failures = GaugeMetricFamily(
            "heatcast_failed_runs", "Runs that failed or crashed in the last day.", labels=["deployment"]
        )
        for deployment in _ask("deployments/filter", {"deployments": {"tags": {"all_": [DEPLOYMENT_TAG]}}}):
            successes.add_metric([deployment["name"]], _last_success(deployment))
            failures.add_metric([deployment["name"]], _failures(deployment, since))
        yield successes
        yield failures
        yield GaugeMetricFamily(
            "heatcast_skill_drops", "Drops of skill in the last day.", _skill_drops(since)
        )
        backup = backups.newest()
        backed_up = backups.time_of(backup).timestamp() if backup else 0
        yield GaugeMetricFamily(
            "heatcast_last_backup_timestamp_seconds", "The newest backup's time.", backed_up
        )


def serve(host: str, port: int) -> None:
    registry = CollectorRegistry()
    registry.register(RunMetrics())
    start_http_server(port, host, registry)
    threading.Event().wait()


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]))
