"""Registers the flows on a Prefect work pool. Doing it again changes nothing."""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Literal

from prefect import get_client
from prefect.client.schemas.actions import DeploymentScheduleCreate, WorkPoolCreate, WorkPoolUpdate
from prefect.client.schemas.schedules import CronSchedule
from prefect.exceptions import ObjectNotFound

from heatcast import __version__
from heatcast.config import Config, fingerprint
from heatcast.errors import UserError
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.backends.pod_template import customised, image_named
from heatcast.runtime.offline import REPORTING_SWITCHES
from heatcast.runtime.settings import without_password
from heatcast_pipelines.flows import automations
from heatcast_pipelines.flows.experiment import batch_inference, finetune, train
from heatcast_pipelines.flows.hindcast import daily_hindcast
from heatcast_pipelines.flows.live import daily_forecast, daily_outlook
from heatcast_pipelines.flows.refit import refit_correction
from heatcast_pipelines.operations.metrics import DEPLOYMENT_TAG

# With how many may run at once.
_FLOWS: tuple[tuple[Any, int], ...] = (
    (train, 2),
    (finetune, 2),
    (batch_inference, 4),
    (daily_hindcast, 1),
    (daily_forecast, 1),
    (daily_outlook, 1),
)
_PASSED_ON = ("HEATCAST_STORAGE", "MLFLOW_TRACKING_URI", "HEATCAST_FEED_ROOT")


class Target(Config):
    experiment: str
    sources: tuple[str, ...] = ()
    overrides: tuple[str, ...] = ()
    schedule: str | None  # of the hindcast
    forecast_schedule: str | None = None
    outlook_schedule: str | None = None
    correction: str | None = None  # to fit again, as its archive grows
    refit_schedule: str | None = None
    pool: str = "heatcast"
    kind: Literal["process", "kubernetes"] = "process"
    image: str | None = None
    namespace: str = "heatcast"
    execution: ExecutionConfig = ExecutionConfig()  # for what it says of every pod


def job_template(target: Target) -> dict[str, Any]:
    """Built here, since Prefect's own command would fetch one from the internet."""
    if target.kind == "process":
        from prefect.workers.process import ProcessWorker

        return ProcessWorker.get_default_base_job_template()
    try:
        from prefect_kubernetes.worker import KubernetesWorker
    except ImportError as error:
        raise UserError(
            "A Kubernetes work pool needs the 'kubernetes' extra: pip install '.[kubernetes]'."
        ) from error
    template: dict[str, Any] = KubernetesWorker.get_default_base_job_template()
    job = template["job_configuration"]["job_manifest"]["spec"]
    job["template"] = _flow_pod(job["template"], target.execution)
    template["variables"]["properties"]["priority_class"] = {"type": "string", "default": ""}
    return template


def _flow_pod(pod: dict[str, Any], execution: ExecutionConfig) -> dict[str, Any]:
    # Kustomize names each ConfigMap by its content, and tells the worker.
    files = os.environ.get("HEATCAST_FILES_CONFIG_MAP", "heatcast-files")
    environment = os.environ.get("HEATCAST_ENVIRONMENT_CONFIG_MAP", "heatcast-environment")
    login = {"secretKeyRef": {"name": "heatcast-secrets", "key": "mlflow-login", "optional": True}}
    pod["spec"] |= {
        "priorityClassName": "{{ priority_class }}",
        "volumes": [{"name": "settings", "configMap": {"name": files}}],
    }
    pod["spec"]["containers"][0] |= {
        "env": [{"name": "MLFLOW_TRACKING_PASSWORD", "valueFrom": login}],  # Prefect adds its own to these
        "envFrom": [{"configMapRef": {"name": environment}}],
        "volumeMounts": [{"name": "settings", "mountPath": "/etc/heatcast", "readOnly": True}],
        # It plans, and then waits for its jobs.
        "resources": {"requests": {"cpu": "100m", "memory": "1536Mi"}, "limits": {"memory": "8Gi"}},
    }
    return customised(pod, "flow", execution)


def _job_variables(target: Target, *, is_daily: bool = False) -> dict[str, Any]:
    environment = REPORTING_SWITCHES | {
        "PREFECT_FLOWS_HEARTBEAT_FREQUENCY": str(automations.HEARTBEAT_SECONDS)
    }
    if target.kind == "kubernetes":
        if not target.image:
            raise UserError("A Kubernetes work pool needs an image: give --image, or set execution.image.")
        daily_priority = target.execution.daily_priority_class if is_daily else None
        return {
            "env": environment | ({"HEATCAST_PRIORITY_CLASS": daily_priority} if daily_priority else {}),
            "priority_class": daily_priority or target.execution.priority_class or "",
            "image": image_named(target.image),
            "namespace": target.namespace,
            "service_account_name": "heatcast-flow",
            "finished_job_ttl": 3600,
        }
    # A value with a password stays in the worker's own environment.
    return {
        "env": environment
        | {
            name: value
            for name in _PASSED_ON
            if (value := os.environ.get(name)) and value == without_password(value)
        }
    }


def _pool(client: Any, target: Target) -> str:
    template = job_template(target)
    # A template that was tuned by hand stays, until heatcast's own changes.
    description = f"heatcast's job template {fingerprint(template)}"
    try:
        pool = client.read_work_pool(target.pool)
    except ObjectNotFound:
        client.create_work_pool(
            WorkPoolCreate(
                name=target.pool, type=target.kind, base_job_template=template, description=description
            )
        )
        return "created"
    if pool.type != target.kind:
        raise UserError(
            f"The work pool '{target.pool}' is of type {pool.type}. Choose another --pool, or that --type."
        )
    if pool.base_job_template and (target.kind == "process" or pool.description == description):
        return "unchanged"
    client.update_work_pool(target.pool, WorkPoolUpdate(base_job_template=template, description=description))
    return "updated"


def _queue(client: Any, name: str, limit: int, pool: str) -> None:
    """A queue's limit is counted in the database.

    A deployment's own limit is a lease, and Prefect ends a run that cannot renew it while the server restarts.
    """
    try:
        client.read_work_queue_by_name(name, pool)
    except ObjectNotFound:
        client.create_work_queue(name, concurrency_limit=limit, work_pool_name=pool)


def _deployment(client: Any, flow: Any, limit: int, target: Target) -> str:
    _queue(client, flow.name, limit, target.pool)
    given = {
        "experiment": target.experiment,
        "sources": list(target.sources),
        "overrides": list(target.overrides),
    }
    cron = {
        daily_hindcast.name: target.schedule,
        daily_forecast.name: target.forecast_schedule,
        daily_outlook.name: target.outlook_schedule,
        refit_correction.name: target.refit_schedule,
    }.get(flow.name)
    if flow is refit_correction:
        given = {"correction": str(target.correction)}
    settings = {
        "description": flow.description,
        "work_pool_name": target.pool,
        "entrypoint": f"{flow.fn.__module__}.{flow.fn.__name__}",
        "parameters": {key: value for key, value in given.items() if value},
        "parameter_openapi_schema": flow.parameters.model_dump_for_openapi(),
        "enforce_parameter_schema": True,
        "work_queue_name": flow.name,
        "concurrency_limit": None,
        "job_variables": _job_variables(target, is_daily=flow.name.startswith("daily-")),
        "tags": [DEPLOYMENT_TAG],
    }
    version, before = f"{__version__}-{fingerprint(settings, cron)}", None
    with suppress(ObjectNotFound):
        before = client.read_deployment_by_name(f"{flow.name}/{flow.name}").version
    if before == version:
        return "unchanged"
    schedules = [DeploymentScheduleCreate(schedule=CronSchedule(cron=cron, timezone="UTC"))] if cron else []
    client.create_deployment(
        client.create_flow(flow), name=flow.name, version=version, schedules=schedules, **settings
    )
    return "updated" if before else "created"


def deploy(target: Target) -> Iterator[str]:
    _job_variables(target)
    schedules = target.schedule, target.forecast_schedule, target.outlook_schedule, target.refit_schedule
    for cron in filter(None, schedules):
        try:
            CronSchedule(cron=cron)
        except ValueError as error:
            raise UserError(
                f"'{cron}' is not a cron schedule. Write five fields, as in '0 6 * * *'."
            ) from error
    with get_client(sync_client=True) as client:
        yield f"work pool {target.pool}: {_pool(client, target)}"
        for flow, limit in (*_FLOWS, *([(refit_correction, 1)] if target.correction else [])):
            yield f"deployment {flow.name}/{flow.name}: {_deployment(client, flow, limit, target)}"
        yield f"crash automation: {automations.ensure(client, automations.marking_crashes(target.kind))}"
        yield f"retry automation: {automations.ensure(client, automations.retrying_crashes())}"
