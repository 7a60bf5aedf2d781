"""A stand-in for KubeRay's operator. It makes the pods of RayJobs and RayServices, which Ray's autoscaler sizes."""

import secrets
import shlex
from contextlib import suppress
from copy import deepcopy

import httpx
import yaml

from stack import free_port

# What the operator lets a head's account do, for its autoscaler.
_AUTOSCALER_RULES = [
    {"apiGroups": [""], "resources": ["pods"], "verbs": ["get", "list", "watch", "patch"]},
    {"apiGroups": ["ray.io"], "resources": ["rayclusters"], "verbs": ["get", "patch"]},
]


def _owned_by(resource, **metadata):
    owner = {key: resource[key] for key in ("apiVersion", "kind")}
    return metadata | {
        "ownerReferences": [owner | {key: resource["metadata"][key] for key in ("name", "uid")}]
    }


def _field(name, path):
    return {"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}}


def is_ready(pod):
    return any(
        (condition["type"], condition["status"]) == ("Ready", "True")
        for condition in pod["status"].get("conditions", ())
    )


class RayCluster:
    """All pods share one set of ports here, so each cluster is given its own."""

    def __init__(self, plane, owner, spec):
        self.plane, self.name = plane, f"{owner['metadata']['name']}-{secrets.token_hex(2)}"
        self.token, self.port, self.dashboard_port = secrets.token_hex(16), free_port(), free_port()
        self.metrics_port, self.head_address = free_port(), None
        self.sizes = [spec["workerGroupSpecs"][0]["replicas"]]  # each number of workers that was asked for
        spec["workerGroupSpecs"][0].setdefault("scaleStrategy", {})  # which the autoscaler replaces
        kind = {"apiVersion": "ray.io/v1", "kind": "RayCluster"}
        self.resource = plane.create(
            "rayclusters", kind | {"metadata": _owned_by(owner, name=self.name), "spec": spec}
        )
        self._asks_for_token = spec.get("authOptions", {}).get("mode") == "token"
        head = self._ray_pod(spec["headGroupSpec"], "head", "headgroup", self._head_options())
        if spec["enableInTreeAutoscaling"]:
            self._add_autoscaler(head["spec"], spec["autoscalerOptions"])
        self.head = plane.create("pods", head)["metadata"]["name"]

    @property
    def url(self):
        return f"http://{self.head_address}:{self.dashboard_port}"

    def environment(self):
        values = {"RAY_enable_autoscaler_v2": "true", "RAY_CLUSTER_NAME": self.name}
        values |= {"DASHBOARD_METRIC_PORT": str(free_port()), "AUTOSCALER_METRIC_PORT": str(free_port())}
        values |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": self.token} if self._asks_for_token else {}
        listed = [{"name": name, "value": value} for name, value in values.items()]
        return [*listed, _field("POD_IP", "status.podIP"), _field("RAY_CLOUD_INSTANCE_ID", "metadata.name")]

    def _head_options(self):
        ports = f"--port={self.port} --dashboard-port={self.dashboard_port} --metrics-export-port={self.metrics_port}"
        return f"--head --no-monitor --dashboard-host=0.0.0.0 --ray-client-server-port={free_port()} {ports}"

    def _ray_pod(self, group, kind, group_name, options):
        pod = deepcopy(group["template"])
        container = pod["spec"]["containers"][0]
        ports = {"dashboard-agent-listen-port": free_port(), "min-worker-port": 0, "max-worker-port": 0}
        given = {"num-cpus": container["resources"]["limits"]["cpu"], **ports, **group["rayStartParams"]}
        flags = shlex.join(f"--{key}={value}" for key, value in given.items())
        # KubeRay adds --block. With that, Ray Client's server ends a head that is slow to start on a busy machine.
        start = f"ray start {options} --node-ip-address=$POD_IP {flags}"
        container["command"] = [
            "sh",
            "-ec",
            f"trap exit TERM; {start}; touch /tmp/started; sleep infinity & wait",
        ]
        container["readinessProbe"] = {"exec": {"command": ["test", "-e", "/tmp/started"]}}
        container["env"] += [*self.environment(), {"name": "RAY_NODE_TYPE_NAME", "value": group_name}]
        labels = {"ray.io/cluster": self.name, "ray.io/node-type": kind, "ray.io/group": group_name}
        pod["metadata"]["labels"] |= labels
        pod["metadata"] |= _owned_by(self.resource, generateName=f"{self.name[-40:].lstrip('-')}-{kind}-")
        pod["spec"]["terminationGracePeriodSeconds"] = 3
        return pod

    def _add_autoscaler(self, pod_spec, options):
        account, metadata = pod_spec["serviceAccountName"], _owned_by(self.resource, name=self.name)
        self.plane.create("roles", {"metadata": metadata, "rules": _AUTOSCALER_RULES})
        binding = {
            "roleRef": {"kind": "Role", "name": self.name},
            "subjects": [{"kind": "ServiceAccount", "name": account}],
        }
        self.plane.create("rolebindings", {"metadata": metadata, **binding})
        run = f"ray kuberay-autoscaler --cluster-name {self.name} --cluster-namespace heatcast"
        script = f"until test -e /tmp/started; do sleep 1; done; exec {run} --gcs-address $POD_IP:{self.port}"
        pod_spec["containers"].append(
            {
                "name": "autoscaler",
                "image": pod_spec["containers"][0]["image"],
                "command": ["sh", "-c", script],
                "env": [*self.environment(), _field("RAY_HEAD_POD_NAME", "metadata.name")],
                **{key: options[key] for key in ("resources", "securityContext")},
            }
        )

    def reconcile(self):
        """Returns whether the head is ready."""
        head, resource = self.plane.get("pods", self.head), self.plane.get("rayclusters", self.name)
        if not (head and resource and is_ready(head)):
            return False
        self.head_address, (group,) = head["status"]["podIP"], resource["spec"]["workerGroupSpecs"]
        if group["replicas"] != self.sizes[-1]:
            self.sizes.append(group["replicas"])
        for name in group.get("scaleStrategy", {}).get("workersToDelete", ()):
            self.plane.delete("pods", name)
        workers = self.plane.list("pods", f"ray.io/cluster={self.name},ray.io/node-type=worker")
        if sum("deletionTimestamp" not in pod["metadata"] for pod in workers) < group["replicas"]:
            address = f"--address={self.head_address}:{self.port}"
            self.plane.create("pods", self._ray_pod(group, "worker", group["groupName"], address))
        return True


class RayJob:
    def __init__(self, plane, resource):
        self.plane, self.resource, self.name = plane, resource, resource["metadata"]["name"]
        self.cluster, self.state = RayCluster(plane, resource, resource["spec"]["rayClusterSpec"]), None
        self._enter("Initializing")

    def _enter(self, state, **status):
        self.state = state
        self.plane.patch(
            "rayjobs", f"{self.name}/status", {"status": {"jobDeploymentStatus": state, **status}}
        )

    def _submit(self):
        spec = self.resource["spec"]
        template = deepcopy(spec["submitterPodTemplate"])
        script = f"exec ray job submit --address {self.cluster.url} -- {spec['entrypoint']}"
        template["spec"]["containers"][0] |= {
            "command": ["sh", "-c", script],
            "env": self.cluster.environment(),
        }
        metadata = _owned_by(self.resource, name=self.name)
        self.plane.create("jobs", {"metadata": metadata, "spec": {"backoffLimit": 0, "template": template}})
        self._enter("Running")

    def reconcile(self):
        if self.state == "Complete" or not self.cluster.reconcile():
            return
        if self.state == "Initializing":
            if not self.plane.get("jobs", self.name):  # of an earlier RayJob with this name
                self._submit()
            return
        status = (self.plane.get("jobs", self.name) or {}).get("status", {})
        if status.get("succeeded") or status.get("failed"):
            self._enter("Complete", jobStatus="SUCCEEDED" if status.get("succeeded") else "FAILED")


class RayService:
    def __init__(self, plane, resource):
        self.cluster = RayCluster(plane, resource, resource["spec"]["rayClusterConfig"])
        # A proxy on each worker would want the head's port.
        self._unsent = yaml.safe_load(resource["spec"]["serveConfigV2"]) | {"proxy_location": "HeadOnly"}

    def reconcile(self):
        if self.cluster.reconcile() and self._unsent:
            headers = {"Authorization": f"Bearer {self.cluster.token}"}
            with suppress(httpx.HTTPError):
                url = f"{self.cluster.url}/api/serve/applications/"
                httpx.put(url, json=self._unsent, headers=headers, timeout=120).raise_for_status()
                self._unsent = None


class Operator:
    def __init__(self, plane):
        self.plane, self._seen = plane, {}

    @property
    def rayjobs(self):
        """All that there have been, oldest first."""
        return [handler for handler in list(self._seen.values()) if isinstance(handler, RayJob)]

    def reconcile(self):
        for plural, kind in (("rayjobs", RayJob), ("rayservices", RayService)):
            for resource in self.plane.list(plural):
                if (uid := resource["metadata"]["uid"]) not in self._seen:
                    self._seen[uid] = kind(self.plane, resource)
                self._seen[uid].reconcile()
