"""A real Kubernetes control plane on loopback: etcd, the API server, the controllers and the scheduler.

It has no kubelet, so its Nodes are made by hand. Pods are admitted and scheduled, and then stay pending.
"""

import json
import secrets
import shutil
import ssl
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pytest
import yaml

from stack import free_port

REPOSITORY = Path(__file__).parents[1]
PROGRAMS = "etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubectl", "openssl"
# 4 CPUs and 16 GiB, less the requests of kind's control plane and of the KubeRay operator.
ONE_MACHINE = {"cpu": "2950m", "memory": "15500Mi"}
_GROUPS = {
    "apis/apps/v1": ("deployments", "statefulsets"),
    "apis/batch/v1": ("jobs", "cronjobs"),
    "apis/ray.io/v1": ("rayjobs", "rayclusters", "rayservices"),
    "apis/rbac.authorization.k8s.io/v1": ("roles", "rolebindings"),
}
# Their own definitions are not at hand, so these kinds are stored unchecked.
_UNCHECKED_KINDS = {
    "rayclusters.ray.io": "RayCluster",
    "rules.monitoring.googleapis.com": "Rules",
    "podmonitorings.monitoring.googleapis.com": "PodMonitoring",
}


def soon(condition, seconds=180):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.5)
    return value


def rendered(overlay, infra=REPOSITORY / "infra"):
    done = subprocess.run(
        ["kubectl", "kustomize", infra / "overlays" / overlay], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return list(yaml.safe_load_all(done.stdout))


def secret_as_in_the_runbook():
    keys = "postgres-password prefect-password mlflow-password mlflow-login mlflow-reader-login mlflow-session-key"
    passwords = {key: secrets.token_hex(24) for key in (*keys.split(), "api-token")}
    return passwords | {"prefect-login": f"admin:{secrets.token_hex(24)}"}


def _unchecked_definition(name, kind):
    plural, _, group = name.partition(".")
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    versions = [{"name": "v1", "served": True, "storage": True, "schema": schema}]
    spec = {
        "group": group,
        "scope": "Namespaced",
        "names": {"plural": plural, "kind": kind},
        "versions": versions,
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": name},
        "spec": spec,
    }


class ControlPlane:
    """Its methods act as an administrator, in the namespace heatcast."""

    def __init__(self, folder):
        self.folder, self.port, self.processes = folder, free_port(), []
        self.certificate, self.key, self._token = (
            folder / "tls.crt",
            folder / "tls.key",
            secrets.token_hex(16),
        )
        self.kubeconfig = self._kubeconfig("admin", self._token)

    def _kubeconfig(self, user, token):
        cluster = {"server": f"https://127.0.0.1:{self.port}", "certificate-authority": str(self.certificate)}
        config = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": user, "user": {"token": token}}],
            "contexts": [
                {"name": "test", "context": {"cluster": "test", "user": user, "namespace": "heatcast"}}
            ],
            "current-context": "test",
        }
        (path := self.folder / f"{user}.conf").write_text(yaml.safe_dump(config))
        return path

    def _launch(self, program, **flags):
        options = [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]
        with (self.folder / f"{program}.log").open("w") as log:
            self.processes.append(subprocess.Popen([program, *options], stdout=log, stderr=log))

    def _is_ready(self):
        for process in self.processes:
            assert process.poll() is None, (self.folder / f"{process.args[0]}.log").read_text()[-2000:]
        with suppress(httpx.HTTPError):
            return self.api.get("readyz").is_success

    def start(self):
        """One key serves for TLS and for signing the service accounts' tokens."""
        request = (
            "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
        )
        files = "-keyout", self.key, "-out", self.certificate
        subprocess.run([*request.split(), *files], check=True, capture_output=True)
        (self.folder / "tokens.csv").write_text(f"{self._token},admin,admin,system:masters\n")
        etcd, server = f"http://127.0.0.1:{free_port()}", f"https://127.0.0.1:{self.port}"
        self._launch(
            "etcd",
            data_dir=self.folder / "etcd",
            listen_client_urls=etcd,
            advertise_client_urls=etcd,
            listen_peer_urls=f"http://127.0.0.1:{free_port()}",
            unsafe_no_fsync=True,
        )
        self._launch(
            "kube-apiserver",
            etcd_servers=etcd,
            bind_address="127.0.0.1",
            advertise_address="127.0.0.1",
            secure_port=self.port,
            endpoint_reconciler_type="none",  # it would refuse a loopback address
            service_cluster_ip_range="10.96.0.0/16",
            tls_cert_file=self.certificate,
            tls_private_key_file=self.key,
            token_auth_file=self.folder / "tokens.csv",
            authorization_mode="RBAC",
            service_account_issuer=server,
            service_account_key_file=self.key,
            service_account_signing_key_file=self.key,
        )
        self.api = httpx.Client(
            base_url=server,
            headers={"Authorization": f"Bearer {self._token}"},
            verify=ssl.create_default_context(cafile=self.certificate),
            timeout=120,
            trust_env=False,
        )
        soon(self._is_ready)
        self._define_kinds()
        as_admin = {"kubeconfig": self.kubeconfig, "leader_elect": False, "secure_port": 0}
        # No kubelet sends heartbeats, so the nodes' controller would take every Node for dead.
        controllers = {"controllers": "*,-node-lifecycle-controller", "kube_api_qps": 100}
        self._launch("kube-controller-manager", **as_admin, **controllers, root_ca_file=self.certificate)
        self._launch("kube-scheduler", **as_admin)

    def _define_kinds(self):
        kuberay = (REPOSITORY / "tests/infra/kuberay").glob("*.yaml")
        definitions = [yaml.load(path.read_text(), yaml.CSafeLoader) for path in kuberay]
        for definition in definitions + [_unchecked_definition(*kind) for kind in _UNCHECKED_KINDS.items()]:
            self.api.post(
                "apis/apiextensions.k8s.io/v1/customresourcedefinitions", json=definition
            ).raise_for_status()
        soon(lambda: all(self.api.get(self.path(kind)).is_success for kind in _GROUPS["apis/ray.io/v1"]))

    def stop(self):
        for process in reversed(self.processes):
            process.kill()
            process.wait()
        shutil.rmtree(self.folder / "etcd", ignore_errors=True)

    def kubectl(self, *arguments, given=None):
        command = [
            "kubectl",
            "--kubeconfig",
            self.kubeconfig,
            "--cache-dir",
            self.folder / "cache",
            *arguments,
        ]
        done = subprocess.run(command, input=given, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    def apply(self, documents):
        """Returns the server's warnings."""
        listed = json.dumps({"apiVersion": "v1", "kind": "List", "items": documents})
        return self.kubectl("apply", "--server-side", "--force-conflicts", "-f-", given=listed).stderr

    def put_secret(self, name, values):
        metadata = {"name": name, "namespace": "heatcast"}
        self.apply([{"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": values}])

    def path(self, resource, name=""):
        group = next((group for group, resources in _GROUPS.items() if resource in resources), "api/v1")
        return f"{group}/{'' if resource == 'nodes' else 'namespaces/heatcast/'}{resource}/{name}".rstrip("/")

    def get(self, resource, name):
        response = self.api.get(self.path(resource, name))
        return None if response.status_code == 404 else response.raise_for_status().json()

    def list(self, resource, selector=""):
        return (
            self.api.get(self.path(resource), params={"labelSelector": selector})
            .raise_for_status()
            .json()["items"]
        )

    def create(self, resource, body):
        response = self.api.post(self.path(resource), json=body, params={"fieldValidation": "Strict"})
        assert response.is_success, response.text
        assert "would violate PodSecurity" not in response.headers.get("warning", ""), response.headers[
            "warning"
        ]
        return response.json()

    def patch(self, resource, name, change):
        headers = {"content-type": "application/merge-patch+json"}
        response = self.api.patch(self.path(resource, name), json=change, headers=headers)
        assert response.is_success or response.status_code == 404, response.text

    def delete(self, resource, name, **options):
        body = {"propagationPolicy": "Background", **options}
        response = self.api.request("DELETE", self.path(resource, name), json=body)
        assert response.is_success or response.status_code == 404, response.text

    def token_of(self, account):
        request = {"spec": {"expirationSeconds": 86400}}
        response = self.api.post(self.path("serviceaccounts", f"{account}/token"), json=request)
        return response.raise_for_status().json()["status"]["token"]

    def kubeconfig_of(self, account):
        return self._kubeconfig(account, self.token_of(account))

    def add_node(self, name, offered, labels=None, taints=(), **status):
        offered = {"pods": "110", **offered}
        status |= {
            "capacity": offered,
            "allocatable": offered,
            "conditions": [{"type": "Ready", "status": "True"}],
        }
        self.create("nodes", {"metadata": {"name": name, "labels": labels}, "status": status})
        self.patch("nodes", name, {"spec": {"taints": list(taints)}})  # in place of not-ready

    def add_disk(self):
        """For PostgreSQL's claim."""
        spec = {
            "capacity": {"storage": "20Gi"},
            "accessModes": ["ReadWriteOnce"],
            "hostPath": {"path": "/unused"},
        }
        self.apply(
            [{"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": "disk"}, "spec": spec}]
        )


@contextmanager
def running(folder):
    if lacking := [program for program in PROGRAMS if not shutil.which(program)]:
        pytest.skip(f"needs {', '.join(lacking)}: `make kubernetes` installs them")
    plane = ControlPlane(folder)
    try:
        plane.start()
        yield plane
    finally:
        plane.stop()
