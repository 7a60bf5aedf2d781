"""Checks each service, permission and version that a run needs, and says how to fix what is wrong."""

import os
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from http import HTTPStatus
from importlib.metadata import version
from typing import Any, NamedTuple

import httpx

from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.backends.pod_template import image_named
from heatcast.runtime.offline import outside_ray_address
from heatcast.runtime.settings import Settings, without_password
from heatcast_pipelines.operations import logins

_TIMEOUT_SECONDS = 10


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str
    is_known: bool = True

    @property
    def verdict(self) -> str:
        return "?" if not self.is_known else "ok" if self.passed else "FAIL"


class _NotAllowedError(Exception):
    """This identity may not look, which says nothing of what is there."""


def first_line(error: Exception) -> str:
    return str(error).strip().splitlines()[0][:300] if str(error).strip() else type(error).__name__


def _checked(name: str, check: Callable[[], str], fix: str) -> Check:
    try:
        return Check(name, True, without_password(check()))
    except _NotAllowedError as error:
        return Check(name, True, f"not checked: {error}", is_known=False)
    except Exception as error:  # whatever a client raises is the finding
        return Check(name, False, without_password(f"{first_line(error).rstrip('.')}. Fix: {fix}"))


def _storage(root: str) -> str:
    probe = f"{root}/doctor-{uuid.uuid4().hex}"
    storage.write_bytes(probe, b"probe")
    try:
        if storage.read_bytes(probe) != b"probe" or probe.rsplit("/", 1)[1] not in storage.names_in(root):
            raise OSError("what was written cannot be read back or listed")
    finally:
        storage.remove(probe)
    return f"can write, read, list and delete under {root}"


def _matching(package: str, theirs: str, parts: int) -> str:
    ours = version(package)
    if theirs.split(".")[:parts] != ours.split(".")[:parts]:
        raise UserError(f"the server runs {package} {theirs}, and this machine {ours}")
    return f"version {theirs}"


def _get(server: str, path: str, headers: dict[str, str]) -> httpx.Response:
    return httpx.get(server.rstrip("/") + path, timeout=_TIMEOUT_SECONDS, headers=headers).raise_for_status()


def _mlflow() -> str:
    uri = Settings().tracking_uri
    if not uri.startswith("http"):
        return f"{uri}, with no server"
    headers = logins.mlflow_headers()
    _get(uri, "/api/2.0/mlflow/experiments/search?max_results=1", headers)  # the version needs no log-in
    theirs = _get(uri, "/version", headers).text.strip()
    return f"{uri}, {_matching('mlflow', theirs, 1)}"


def _prefect() -> str:
    if not (url := os.environ.get("PREFECT_API_URL")):
        return "a temporary server for each command"
    theirs = _get(url, "/admin/version", logins.prefect_headers()).json()
    return f"{url}, {_matching('prefect', theirs, 2)}"


def _workers(pool: str) -> str:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        online = [
            worker.name
            for worker in client.read_workers_for_work_pool(pool)
            if worker.status.value == "ONLINE"
        ]
    if not online:
        raise UserError(f"no worker polls the pool '{pool}'")
    return f"{len(online)} online in the pool '{pool}'"


def _ray_jobs(address: str) -> str:
    theirs = _get(address, "/api/version", logins.ray_headers()).json()["ray_version"]
    return f"{address}, {_matching('ray', theirs, 3)}"


def _local_ray() -> str:
    from heatcast.runtime import gpus

    if address := outside_ray_address():
        from heatcast.runtime import cluster

        return "{}, with {} CPUs and {} GPUs".format(address, *cluster.capacity())
    unused = f", since {obstacle}" if (obstacle := gpus.obstacle()) else ""
    return f"on this machine, with {os.cpu_count()} CPUs and {gpus.usable_count()} GPUs{unused}"


def _shared(root: str) -> str:
    if not storage.is_remote(root):
        raise UserError(f"{root} is local, so the cluster cannot reach it")
    return root


def _named_objects(config: ExecutionConfig) -> Iterator[tuple[str, str, str]]:
    """The kind, the name and the API's folder of each object that a job's pods need."""
    namespace = f"namespaces/{config.namespace}"
    yield "Service account", config.service_account, f"/api/v1/{namespace}/serviceaccounts"
    for secret in filter(None, (config.secret, *config.pull_secrets)):
        yield "Secret", secret, f"/api/v1/{namespace}/secrets"
    for priority in filter(None, (config.priority_class, config.daily_priority_class)):
        yield "Priority class", priority, "/apis/scheduling.k8s.io/v1/priorityclasses"
    for volume in config.volumes:
        if claim := volume.source.get("persistentVolumeClaim", {}).get("claimName"):
            yield "Volume claim", claim, f"/api/v1/{namespace}/persistentvolumeclaims"
    if config.queue:
        yield "Queue", config.queue, f"/apis/kueue.x-k8s.io/v1beta2/{namespace}/localqueues"


def _exists(folder: str, name: str) -> str:
    from kubernetes.client.exceptions import ApiException
    from kubernetes.dynamic import DynamicClient

    from heatcast.runtime.backends.kuberay import api_client

    try:
        client = DynamicClient(api_client(), discoverer=lambda *_: None)
        client.request("get", f"{folder}/{name}", serialize=False, _request_timeout=_TIMEOUT_SECONDS)
    except ApiException as error:
        if error.status == HTTPStatus.FORBIDDEN:
            raise _NotAllowedError(
                f"this identity may not read '{name}'. Run doctor as an administrator."
            ) from error
        if error.status == HTTPStatus.NOT_FOUND:
            raise UserError(f"'{name}' does not exist") from error
        raise
    return f"'{name}' exists"


def _kubernetes(config: ExecutionConfig) -> Iterator[Check]:
    from kubernetes import client

    from heatcast.runtime.backends.kuberay import PERMISSIONS, api_client

    def crds() -> str:
        listed: Any = client.CustomObjectsApi(api_client()).get_api_resources(
            "ray.io", "v1", _request_timeout=_TIMEOUT_SECONDS
        )
        if lacking := {"rayjobs", "rayclusters"} - {resource.name for resource in listed.resources}:
            raise UserError(f"the cluster lacks {', '.join(sorted(lacking))}")
        return "ray.io/v1 is served"

    def allowed(group: str, resource: str, verb: str) -> bool:
        name, _, subresource = resource.partition("/")
        attributes = {
            "namespace": config.namespace,
            "group": group,
            "resource": name,
            "subresource": subresource,
            "verb": verb,
        }
        review: Any = {
            "apiVersion": "authorization.k8s.io/v1",
            "kind": "SelfSubjectAccessReview",
            "spec": {"resourceAttributes": attributes},
        }
        api: Any = client.AuthorizationV1Api(api_client())
        return bool(
            api.create_self_subject_access_review(review, _request_timeout=_TIMEOUT_SECONDS).status.allowed
        )

    def permissions() -> str:
        if denied := [
            f"{verb} {resource}"
            for group, resource, verb in sorted(PERMISSIONS)
            if not allowed(group, resource, verb)
        ]:
            raise UserError(f"not allowed to {', '.join(denied)}")
        return f"all {len(PERMISSIONS)} granted in the namespace {config.namespace}"

    yield _checked("KubeRay", crds, "set KUBECONFIG, and install the KubeRay 1.7 operator with its CRDs.")
    yield _checked(
        "Permissions",
        permissions,
        "apply an overlay from infra/, and run as the service account heatcast-flow.",
    )
    yield _checked("Image", lambda: str(image_named(config.image)), "see docs/operations.md.")
    for kind, name, folder in _named_objects(config):
        yield _checked(kind, partial(_exists, folder, name), "create it, or correct the execution settings.")


def checks(config: ExecutionConfig, pool: str) -> Iterator[Check]:
    settings = Settings()
    yield _checked(
        "Home", lambda: _storage(str(settings.home)), "set HEATCAST_HOME to a folder that you can write to."
    )
    yield _checked(
        "Storage",
        lambda: _storage(settings.storage_root),
        "create the bucket, and grant this identity roles/storage.objectUser on it.",
    )
    yield _checked(
        "MLflow",
        _mlflow,
        "start the server at MLFLOW_TRACKING_URI, with the same major version, "
        "and set MLFLOW_TRACKING_USERNAME and _PASSWORD.",
    )
    yield (
        prefect := _checked(
            "Prefect",
            _prefect,
            "start the server at PREFECT_API_URL, with the same minor version, and set PREFECT_API_AUTH_STRING.",
        )
    )
    if prefect.passed and os.environ.get("PREFECT_API_URL"):
        yield _checked(
            "Workers",
            lambda: _workers(pool),
            f"run `heatcast deploy`, then `prefect worker start --pool {pool}`.",
        )
    if config.backend == "local":
        yield _checked(
            "Ray", _local_ray, "start the cluster at RAY_ADDRESS with the same Ray and Python, or unset it."
        )
        return
    yield _checked(
        "Shared storage",
        lambda: _shared(settings.storage_root),
        "set HEATCAST_STORAGE to a gs:// or s3:// prefix.",
    )
    if config.backend == "ray-jobs":
        yield _checked(
            "Ray",
            lambda: _ray_jobs(config.address),
            "start a head of the same Ray version, with its dashboard at execution.address.",
        )
    else:
        yield from _kubernetes(config)
