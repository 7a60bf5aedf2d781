"""The local overlay, rendered with a tiny experiment and running on the stand-in node."""

import asyncio
import ctypes
import fcntl
import json
import os
import shutil
import socket
import struct
import subprocess
from contextlib import contextmanager
from pathlib import Path

import fsspec.asyn
import httpx
import yaml
import zarr.core.sync

from control_plane import secret_as_in_the_runbook
from system.control_plane import ControlPlane
from system.pods import REPOSITORY, Node, Pod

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


def rendered(folder, experiment):
    shutil.copytree(REPOSITORY / "infra", folder)
    (folder / "overlays/local/experiment.yaml").write_text(yaml.safe_dump(experiment))
    output = subprocess.run(
        ["kubectl", "kustomize", folder / "overlays/local"], capture_output=True, check=True
    )
    return list(yaml.safe_load_all(output.stdout))


class Overlay:
    def __init__(self, folder, experiment):
        self.documents, self.secret = rendered(folder / "infra", experiment), secret_as_in_the_runbook()
        self.node = Node(folder, self.documents, {"heatcast-secrets": self.secret})
        self.api, self.pods = ControlPlane(self.node), {}
        login = tuple(self.secret["prefect-login"].split(":"))
        self.prefect = httpx.Client(base_url="http://127.0.0.1:4200/api", auth=login, timeout=120)
        login = "admin", self.secret["mlflow-login"]
        self.mlflow = httpx.Client(base_url="http://127.0.0.1:5000/api/2.0/mlflow", auth=login, timeout=120)

    def start(self, name):
        """A new pod of a Deployment, StatefulSet or CronJob."""
        kinds = "Deployment", "StatefulSet", "CronJob"
        (spec,) = (
            document["spec"]
            for document in self.documents
            if document["kind"] in kinds and document["metadata"]["name"] == name
        )
        spec = spec["jobTemplate"]["spec"] if "jobTemplate" in spec else spec
        self.pods[name] = Pod(self.node, name, spec["template"]["spec"]).start()
        return self.pods[name]

    def bring_up(self, *names):
        for pod in [self.start(name) for name in names]:
            pod.ready()

    def ask(self, path, **body):
        return self.prefect.post(path, json=body).raise_for_status().json()

    def in_worker(self, *command):
        status, output = self.pods["prefect-worker"].execute(*command)
        assert status == 0, output
        return output

    def submit(self, name, **parameters):
        """The id of a new run."""
        output = self.in_worker(
            "prefect", "deployment", "run", f"{name}/{name}", "--params", json.dumps(parameters)
        )
        return output.split("UUID: ")[1].split()[0]

    def state(self, run_id):
        return self.prefect.get(f"flow_runs/{run_id}").raise_for_status().json()["state"]["type"]

    def flow_logs(self):
        return "\n".join(pod.log.read_text() for pod in self.api.flows)

    def stop(self):
        self.node.stop()
        self.api.shutdown()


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
