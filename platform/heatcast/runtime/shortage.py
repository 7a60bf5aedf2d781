"""Notices a job that has waited too long for its workers. Ray itself would wait for ever, and hold those it has."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from heatcast.runtime.settings import Settings

_groups: list[tuple[int, Mapping[str, float]]] = []


@contextmanager
def needing_together(ranks: int, resources: Mapping[str, float]) -> Iterator[None]:
    """Within this, nothing runs unless the cluster has room for so many processes with these resources."""
    _groups.append((ranks, resources))
    try:
        yield
    finally:
        _groups.remove((ranks, resources))


def _places(ray: Any, resources: Mapping[str, float]) -> int:
    offers = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return sum(
        min(int(offer.get(name, 0) / amount) for name, amount in resources.items()) for offer in offers
    )


def _has_demand(ray: Any) -> bool:
    try:
        from ray.autoscaler.v2.sdk import get_cluster_status

        demands = get_cluster_status(ray.get_runtime_context().gcs_address).resource_demands
        kinds = (
            demands.ray_task_actor_demand,
            demands.placement_group_demand,
            demands.cluster_constraint_demand,
        )
    except (ImportError, AttributeError):  # Ray's inner names. Without them, the job's deadline ends the wait
        return False
    return any(demand.bundles_by_count for kind in kinds for demand in kind)


def _lack(ray: Any) -> str | None:
    """What the job got, if it cannot work with that. A driver may work alone for long."""
    for ranks, resources in list(_groups):
        if 0 < (places := _places(ray, resources)) < ranks:
            return f"only {places} of its {ranks} workers"
    has_worker = bool(ray.cluster_resources().get("CPU"))
    return None if has_worker or not (_groups or _has_demand(ray)) else "no worker"


def _connected_ray() -> Any:
    ray = sys.modules.get("ray")
    return ray if ray and hasattr(ray, "is_initialized") and ray.is_initialized() else None


def _watch(limit_seconds: float, give_up: Callable[[str], None]) -> None:
    waiting_since, gauge, lack = time.monotonic(), None, None
    while not lack or time.monotonic() - waiting_since < limit_seconds:
        time.sleep(min(5.0, limit_seconds / 4))
        ray = _connected_ray()
        if not (lack := ray and _lack(ray)):
            waiting_since = time.monotonic()
        if ray:
            from ray.util.metrics import Gauge

            gauge = gauge or Gauge(
                "heatcast_waiting_for_workers_seconds", "How long the job has lacked workers."
            )
            gauge.set(time.monotonic() - waiting_since)
    give_up(
        f"The job got {lack} in {limit_seconds / 60:g} minutes. Check the pool's selectors and the quota."
    )


def watch_for_workers(give_up: Callable[[str], None]) -> None:
    """In a RayJob the head runs at once, so Kubernetes's own deadline for starting says nothing of the workers."""
    if pool := Settings().pool:
        threading.Thread(target=_watch, args=(60 * pool.wait_minutes, give_up), daemon=True).start()
