"""The local overlay, rendered with a tiny experiment and applied to a real control plane with a stand-in node."""

import asyncio
import ctypes
import fcntl
import os
import shutil
import socket
import struct
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import fsspec.asyn
import httpx
import yaml
import zarr.core.sync

from control_plane import ONE_MACHINE, REPOSITORY, rendered, secret_as_in_the_runbook, soon
from system.kubelet import Kubelet
from system.kuberay_operator import Operator, is_ready

CLONE_NEWNET, SET_INTERFACE_FLAGS, UP = 0x40000000, 0x8914, 0x49


@contextmanager
def private_network():
    """The manifests listen on fixed ports of every address. So they get a network that has only loopback."""
    # A thread stays in the network in which it began, and later tests need these two to reach their buckets.
    fsspec.asyn.get_loop()
    zarr.core.sync.sync(asyncio.sleep(0))

    libc = ctypes.CDLL(None, use_errno=True)
    with Path("/proc/thread-self/ns/net").open() as before:
        assert libc.unshare(CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        try:
            with socket.socket() as handle:
                fcntl.ioctl(handle, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))
            yield
        finally:
            libc.setns(before.fileno(), CLONE_NEWNET)


class Overlay:
    def __init__(self, plane, folder, experiment):
        shutil.copytree(REPOSITORY / "infra", folder / "infra")
        (folder / "infra/overlays/local/experiment.yaml").write_text(yaml.safe_dump(experiment))
        self.plane, self.folder, self.documents = plane, folder, rendered("local", folder / "infra")
        # The services are brought up one after another, and the API only when a test asks for it.
        held_back = {
            "Deployment": {"replicas": 0},
            "StatefulSet": {"replicas": 0},
            "CronJob": {"suspend": True},
        }
        for document in self.documents:
            document.get("spec", {}).update(held_back.get(document["kind"], {}))
        plane.apply([document for document in self.documents if document["kind"] != "RayService"])
        plane.add_disk()
        self.prefect = httpx.Client(base_url="http://127.0.0.1:4200/api", timeout=120)
        self.mlflow = httpx.Client(base_url="http://127.0.0.1:5000/api/2.0/mlflow", timeout=120)
        self.renew_secret()
        self.kubelet, self.operator = Kubelet(plane, folder, ONE_MACHINE), Operator(plane)
        self._stopped, self._thread = threading.Event(), ThreadPoolExecutor(2)
        self._loops = [
            self._thread.submit(self._repeat, part.reconcile) for part in (self.kubelet, self.operator)
        ]

    def _repeat(self, reconcile):
        while not self._stopped.wait(1):
            reconcile()

    def renew_secret(self):
        self.secret = secret_as_in_the_runbook()
        self.plane.put_secret("heatcast-secrets", self.secret)
        self.prefect.auth = tuple(self.secret["prefect-login"].split(":"))
        self.mlflow.auth = "admin", self.secret["mlflow-login"]

    def until(self, condition, seconds=1800):
        def holds():
            for loop in self._loops:
                assert not loop.done(), repr(loop.exception())
            time.sleep(1)
            return condition()

        return soon(holds, seconds)

    def _pods(self, name):
        return self.plane.list("pods", f"app.kubernetes.io/component={name}")

    def _scale(self, names, replicas):
        for name in names:
            kind = "statefulsets" if name == "postgres" else "deployments"
            self.plane.patch(kind, name, {"spec": {"replicas": replicas}})

    def bring_up(self, *names):
        self._scale(names, 1)
        self.until(lambda: all(any(map(is_ready, self._pods(name))) for name in names), 900)

    def take_down(self, *names):
        self._scale(names, 0)
        self.until(lambda: not any(map(self._pods, names)), 300)

    def run_cronjob(self, name):
        """Its output."""
        job = f"{name}-{len(self.kubelet.pods)}"
        self.plane.kubectl("create", "job", job, f"--from=cronjob/{name}")
        status = self.until(lambda: {"succeeded", "failed"} & self.plane.get("jobs", job)["status"].keys())
        output = self.plane.kubectl("logs", f"job/{job}").stdout
        assert status == {"succeeded"}, output
        return output

    def restore(self, *backup):
        environment = os.environ | {
            "KUBECONFIG": str(self.plane.kubeconfig),
            "KUBECACHEDIR": str(self.folder / "cache"),
        }
        command = [REPOSITORY / "infra/restore.sh", *backup]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)

    def ask(self, path, **body):
        return self.prefect.post(path, json=body).raise_for_status().json()

    def submit(self, name, job_variables=None, **parameters):
        """The id of a new run."""
        deployment = self.prefect.get(f"deployments/name/{name}/{name}").json()["id"]
        path = f"deployments/{deployment}/create_flow_run"
        return self.ask(path, parameters=parameters, job_variables=job_variables or {})["id"]

    def state(self, run_id, part="type"):
        return self.prefect.get(f"flow_runs/{run_id}").raise_for_status().json()["state"][part]

    @property
    def flows(self):
        return self.kubelet.of("flow")

    def flow_logs(self):
        return "\n".join(pod.sandbox.log() for pod in self.flows)

    def stop(self):
        self._stopped.set()
        self._thread.shutdown()
        self.kubelet.stop()


def bucket_files(prefix):
    """Each object's generation, which changes if it is written again."""
    listed = httpx.get("http://127.0.0.1:4443/storage/v1/b/heatcast/o", params={"prefix": prefix}).json()
    return {item["name"]: item["generation"] for item in listed.get("items", ())}


def bucket_file(name):
    return httpx.get(f"http://127.0.0.1:4443/download/storage/v1/b/heatcast/o/{name}?alt=media").content


def put_in_bucket(folder):
    with httpx.Client(base_url="http://127.0.0.1:4443/upload/storage/v1") as client:
        for path in (path for path in folder.rglob("*") if path.is_file()):
            where = {"uploadType": "media", "name": str(path.relative_to(folder.parent))}
            client.post("b/heatcast/o", params=where, content=path.read_bytes()).raise_for_status()
