"""The RayJob that runs one stage on one pool."""

import json
import math
from importlib.metadata import version
from typing import Any

from heatcast.runtime.backends import ClusterJob
from heatcast.runtime.backends.config import ExecutionConfig, Pool
from heatcast.runtime.backends.pod_template import CONTAINER_SECURITY, customised, image_named, own_labels
from heatcast.runtime.settings import Settings

QUEUE_LABEL = "kueue.x-k8s.io/queue-name"
_KEEP_FINISHED_SECONDS = 60
_IDLE_WORKER_SECONDS = 60
# Of the submitter and of the autoscaler, which only wait and poll.
_SMALL = {"requests": {"cpu": "50m", "memory": "256Mi"}, "limits": {"cpu": "1", "memory": "1Gi"}}


def _worker_resources(pool: Pool) -> dict[str, Any]:
    size = {"cpu": str(pool.cpus), "memory": f"{pool.memory_gib}Gi"}
    size |= {"nvidia.com/gpu": str(pool.gpus)} if pool.gpus else {}
    return {"requests": size, "limits": size}


def _head_resources(head: Pool) -> dict[str, Any]:
    """It runs no task. So it sets aside only a part of its size, and fits on the services' node."""
    resources = _worker_resources(head)
    part = {"cpu": f"{250 * head.cpus}m", "memory": f"{512 * head.memory_gib}Mi"}
    return resources | {"requests": resources["requests"] | part}


def _template(
    name: str, pool: Pool, resources: dict[str, Any], environment: dict[str, str], config: ExecutionConfig
) -> dict[str, Any]:
    container = {
        "name": name,
        "image": image_named((config.gpu_image if pool.gpus else None) or config.image),
        # Kubernetes would expand $(NAME) in a value.
        "env": [{"name": key, "value": value.replace("$", "$$")} for key, value in environment.items()],
        "resources": resources,
    }
    accelerator = {"cloud.google.com/gke-accelerator": pool.accelerator} if pool.accelerator else {}
    spec = {
        "serviceAccountName": config.service_account,
        "priorityClassName": Settings().priority_class or config.priority_class or "",
        "nodeSelector": pool.node_selector | accelerator,
        "tolerations": [toleration.model_dump(exclude_none=True) for toleration in pool.tolerations],
        "containers": [container],
    }
    return customised({"spec": spec}, "ray", config)


def _memory(pool: Pool) -> dict[str, str]:
    """Left to itself, a node offers tasks its whole limit, and takes the object store on top."""
    return {"memory": str(pool.task_bytes), "object-store-memory": str(pool.object_store_bytes)}


def is_queued(job: ClusterJob, config: ExecutionConfig) -> bool:
    """Whether Kueue admits this job. Any other can start with whatever workers there are."""
    return bool(config.queue and job.ranks)


def _pool_of(job: ClusterJob, config: ExecutionConfig) -> Pool:
    """Kueue admits only a cluster of fixed size, so a queued job gets just the workers that its ranks fill."""
    pool = config.pool(job.pool)
    if not is_queued(job, config):
        return pool
    workers = min(pool.max_workers, math.ceil(job.ranks / max(1, pool.gpus)))
    return pool.model_copy(update={"min_workers": workers, "max_workers": workers})


def _cluster(job: ClusterJob, config: ExecutionConfig) -> dict[str, Any]:
    pool, head = _pool_of(job, config), config.head
    # A cluster that starts with no workers cannot tell the stage how large it may grow.
    limits = {
        "workers": pool.max_workers,
        "cpus": pool.cpus,
        "gpus": pool.gpus,
        "wait_minutes": config.wait_for_nodes_minutes,
        "task_bytes": pool.task_bytes,
    }
    environment = {
        **job.environment,
        "HEATCAST_POOL": json.dumps(limits),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_AUTH_SKIP_METRICS": "1",  # Prometheus cannot know each cluster's token
    }
    return {
        "rayVersion": version("ray"),
        "authOptions": {"mode": "token"},  # the operator makes one, and gives it to every pod
        "enableInTreeAutoscaling": not is_queued(job, config),
        "autoscalerOptions": {
            "idleTimeoutSeconds": _IDLE_WORKER_SECONDS,
            "resources": _SMALL,
            "securityContext": CONTAINER_SECURITY,
        },
        "headGroupSpec": {
            "rayStartParams": {"num-cpus": "0", **_memory(head)},
            "template": _template("ray-head", head, _head_resources(head), environment, config),
        },
        "workerGroupSpecs": [
            {
                "groupName": job.pool,
                "replicas": pool.min_workers,
                "minReplicas": pool.min_workers,
                "maxReplicas": pool.max_workers,
                "rayStartParams": _memory(pool),
                "template": _template("ray-worker", pool, _worker_resources(pool), environment, config),
            }
        ],
    }


def rayjob(job: ClusterJob, config: ExecutionConfig) -> dict[str, Any]:
    submitter = _template("submitter", config.head, _SMALL, {}, config)
    submitter["spec"]["restartPolicy"] = "Never"
    labels = (
        config.labels | own_labels("ray") | ({QUEUE_LABEL: config.queue} if is_queued(job, config) else {})
    )
    return {
        "apiVersion": "ray.io/v1",
        "kind": "RayJob",
        "metadata": {"name": job.name, "namespace": config.namespace, "labels": labels},
        "spec": {
            "entrypoint": job.entrypoint,
            "shutdownAfterJobFinishes": True,  # even if the flow that made it is gone
            "ttlSecondsAfterFinished": _KEEP_FINISHED_SECONDS,
            "activeDeadlineSeconds": math.ceil(3600 * config.deadline_hours),
            "preRunningDeadlineSeconds": math.ceil(60 * config.wait_for_nodes_minutes),
            "backoffLimit": 0,  # the flow retries, and resumes
            "submitterPodTemplate": submitter,
            "rayClusterSpec": _cluster(job, config),
        },
    }
