"""Tells Prometheus how the deployments' runs went. The metrics pod runs this as a program.

A flow's pod is gone before it could be scraped, so each scrape asks the Prefect server and the bucket.
"""

import sys
import threading
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import httpx
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector

from heatcast.runtime.settings import Settings
from heatcast_pipelines.operations import backups
from heatcast_pipelines.operations.logins import ask_prefect

SKILL_DROP_EVENT = "heatcast.skill.dropped"
DEPLOYMENT_TAG = "heatcast"
_RECENT = timedelta(hours=26)  # from one daily run to the next, with time to spare


def _runs(deployment: Any, *states: str, **conditions: Any) -> dict[str, Any]:
    """Prefect's filter for a deployment's runs in these states."""
    selection = {"deployment_id": {"any_": [deployment["id"]]}, "state": {"type": {"any_": states}}}
    return {"flow_runs": selection | conditions}


def _last_success(deployment: Any) -> float:
    """Before its first success, a deployment counts from when it was made."""
    latest = ask_prefect(
        "flow_runs/filter", _runs(deployment, "COMPLETED") | {"sort": "END_TIME_DESC", "limit": 1}
    )
    return datetime.fromisoformat(latest[0]["end_time"] if latest else deployment["created"]).timestamp()


def _failures(deployment: Any, since: datetime) -> int:
    query = _runs(deployment, "FAILED", "CRASHED") | {"sort": "EXPECTED_START_TIME_DESC"}
    # A run that crashed before it started has no end time, but its state has a time.
    times = [
        datetime.fromisoformat(run["state"]["timestamp"]) for run in ask_prefect("flow_runs/filter", query)
    ]
    return sum(time > since for time in times)


def _skill_drops(since: datetime) -> int:
    occurred = {"since": since.isoformat(), "until": datetime.now(UTC).isoformat()}
    query = {"filter": {"event": {"name": [SKILL_DROP_EVENT]}, "occurred": occurred}, "limit": 1}
    return int(ask_prefect("events/filter", query)["total"])


class RunMetrics(Collector):
    def collect(self) -> Iterator[GaugeMetricFamily]:
        since = datetime.now(UTC) - _RECENT
        successes = GaugeMetricFamily(
            "heatcast_last_success_timestamp_seconds", "When a run last completed.", labels=["deployment"]
        )
        failures = GaugeMetricFamily(
            "heatcast_failed_runs", "Runs that failed or crashed in the last day.", labels=["deployment"]
        )
        scheduled = GaugeMetricFamily(
            "heatcast_is_scheduled", "Whether it has a schedule that is not paused.", labels=["deployment"]
        )
        for deployment in ask_prefect(
            "deployments/filter", {"deployments": {"tags": {"all_": [DEPLOYMENT_TAG]}}}
        ):
            successes.add_metric([deployment["name"]], _last_success(deployment))
            failures.add_metric([deployment["name"]], _failures(deployment, since))
            is_active = any(schedule["active"] for schedule in deployment["schedules"])
            scheduled.add_metric([deployment["name"]], is_active and not deployment["paused"])
        yield scheduled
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


class ApiMetrics(Collector):
    """Passes on the API's metrics. Those need its token, which Prometheus thus need not hold."""

    def __init__(self, url: str) -> None:
        self._url = url

    def collect(self) -> Iterator[Metric]:
        token = Settings().api_token
        headers = {"Authorization": f"Bearer {token.get_secret_value()}"} if token else {}
        try:
            text = httpx.get(f"{self._url}/metrics", headers=headers, timeout=5).raise_for_status().text
        except httpx.HTTPError:
            text = ""
        yield GaugeMetricFamily("heatcast_api_up", "Whether the API answers.", bool(text))
        yield from (
            family for family in text_string_to_metric_families(text) if family.name.startswith("heatcast_")
        )


def serve(host: str, port: int, api_url: str | None = None) -> None:
    registry = CollectorRegistry()
    registry.register(RunMetrics())
    if api_url:
        registry.register(ApiMetrics(api_url))
    start_http_server(port, host, registry)
    threading.Event().wait()


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]), *sys.argv[3:])
