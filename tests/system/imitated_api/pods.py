"""A stand-in kubelet: runs a pod's containers as its manifest says, each in a sandbox made by bubblewrap.

Commands, arguments, environment, users, volumes and probes come from the manifest. An image is stood in for by
this machine's programs, read-only, with the Dockerfile's ENV. Every host name leads to loopback.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import httpx
import psutil

from control_plane import REPOSITORY
from system.sandbox import HOME, SYSTEM, expanded, image, open_folder


class Node:
    def __init__(self, folder, documents, secrets):
        self.folder, self.secrets, self.pods, self.numbers = folder, secrets, [], count(2)
        self.config_maps = {
            document["metadata"]["name"]: document["data"]
            for document in documents
            if document["kind"] == "ConfigMap"
        }
        self.hosts = [document["metadata"]["name"] for document in documents if document["kind"] == "Service"]
        self.kubeconfig = ""

    def environment(self, container):
        variables = {}
        for source in container.get("envFrom", ()):
            variables |= self.config_maps[source["configMapRef"]["name"]]
        for entry in container.get("env", ()):
            if reference := entry.get("valueFrom", {}).get("secretKeyRef"):
                variables[entry["name"]] = self.secrets[reference["name"]][reference["key"]]
            else:
                variables[entry["name"]] = expanded(entry.get("value") or "", variables)
        return variables

    def stop(self):
        for pod in reversed(self.pods):
            pod.signal(signal.SIGKILL)


class Pod:
    def __init__(self, node, name, spec):
        number = next(node.numbers)
        self.node, self.name, self.spec, self.address = node, name, spec, f"127.0.1.{number}"
        self.folder = open_folder(node.folder / f"{number}-{name}")
        self.log, self.process = self.folder / "log", None
        self.log.touch()
        node.pods.append(self)

    def _volume(self, name):
        volume = next((volume for volume in self.spec.get("volumes", ()) if volume["name"] == name), None)
        if volume is None:  # a claim, which outlives the pod
            return open_folder(self.node.folder / f"claim-{name}")
        folder = open_folder(self.folder / name)
        if "configMap" in volume:
            for file, text in self.node.config_maps[volume["configMap"]["name"]].items():
                (folder / file).write_text(text)
        return folder

    def _mounts(self, container):
        """Each place in the sandbox, with what is there and whether it can be written to."""
        files = {
            "hosts": f"127.0.0.1 localhost {' '.join(self.node.hosts)}\n{self.address} pod\n",
            "passwd": f"heatcast:x:1000:1000::{HOME}:/bin/sh\npostgres:x:70:70::/tmp:/bin/sh\n",
            "kubeconfig": self.node.kubeconfig,
        }
        for file, text in files.items():
            (self.folder / file).write_text(text)
        home = open_folder(self.folder / "home")
        open_folder(home / ".cache")
        (home / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray probes for a cloud's metadata server
        code = [sys.base_prefix, sys.prefix, str(REPOSITORY), *os.environ.get("PYTHONPATH", "").split(":")]
        mounts = {"/tmp": (open_folder(self.folder / "tmp"), True), HOME: (home, True)}
        mounts |= {"/var/run/postgresql": (open_folder(self.folder / "run"), True)}
        mounts |= {f"{HOME}/.cache/numba": (open_folder(self.node.folder / "numba"), True)}  # compiled once
        mounts |= {path: (path, False) for path in (*SYSTEM, *code) if path and Path(path).exists()}
        mounts |= {f"/etc/{file}": (self.folder / file, False) for file in files}
        for mount in container.get("volumeMounts", ()):
            mounts[mount["mountPath"]] = self._volume(mount["name"]), not mount.get("readOnly")
        return mounts

    def _launch(self, container, command=None, **streams):
        entry_point, environment = image(container["image"])
        environment["KUBECONFIG"] = "/etc/kubeconfig"  # in place of a service account's token
        variables = self.node.environment(container)
        words = [
            expanded(word, variables) for word in (*container.get("command", ()), *container.get("args", ()))
        ]
        command = command or (words if "command" in container else [*entry_point, *words])
        sandbox = ["bwrap", "--unshare-pid", "--as-pid-1", "--unshare-uts", "--hostname", "pod"]
        sandbox += ["--proc", "/proc", "--dev", "/dev", "--perms", "1777", "--tmpfs", "/dev/shm"]
        for target, (source, is_writable) in self._mounts(container).items():
            for parent in reversed(Path(target).parents[:-1]):
                sandbox += ["--dir", str(parent)]
            sandbox += ["--bind" if is_writable else "--ro-bind", str(source), target]
        user = self.spec["securityContext"]["runAsUser"]
        as_user = ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups", "--no-new-privs"]
        return subprocess.Popen(
            [*sandbox, "--chdir", HOME, *as_user, *command],
            env={"HOME": HOME, "LANG": "C.UTF-8", **environment, **variables},
            stdin=subprocess.DEVNULL,
            start_new_session=True,
            **streams,
        )

    def start(self, command=None):
        with self.log.open("ab") as log:
            for container in self.spec.get("initContainers", ()):
                assert self._launch(container, stdout=log, stderr=log).wait() == 0, self.tail()
            self.process = self._launch(self.spec["containers"][0], command, stdout=log, stderr=log)
        return self

    def execute(self, *command):
        """As `kubectl exec`: the status, and the output."""
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = self._launch(self.spec["containers"][0], command, **streams)
        output, _ = process.communicate()
        return process.returncode, output

    def _passes(self, probe):
        if "exec" in probe:
            return self.execute(*probe["exec"]["command"])[0] == 0
        with suppress(httpx.HTTPError, OSError):
            if "tcpSocket" in probe:
                socket.create_connection((self.address, probe["tcpSocket"]["port"])).close()
                return True
            # A kubelet names the pod by its address, which a server's list of allowed hosts may lack.
            port, path = probe["httpGet"]["port"], probe["httpGet"]["path"]
            return httpx.get(f"http://{self.address}:{port}{path}").status_code < 400
        return False

    def ready(self, seconds=600):
        deadline = time.monotonic() + seconds
        for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
            while (probe := self.spec["containers"][0].get(kind)) and not self._passes(probe):
                assert self.process.poll() is None, self.tail()
                assert time.monotonic() < deadline, self.tail()
                time.sleep(1)
        return self

    def succeed(self):
        assert self.process.wait(600) == 0, self.tail()

    def signal(self, number):
        """To the container's first process. When that ends, all the others do."""
        if self.process and self.process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for first in psutil.Process(self.process.pid).children():
                    first.send_signal(number)

    def delete(self, grace_seconds=30):
        self.signal(signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(grace_seconds)
        self.signal(signal.SIGKILL)
        self.process.wait()

    def tail(self):
        return f"{self.name}:\n{self.log.read_text(errors='replace')[-4000:]}"
