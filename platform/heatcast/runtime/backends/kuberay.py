"""Runs a job as a KubeRay RayJob, on a cluster of its own that ends with it."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from kubernetes import client, watch
from kubernetes import config as kubeconfig
from kubernetes.client.exceptions import ApiException
from urllib3.exceptions import HTTPError

from heatcast.errors import UserError
from heatcast.runtime import cancellation
from heatcast.runtime.backends import ClusterJob, JobFailedError, NoNodesError, must_end
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.backends.rayjob_manifest import is_queued, rayjob
from heatcast.runtime.backends.retrying import patiently

T = TypeVar("T")

# (API group, resource, verb): every call that this back end makes. The Role in infra/ grants just these.
PERMISSIONS = {
    *(("ray.io", "rayjobs", verb) for verb in ("create", "get", "watch", "delete")),
    ("", "pods", "list"),
    ("", "pods/log", "get"),
}
_FINAL = ("Complete", "Failed", "ValidationFailed")
_REQUEST_SECONDS = 30


def api_client() -> Any:
    """From the pod's service account, or else from the kubeconfig."""
    settings = client.Configuration()
    try:
        if "KUBERNETES_SERVICE_HOST" in os.environ and "KUBECONFIG" not in os.environ:
            kubeconfig.load_incluster_config(settings)
        else:
            kubeconfig.load_kube_config(os.environ.get("KUBECONFIG"), client_configuration=settings)
    except kubeconfig.ConfigException as error:
        raise UserError(
            f"No Kubernetes cluster is set up ({error}) Set KUBECONFIG, or choose another execution.backend."
        ) from error
    settings.retries = 0  # they are counted here
    return client.ApiClient(settings)


def _delay_after(error: Exception) -> float | None:
    if isinstance(error, ApiException):
        asked = str((error.headers or {}).get("Retry-After", ""))
        return (
            (float(asked) if asked.isdigit() else 0.0)
            if error.status in (0, 429) or error.status >= 500
            else None
        )
    return 0.0 if isinstance(error, HTTPError | OSError) else None


def _state(resource: Any) -> str:
    return str(resource.get("status", {}).get("jobDeploymentStatus") or "New")


class KubeRayBackend:
    def __init__(self, config: ExecutionConfig) -> None:
        api = api_client()
        self.config, self._jobs = config, client.CustomObjectsApi(api)
        self._core: Any = client.CoreV1Api(api)
        self._where = "ray.io", "v1", config.namespace, "rayjobs"

    def _call(
        self,
        method: Callable[..., T],
        *args: Any,
        unless: int | None = None,
        cleanup: bool = False,
        **options: Any,
    ) -> T | None:
        """None for the one status that is an answer rather than an error."""
        try:
            return patiently(
                partial(method, *args, _request_timeout=_REQUEST_SECONDS, **options),
                _delay_after,
                self.config,
                cleanup=cleanup,
            )
        except ApiException as error:
            if error.status == unless:
                return None
            advice = {
                401: "Log in to the cluster again.",
                403: "Apply the Role in infra/.",
                404: "Install KubeRay and the namespace.",
            }
            raise UserError(
                f"Kubernetes refused a request ({error.status} {error.reason}: {str(error.body)[:500]}). "
                f"{advice.get(error.status, 'Check the execution settings.')} `heatcast doctor` checks the set-up."
            ) from error

    def _get(self, name: str) -> Any:
        return self._call(self._jobs.get_namespaced_custom_object, *self._where, name, unless=404)

    def _delete(self, name: str, *, cleanup: bool = False) -> None:
        self._call(
            self._jobs.delete_namespaced_custom_object,
            *self._where,
            name,
            unless=404,
            cleanup=cleanup,
            propagation_policy="Background",
        )

    def _start(self, job: ClusterJob, log: Callable[[str], None]) -> None:
        manifest, deadline = rayjob(job, self.config), time.monotonic() + 60 * self.config.retry_minutes
        while (
            self._call(
                self._jobs.create_namespaced_custom_object,
                *self._where,
                manifest,
                field_validation="Strict",
                unless=409,
            )
            is None
        ):
            resource = self._get(job.name)
            if resource and not resource["metadata"].get("deletionTimestamp"):
                if _state(resource) not in _FINAL:
                    log(f"Attached to the running RayJob {job.name}.")
                    return
                self._delete(job.name)  # it left no result, or this would not have been asked for
            if time.monotonic() > deadline:
                raise JobFailedError(
                    f"An earlier RayJob {job.name} does not go away. Check the KubeRay operator."
                )
            cancellation.pause(self.config.poll_seconds)

    def _tear_down(self, name: str, log: Callable[[str], None]) -> None:
        try:
            self._delete(name, cleanup=True)
        except (JobFailedError, UserError) as error:
            log(
                f"Could not delete the RayJob {name}; its cluster ends when it finishes or at its deadline. {error}"
            )

    def run(self, job: ClusterJob, log: Callable[[str], None]) -> None:
        try:
            self._start(job, log)
            status = self._follow(job, log)
        except BaseException as error:
            if must_end(job, error, log):
                self._tear_down(job.name, log)
            raise
        self._tear_down(job.name, log)
        # A job that was stopped is Complete too.
        if (status["jobDeploymentStatus"], status.get("jobStatus")) != ("Complete", "SUCCEEDED"):
            parts = (status.get(key) for key in ("jobDeploymentStatus", "jobStatus", "reason", "message"))
            kind = NoNodesError if status.get("reason") == "PreRunningDeadlineExceeded" else JobFailedError
            raise kind(f"The RayJob {job.name} did not succeed: {', '.join(part for part in parts if part)}")

    def _follow(self, job: ClusterJob, log: Callable[[str], None]) -> dict[str, Any]:
        name, state, shown = job.name, "", dict[str, int]()
        waiting_since = running_at = time.monotonic()
        while True:
            if (resource := self._get(name)) is None:
                raise JobFailedError(f"The RayJob {name} was deleted while it ran.")
            if _state(resource) != state:
                log(f"RayJob {name}: {(state := _state(resource))}")
            if state in ("Running", *_FINAL):
                self._show_logs(name, shown, log, ended=state in _FINAL)
            if state in _FINAL:
                return dict(resource["status"])
            if state == "Running":
                waiting_since = running_at = time.monotonic()
            elif state == "Suspended" and is_queued(
                job, self.config
            ):  # it holds nothing, so it may wait long
                waiting_since = time.monotonic()
                if waiting_since - running_at > 3600 * self.config.deadline_hours:
                    raise NoNodesError(
                        f"The queue {self.config.queue} did not admit the RayJob {name} within "
                        "execution.deadline_hours. `kubectl describe workloads` says why."
                    )
            elif time.monotonic() - waiting_since > 60 * self.config.wait_for_nodes_minutes:
                raise NoNodesError(
                    f"The RayJob {name} got no nodes in {self.config.wait_for_nodes_minutes:g} minutes, "
                    f"and is still {state}. "
                    "Check the pool's selectors and tolerations, the image and the quota."
                )
            self._await_change(resource)

    def _await_change(self, resource: Any) -> None:
        """The watch only saves time: the state is always read afresh, so a broken one loses nothing."""
        began, metadata = time.monotonic(), resource["metadata"]
        options = {
            "field_selector": f"metadata.name={metadata['name']}",
            "resource_version": metadata["resourceVersion"],
        }
        with suppress(ApiException, HTTPError, OSError, ValueError, KeyError):
            seconds = max(1, round(self.config.poll_seconds))
            events = watch.Watch().stream(
                self._jobs.list_namespaced_custom_object,
                *self._where,
                timeout_seconds=seconds,
                _request_timeout=seconds + 5,
                **options,
            )
            if next(events, None):
                began -= self.config.poll_seconds
            events.close()
        cancellation.pause(max(0.0, began + self.config.poll_seconds - time.monotonic()))

    def _show_logs(
        self, name: str, shown: dict[str, int], log: Callable[[str], None], *, ended: bool
    ) -> None:
        """The submitter's pod prints the job's output. A log that cannot be read now is no reason to fail."""
        options = {"_request_timeout": _REQUEST_SECONDS}
        with suppress(ApiException, HTTPError, OSError):
            for pod in self._core.list_namespaced_pod(
                self.config.namespace, label_selector=f"job-name={name}", **options
            ).items:
                response = self._core.read_namespaced_pod_log(
                    pod.metadata.name, self.config.namespace, _preload_content=False, **options
                )
                if response.status != 200:
                    continue
                lines = response.data.decode(errors="replace").splitlines(keepends=True)
                whole = [line.rstrip("\r\n") for line in lines if ended or line.endswith("\n")]
                already = shown.get(pod.metadata.name, 0)
                for line in whole[already if already <= len(whole) else 0 :]:  # a shorter log was rotated
                    log(line)
                shown[pod.metadata.name] = len(whole)
