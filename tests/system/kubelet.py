"""A stand-in kubelet: it runs the pods that the real scheduler binds to its node, and reports how they are."""

import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from urllib.parse import parse_qs, urlsplit

import httpx

from system.sandbox import Sandbox

ABSENT_IMAGE = "heatcast:absent"
_RESTART_SECONDS = 5


class Pod:
    def __init__(self, kubelet, manifest):
        self.plane, self.manifest, self.spec = kubelet.plane, manifest, manifest["spec"]
        self.name, self.labels = manifest["metadata"]["name"], manifest["metadata"].get("labels", {})
        self.sandbox, self.is_ending = (
            Sandbox(self.plane, manifest, kubelet.folder, next(kubelet.numbers)),
            False,
        )
        self._statuses = {container["name"]: self._status(container) for container in self.spec["containers"]}
        self._reporting = threading.Lock()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @staticmethod
    def _status(container):
        status = {"name": container["name"], "image": container["image"], "imageID": "", "restartCount": 0}
        return status | {"ready": False, "state": {"waiting": {"reason": "ContainerCreating"}}}

    def _report(self, phase, container=None, **changes):
        with self._reporting:
            if container:
                self._statuses[container["name"]] |= changes
            is_ready = all(status["ready"] for status in self._statuses.values())
            status = {
                "phase": phase,
                "podIP": self.sandbox.address,
                "containerStatuses": [*self._statuses.values()],
            }
            status["conditions"] = [{"type": "Ready", "status": str(is_ready)}]
            if self.is_current():
                self.plane.patch("pods", f"{self.name}/status", {"status": status})

    def is_current(self):
        """A StatefulSet gives its next pod the same name."""
        listed = self.plane.get("pods", self.name)
        return listed and listed["metadata"]["uid"] == self.manifest["metadata"]["uid"]

    def _run_once(self, container):
        process = self.sandbox.start(container)
        if container["name"] in self._statuses:
            self._report("Running", container, state={"running": {}})
            if self.sandbox.passes_probes(container, lambda: process.poll() is None):
                self._report("Running", container, ready=True)
        return process.wait()

    def _succeeds(self, container):
        """Run it, and again as the pod's policy says."""
        is_main, status = container["name"] in self._statuses, 1
        while not self.is_ending:
            status = self._run_once(container)
            if self.spec["restartPolicy"] == "Never" or not (status or is_main):
                break
            if is_main:
                self._report("Running", container, ready=False)
            time.sleep(0 if self.is_ending else _RESTART_SECONDS)
        if is_main:
            self._statuses[container["name"]] |= {
                "ready": False,
                "state": {"terminated": {"exitCode": status % 256}},
            }
        return status == 0

    def _run(self):
        if (first := self.spec["containers"][0])["image"] == ABSENT_IMAGE:
            self._report(
                "Pending", first, state={"waiting": {"reason": "ImagePullBackOff", "message": "not found"}}
            )
            return
        has_succeeded = all(map(self._succeeds, self.spec.get("initContainers", ())))
        if has_succeeded:
            with ThreadPoolExecutor() as threads:
                has_succeeded = all(list(threads.map(self._succeeds, self.spec["containers"])))
        self._report("Succeeded" if has_succeeded else "Failed")

    def end(self, grace_seconds):
        self.is_ending = True
        self.sandbox.stop()
        self._thread.join(grace_seconds)
        while self._thread.is_alive():
            self.sandbox.kill()
            self._thread.join(1)

    def delete(self, grace_seconds):
        self.end(grace_seconds)
        if self.is_current():
            self.plane.delete("pods", self.name, gracePeriodSeconds=0)


class _Logs(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        *_, name, container = url.path.split("/")
        pod = next(pod for pod in reversed(self.server.pods.values()) if pod.name == name)
        lines = pod.sandbox.log(container).splitlines(keepends=True)
        content = "".join(lines[-int(parse_qs(url.query).get("tailLines", [0])[0]) :]).encode()
        self.send_response(200)
        self.send_header("content-length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


class Kubelet:
    def __init__(self, plane, folder, offered):
        self.plane, self.folder, self.numbers = plane, folder, count(2)
        self.pods = {}  # by UID, with those that have ended
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Logs)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(plane.certificate, plane.key)
        self._server.socket, self._server.pods = (
            context.wrap_socket(self._server.socket, server_side=True),
            self.pods,
        )
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        plane.add_node(
            "machine",
            offered,
            addresses=[{"type": "InternalIP", "address": "127.0.0.1"}],
            daemonEndpoints={"kubeletEndpoint": {"Port": self._server.server_port}},
        )

    def reconcile(self):
        bound = {
            pod["metadata"]["uid"]: pod for pod in self.plane.list("pods") if pod["spec"].get("nodeName")
        }
        for uid in bound.keys() - self.pods.keys():
            self.pods[uid] = Pod(self, bound[uid])
        for uid, pod in self.pods.items():
            grace_seconds = bound[uid]["metadata"].get("deletionGracePeriodSeconds") if uid in bound else 0
            if grace_seconds is not None and not pod.is_ending:
                pod.is_ending = True
                threading.Thread(target=pod.delete, args=(grace_seconds,), daemon=True).start()

    def of(self, component):
        """Its pods, oldest first."""
        return [
            pod
            for pod in list(self.pods.values())
            if pod.labels.get("app.kubernetes.io/component") == component
        ]

    def stop(self):
        for pod in self.pods.values():
            pod.is_ending = True
            pod.sandbox.kill()
        for pod in self.pods.values():
            with suppress(httpx.HTTPError):
                pod.end(0)
        self._server.shutdown()
