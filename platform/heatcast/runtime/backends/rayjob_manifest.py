"""The RayJob that runs one stage on one pool."""

import json
import math
from importlib.metadata import version
from typing import Any

from heatcast.runtime.backends import ClusterJob
from heatcast.runtime.backends.config import ExecutionConfig, Pool

_KEEP_FINISHED_SECONDS = 60
_IDLE_WORKER_SECONDS = 60
POD_SECURITY = {"runAsNonRoot": True, "runAsUser": 1000, "seccompProfile": {"type": "RuntimeDefault"}}
CONTAINER_SECURITY = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
# Or the cluster autoscaler may evict the pod to empty a node.
STAY_ON_NODE = {"cluster-autoscaler.kubernetes.io/safe-to-evict": "false"}
_LABELS = {"app.kubernetes.io/part-of": "heatcast", "app.kubernetes.io/component": "ray"}


def _template(name: str, pool: Pool, environment: dict[str, str], config: ExecutionConfig) -> dict[str, Any]:
    size = {
        "cpu": str(pool.cpus),
        "memory": f"{pool.memory_gib}Gi",
        **({"nvidia.com/gpu": str(pool.gpus)} if pool.gpus else {}),
    }
    container = {
        "name": name,
        "image": (config.gpu_image if pool.gpus else None) or config.image,
        # Kubernetes would expand $(NAME) in a value.
        "env": [{"name": key, "value": value.replace("$", "$$")} for key, value in environment.items()],
        "envFrom": [{"secretRef": {"name": config.secret}}] if config.secret else [],
        "resources": {"requests": size, "limits": size},
        "securityContext": CONTAINER_SECURITY,
    }
    accelerator = {"cloud.google.com/gke-accelerator": pool.accelerator} if pool.accelerator else {}
    spec = {
        "serviceAccountName": config.service_account,
        "securityContext": POD_SECURITY,
        "nodeSelector": pool.node_selector | accelerator,
        "tolerations": [toleration.model_dump(exclude_none=True) for toleration in pool.tolerations],
        "containers": [container],
    }
    return {"metadata": {"labels": _LABELS, "annotations": STAY_ON_NODE}, "spec": spec}


def _memory(pool: Pool) -> dict[str, str]:
    """Left to itself, a node offers tasks its whole limit, and takes the object store on top."""
    return {"memory": str(pool.task_bytes), "object-store-memory": str(pool.object_store_bytes)}


def rayjob(job: ClusterJob, config: ExecutionConfig) -> dict[str, Any]:
    pool = config.pool(job.pool)
    # A cluster that starts with no workers cannot tell the stage how large it may grow.
    limits = {
        "workers": pool.max_workers,
        "cpus": pool.cpus,
        "gpus": pool.gpus,
        "wait_minutes": config.wait_for_nodes_minutes,
        "task_bytes": pool.task_bytes,
    }
    environment = {**job.environment, "HEATCAST_POOL": json.dumps(limits), "RAY_USAGE_STATS_ENABLED": "0"}
    submitter = _template(
        "submitter", config.head.model_copy(update={"cpus": 1, "memory_gib": 1}), {}, config
    )
    submitter["spec"]["restartPolicy"] = "Never"
    cluster = {
        "rayVersion": version("ray"),
        "authOptions": {"mode": "token"},  # the operator makes one, and gives it to every pod
        "enableInTreeAutoscaling": True,
        "autoscalerOptions": {
            "idleTimeoutSeconds": _IDLE_WORKER_SECONDS,
            "securityContext": CONTAINER_SECURITY,
        },
        "headGroupSpec": {
            "rayStartParams": {"num-cpus": "0", **_memory(config.head)},
            "template": _template("ray-head", config.head, environment, config),
        },
        "workerGroupSpecs": [
            {
                "groupName": job.pool,
                "replicas": pool.min_workers,
                "minReplicas": pool.min_workers,
                "maxReplicas": pool.max_workers,
                "rayStartParams": _memory(pool),
                "template": _template("ray-worker", pool, environment, config),
            }
        ],
    }
    return {
        "apiVersion": "ray.io/v1",
        "kind": "RayJob",
        "metadata": {"name": job.name, "namespace": config.namespace, "labels": _LABELS},
        "spec": {
            "entrypoint": job.entrypoint,
            "shutdownAfterJobFinishes": True,  # even if the flow that made it is gone
            "ttlSecondsAfterFinished": _KEEP_FINISHED_SECONDS,
            "activeDeadlineSeconds": math.ceil(3600 * config.deadline_hours),
            "preRunningDeadlineSeconds": math.ceil(60 * config.wait_for_nodes_minutes),
            "backoffLimit": 0,  # the flow retries, and resumes
            "submitterPodTemplate": submitter,
            "rayClusterSpec": cluster,
        },
    }
