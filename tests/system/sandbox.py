"""Runs a pod's containers as its manifest says, each in a sandbox made by bubblewrap.

Commands, arguments, environment, users, volumes and probes come from the manifest. An image is stood in for by
this machine's programs, read-only, with the Dockerfile's ENV. Every host name leads to loopback.
"""

import base64
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from control_plane import REPOSITORY
from stack import _fake_gcs_server

HOME = "/home/heatcast"
SYSTEM = "/usr", "/bin", "/lib", "/lib64", "/sys", "/etc/alternatives", "/etc/ld.so.cache", "/etc/localtime"
# What the postgres image's entry point does.
POSTGRES = """
if [ ! -d "$PGDATA" ]; then
  echo "$POSTGRES_PASSWORD" > /tmp/password
  initdb --no-sync --username postgres --pwfile /tmp/password --auth-local trust --auth-host scram-sha-256
  pg_ctl --wait --options "-c listen_addresses=" start
  for script in /docker-entrypoint-initdb.d/*.sh; do . "$script"; done
  pg_ctl --wait stop
fi
exec postgres
"""


def postgres_programs():
    return max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)


def dockerfile_environment():
    text = (REPOSITORY / "infra/Dockerfile").read_text().replace("\\\n", " ")
    cpu_stage = text.split(" AS cpu\n")[1].split("\nFROM ")[0]
    words = shlex.split(" ".join(re.findall(r"(?m)^ENV (.*)", cpu_stage)))
    return dict(word.split("=", 1) for word in words)


def image(name):
    """The entry point and the environment that stand in for an image."""
    if name.startswith("postgres:"):
        return ["sh", "-ec", POSTGRES], {"PATH": f"{postgres_programs()}:/usr/bin:/bin"}
    if "fake-gcs-server" in name:
        return [_fake_gcs_server()], {"PATH": "/usr/bin:/bin"}
    local = {
        "PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin",
        "PYTHONPATH": os.environ.get("PYTHONPATH", ""),
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
        "RAY_worker_niceness": "0",  # or Ray's workers starve on a busy machine
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    }
    return [], dockerfile_environment() | local


def expanded(text, environment):
    """Kubernetes's $(NAME), with $$ for a dollar."""
    return re.sub(r"\$\$|\$\((\w+)\)", lambda m: environment.get(m[1], m[0]) if m[1] else "$", text)


def open_folder(path):
    path.mkdir(parents=True, exist_ok=True)
    path.chmod(0o777)
    return path


def _write_once(path, text):
    """A pod's containers start side by side, and share these files."""
    with suppress(FileExistsError), path.open("x") as file:
        file.write(text)


class Sandbox:
    def __init__(self, plane, manifest, node_folder, number):
        self._plane, self._node_folder, self.spec = plane, node_folder, manifest["spec"]
        self.address, self._processes = f"127.0.1.{number}", {}
        self._fields = {"status.podIP": self.address, "metadata.name": manifest["metadata"]["name"]}
        self.folder = open_folder(node_folder / f"{number}-{manifest['metadata']['name']}")
        self._hosts = [
            "heatcast-api-serve-svc",
            *(item["metadata"]["name"] for item in plane.list("services")),
        ]
        self._volumes = {volume["name"]: self._volume(volume) for volume in self.spec.get("volumes", ())}

    def _config_map(self, reference):
        return self._plane.get("configmaps", reference["name"])["data"]

    def _secret(self, reference):
        encoded = self._plane.get("secrets", reference["name"])["data"]
        return {key: base64.b64decode(value).decode() for key, value in encoded.items()}

    def _volume(self, volume):
        if "persistentVolumeClaim" in volume:  # which outlives the pod
            return open_folder(self._node_folder / volume["persistentVolumeClaim"]["claimName"])
        files = self._config_map(volume["configMap"]) if "configMap" in volume else {}
        if "projected" in volume:  # the service account's
            token = self._plane.token_of(self.spec["serviceAccountName"])
            files = {"token": token, "ca.crt": self._plane.certificate.read_text(), "namespace": "heatcast"}
        folder = open_folder(self.folder / volume["name"])
        for file, text in files.items():
            (folder / file).write_text(text)
        return folder

    def _environment(self, container):
        variables = {"KUBERNETES_SERVICE_HOST": "127.0.0.1"}
        variables |= dict.fromkeys(
            ["KUBERNETES_SERVICE_PORT", "KUBERNETES_SERVICE_PORT_HTTPS"], str(self._plane.port)
        )
        for source in container.get("envFrom", ()):
            variables |= self._config_map(source["configMapRef"])
        for entry in container.get("env", ()):
            source = entry.get("valueFrom", {})
            if reference := source.get("secretKeyRef"):
                variables[entry["name"]] = self._secret(reference)[reference["key"]]
            elif reference := source.get("fieldRef"):
                variables[entry["name"]] = self._fields[reference["fieldPath"]]
            else:
                variables[entry["name"]] = expanded(entry.get("value") or "", variables)
        return variables

    def _mounts(self, container):
        """Each place in the sandbox, with what is there and whether it can be written to."""
        files = {
            "hosts": f"127.0.0.1 localhost {' '.join(self._hosts)}\n{self.address} pod\n",
            "passwd": f"heatcast:x:1000:1000::{HOME}:/bin/sh\npostgres:x:70:70::/tmp:/bin/sh\n",
        }
        for file, text in files.items():
            _write_once(self.folder / file, text)
        home = open_folder(self.folder / "home")
        open_folder(home / ".cache")
        _write_once(home / "ray_bootstrap_config.yaml", "{}")  # or Ray probes for a cloud's metadata server
        code = [sys.base_prefix, sys.prefix, str(REPOSITORY), *os.environ.get("PYTHONPATH", "").split(":")]
        mounts = {"/tmp": (open_folder(self.folder / "tmp"), True), HOME: (home, True)}
        mounts |= {"/var/run/postgresql": (open_folder(self.folder / "run"), True)}
        mounts |= {f"{HOME}/.cache/numba": (open_folder(self._node_folder / "numba"), True)}  # compiled once
        mounts |= {path: (path, False) for path in (*SYSTEM, *code) if path and Path(path).exists()}
        mounts |= {f"/etc/{file}": (self.folder / file, False) for file in files}
        for mount in container.get("volumeMounts", ()):
            mounts[mount["mountPath"]] = self._volumes[mount["name"]], not mount.get("readOnly")
        return mounts

    def _launch(self, container, command=None, **streams):
        entry_point, environment = image(container["image"])
        variables = self._environment(container)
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

    def start(self, container):
        with (self.folder / f"{container['name']}.log").open("ab") as log:
            self._processes[container["name"]] = self._launch(container, stdout=log, stderr=log)
        return self._processes[container["name"]]

    def log(self, name=None):
        path = self.folder / f"{name or self.spec['containers'][0]['name']}.log"
        return path.read_text(errors="replace") if path.exists() else ""

    def _executed(self, container, command):
        process = self._launch(
            container, command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        output, _ = process.communicate()
        return process.returncode, output

    def execute(self, *command):
        """As `kubectl exec`: the status, and the output."""
        return self._executed(self.spec["containers"][0], command)

    def _passes(self, container, probe):
        if "exec" in probe:
            return self._executed(container, probe["exec"]["command"])[0] == 0
        with suppress(httpx.HTTPError, OSError):
            if "tcpSocket" in probe:
                socket.create_connection((self.address, probe["tcpSocket"]["port"])).close()
                return True
            # A kubelet names the pod by its address, which a server's list of allowed hosts may lack.
            port, path = probe["httpGet"]["port"], probe["httpGet"]["path"]
            return httpx.get(f"http://{self.address}:{port}{path}").status_code < 400
        return False

    def passes_probes(self, container, is_alive):
        """Wait until each has passed once."""
        for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
            while (probe := container.get(kind)) and not self._passes(container, probe):
                if not is_alive():
                    return False
                time.sleep(2)
        return True

    def processes(self, *, recursive=True):
        """Without `recursive`, each container's first. When that ends, all the others do."""
        for process in list(self._processes.values()):
            if process.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    yield from psutil.Process(process.pid).children(recursive=recursive)

    def _signal(self, number):
        for process in self.processes(recursive=False):
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def stop(self):
        """With the image's stop signal."""
        self._signal(signal.SIGINT if self.spec["containers"][0]["name"] == "postgres" else signal.SIGTERM)

    def kill(self):
        self._signal(signal.SIGKILL)
