"""A stand-in Kubernetes API server, Job controller and KubeRay operator, which run what is submitted as pods."""

import json
import shlex
import signal
import threading
import time
import uuid
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import psutil
import yaml

from stack import free_port
from system.imitated_api.pods import Pod


def _resources(group_version, **kinds):
    listed = [
        {
            "name": name,
            "singularName": kind.lower(),
            "kind": kind,
            "namespaced": True,
            "verbs": ["list", "watch"],
        }
        for name, kind in kinds.items()
    ]
    return {"groupVersion": group_version, "resources": listed}


BATCH = {"groupVersion": "batch/v1", "version": "v1"}
DISCOVERY = {
    "version": {"major": "1", "minor": "33"},
    "api": {"versions": ["v1"]},
    "apis": {"groups": [{"name": "batch", "versions": [BATCH], "preferredVersion": BATCH}]},
    "api/v1": _resources("v1", pods="Pod", namespaces="Namespace"),
    "apis/batch/v1": _resources("batch/v1", jobs="Job"),
}


class RayJob:
    """A head, one worker and the submitter. There is no autoscaler."""

    def __init__(self, node, manifest):
        self.node, self.manifest, self.name = node, manifest, manifest["metadata"]["name"]
        self.pods, self.submitter, self.is_deleted = [], None, False
        self.status = {"jobDeploymentStatus": "Initializing"}
        self._token = uuid.uuid4().hex
        threading.Thread(target=self._run, daemon=True).start()

    def _pod(self, role, template):
        spec = json.loads(json.dumps(template["spec"]))
        if self.manifest["spec"]["rayClusterSpec"].get("authOptions", {}).get("mode") == "token":
            token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": self._token}
            spec["containers"][0]["env"] += [{"name": name, "value": value} for name, value in token.items()]
        self.pods.append(Pod(self.node, f"{self.name}-{role}", spec))
        return self.pods[-1]

    def _start_ray(self, role, group, *options):
        pod = self._pod(role, group["template"])
        cpus = pod.spec["containers"][0]["resources"]["limits"]["cpu"]
        # All pods share one set of ports here.
        ports = {"dashboard-agent-listen-port": free_port(), "min-worker-port": 0, "max-worker-port": 0}
        given = {"num-cpus": cpus, "node-ip-address": pod.address, **ports, **group["rayStartParams"]}
        command = shlex.join(
            ["ray", "start", *options, *(f"--{key}={value}" for key, value in given.items())]
        )
        # KubeRay adds --block. With that, Ray Client's server ends a head that is slow to start on a busy machine.
        return pod.start(["sh", "-c", f"{command} && exec sleep infinity"])

    def _bring_up(self, role, group, *options):
        """As the operator does, this replaces a pod that dies. On a busy machine, Ray's start can time out."""
        for _ in range(3):
            pod = self._start_ray(role, group, *options)
            while pod.process.poll() is None and not self.is_deleted:
                if "Ray runtime started" in pod.log.read_text():
                    return pod
                time.sleep(1)
            if self.is_deleted:
                break
        raise RuntimeError(pod.tail())

    def _run(self):
        spec, port, dashboard = self.manifest["spec"], free_port(), free_port()
        cluster = spec["rayClusterSpec"]
        try:
            ports = f"--port={port}", f"--dashboard-port={dashboard}", "--dashboard-host=0.0.0.0"
            ports += (f"--ray-client-server-port={free_port()}",)
            head = self._bring_up("head", cluster["headGroupSpec"], "--head", *ports)
            self.url = f"http://{head.address}:{dashboard}"
            self._bring_up("worker", cluster["workerGroupSpecs"][0], f"--address={head.address}:{port}")
            submit = ["sh", "-c", f"ray job submit --address {self.url} -- {spec['entrypoint']}"]
            self.submitter = self._pod("submitter", spec["submitterPodTemplate"]).start(submit)
            self.status = {"jobDeploymentStatus": "Running"}
            outcome = "FAILED" if self.submitter.process.wait() else "SUCCEEDED"
            self.status = {"jobDeploymentStatus": "Complete", "jobStatus": outcome}
        except Exception as error:
            self.status = {"jobDeploymentStatus": "Failed", "message": str(error)}
        finally:
            self.end()

    @contextmanager
    def frozen(self):
        """Holds the training process still, while the rest of the job's cluster runs on."""
        running = [pod for pod in self.pods if pod.process.poll() is None]
        family = [
            process for pod in running for process in psutil.Process(pod.process.pid).children(recursive=True)
        ]
        (trainer,) = (process for process in family if process.name().startswith("ray::RayTrainW"))
        trainer.suspend()
        try:
            yield
        finally:
            with suppress(psutil.NoSuchProcess):
                trainer.resume()

    def end(self):
        for pod in self.pods:
            pod.signal(signal.SIGKILL)


class ControlPlane(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self, node):
        super().__init__(("127.0.0.1", 0), Handler)
        self.node, self.flows, self.job_manifests, self.rayjobs = node, [], [], []
        node.kubeconfig = yaml.safe_dump(
            {
                "clusters": [{"name": "test", "cluster": {"server": f"http://127.0.0.1:{self.server_port}"}}],
                "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
                "users": [{"name": "test", "user": {"token": "none"}}],
                "current-context": "test",
            }
        )
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def rayjob(self, name):
        return next(
            (rayjob for rayjob in self.rayjobs if rayjob.name == name and not rayjob.is_deleted), None
        )

    def _create(self, resource, body):
        if resource == "jobs":
            body["metadata"]["name"] = f"flow-{len(self.flows)}"
            self.job_manifests.append(body)
            self.flows.append(Pod(self.node, "flow", body["spec"]["template"]["spec"]).start())
        elif resource == "rayjobs":
            if self.rayjob(body["metadata"]["name"]):
                return 409, {}
            self.rayjobs.append(RayJob(self.node, body))
        return 201, body

    def answer(self, method, path, query, body):
        if path in DISCOVERY:
            return 200, DISCOVERY[path]
        resource, _, name = path.partition("namespaces/heatcast/")[2].partition("/")
        if method == "POST":
            return self._create(resource, body)
        if "watch" in query:  # no change is ever announced
            time.sleep(1 if resource == "rayjobs" else 60)
            return 200, ""
        if not name:
            selected = query.get("labelSelector", [""])[0].partition("job-name=")[2]
            items = [{"metadata": {"name": selected}}] if selected else []
            return 200, {"metadata": {"resourceVersion": "1"}, "items": items}
        if not (job := self.rayjob(name.removesuffix("/log"))):
            return 404, {}
        if resource == "pods":
            return 200, job.submitter.log.read_text() if job.submitter else ""
        if method == "DELETE":
            job.is_deleted = True
            job.end()
        return 200, {"metadata": {"name": name, "resourceVersion": "1"}, "status": job.status}


class Handler(BaseHTTPRequestHandler):
    def serve(self):
        url = urlsplit(self.path)
        body = json.loads(self.rfile.read(int(self.headers.get("content-length", 0))) or "{}")
        status, answer = self.server.answer(self.command, url.path.strip("/"), parse_qs(url.query), body)
        content = (answer if isinstance(answer, str) else json.dumps(answer)).encode()
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("content-type", "application/json")
            self.send_header("content-length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_POST = do_DELETE = serve  # noqa: N815

    def log_message(self, *_):
        pass
