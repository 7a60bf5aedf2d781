"""The KubeRay back end, through the real client, against a server that plays a RayJob's statuses."""

import json
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest
import yaml
from prefect.exceptions import TerminationSignal

from heatcast.errors import UserError
from heatcast.runtime import cancellation
from heatcast.runtime.backends import ClusterJob, JobFailedError, NoNodesError, backend_for
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.backends.kuberay import PERMISSIONS
from heatcast_pipelines.operations.doctor import checks

CONFIG = ExecutionConfig(
    backend="kuberay", image="heatcast:1", poll_seconds=0.01, wait_for_nodes_minutes=0.01, retry_minutes=0.01
)
JOB = ClusterJob("heatcast-train-1", "training", "python -m x", print, {})
SUCCESS = ["", "Initializing", "Running", "Running", "Complete SUCCEEDED"]


class Cluster(ThreadingHTTPServer):
    """Each read of the RayJob moves it on to its next status."""

    job, created, polls, watch, denied = None, 0, 0, "event", ()

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.calls, self.faults, self.statuses = set(), {}, SUCCESS

    def status(self):
        state, _, outcome = self.statuses[min(self.polls, len(self.statuses) - 1)].partition(" ")
        return {"jobDeploymentStatus": state, "jobStatus": outcome, "message": "the cause"}

    def answer(self, resource, verb, body):
        if (resource, verb) == ("rayjobs", "create"):
            if self.job:
                return 409, {}
            self.job, self.created, self.polls = body, self.created + 1, 0
            return 201, body
        if resource == "pods":
            return 200, {"items": [{"metadata": {"name": "submitter"}}]}
        if resource == "pods/log":
            return 200, "".join(f"line {n}\n" for n in range(self.polls)) + "unfinished"
        if self.job is None or self.status()["jobDeploymentStatus"] == "Gone":
            self.job = None
            return 404, {}
        rayjob = {
            "metadata": {"name": JOB.name, "resourceVersion": str(self.polls)},
            "status": self.status(),
        }
        if verb == "watch":
            events = {
                "event": {"type": "MODIFIED", "object": rayjob},
                "expired": {"type": "ERROR", "object": {"code": 410, "reason": "Gone", "message": "too old"}},
            }
            return 200, json.dumps(events[self.watch]) + "\n" if self.watch in events else '{"type": "MODI'
        if verb == "delete":
            self.job = None
        self.polls += 1
        return 200, rayjob


class Handler(BaseHTTPRequestHandler):
    def serve(self):
        url, server = urlsplit(self.path), self.server
        body = json.loads(self.rfile.read(int(self.headers.get("content-length", 0))) or "{}")
        parts = url.path.strip("/").partition("namespaces/heatcast/")[2].split("/")
        if "selfsubjectaccessreviews" in url.path:
            status, answer = (
                201,
                body
                | {"status": {"allowed": body["spec"]["resourceAttributes"]["verb"] not in server.denied}},
            )
        elif parts[0] == "serviceaccounts":
            status, answer = 200, {}
        elif url.path.rstrip("/") == "/apis/ray.io/v1":
            status, answer = (
                200,
                {
                    "groupVersion": "ray.io/v1",
                    "resources": [
                        {"name": name, "kind": "X", "namespaced": True, "singularName": "x", "verbs": []}
                        for name in ("rayjobs", "rayclusters")
                    ],
                },
            )
        else:
            reading = "watch" if "watch" in parse_qs(url.query) else "get" if len(parts) > 1 else "list"
            resource, verb = (
                "/".join(parts[::2]),
                {"POST": "create", "DELETE": "delete"}.get(self.command, reading),
            )
            server.calls.add(("ray.io" if "ray.io" in url.path else "", resource, verb))
            fault = server.faults[verb].pop(0) if server.faults.get(verb) else None
            status, answer = (fault, {}) if isinstance(fault, int) else server.answer(resource, verb, body)
            if fault == "lost reply":
                return
        content = (answer if isinstance(answer, str) else json.dumps(answer)).encode()
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.send_header(
            "content-length", str(len(content) + 50 * (server.watch == "cut" and "watch" in url.query))
        )
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_DELETE = serve  # noqa: N815

    def log_message(self, *_):
        pass


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    server = Cluster()
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    config = {
        "clusters": [{"name": "test", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "users": [{"name": "test", "user": {}}],
        "current-context": "test",
    }
    (tmp_path / "kubeconfig").write_text(yaml.safe_dump(config))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
    monkeypatch.setattr(cancellation, "is_meant", cancellation.requested.is_set)
    cancellation.requested.clear()
    yield server
    cancellation.requested.clear()
    server.shutdown()
    server.server_close()


def run(lines=None):
    backend_for(CONFIG).run(JOB, (lines if lines is not None else []).append)


def test_a_job_succeeds_streams_its_log_and_makes_just_the_permitted_calls(cluster):
    run(lines := [])
    assert [line for line in lines if not line.startswith("RayJob")] == [
        *(f"line {n}" for n in range(5)),
        "unfinished",
    ]
    assert (cluster.job, cluster.created, cluster.calls) == (None, 1, PERMISSIONS)


@pytest.mark.parametrize(
    ("statuses", "message"),
    [
        (["Running", "Complete STOPPED"], "Complete, STOPPED"),
        (["Running", "Complete FAILED"], "Complete, FAILED"),
        (["Running", "Retrying", "Initializing", "Failed"], "Failed, the cause"),
        (["ValidationFailed"], "ValidationFailed"),
        (["Initializing"], "got no nodes"),
        (["Running", "Suspending", "Suspended"], "still Suspended"),
        (["Waiting"], "still Waiting"),
        (["Running", "Gone"], "was deleted"),
    ],
)
def test_every_other_end_is_a_failure_and_the_cluster_is_torn_down(cluster, statuses, message):
    cluster.statuses = statuses
    with pytest.raises(JobFailedError, match=message):
        run()
    assert cluster.job is None


def test_a_training_waits_in_its_queue_for_longer_than_for_nodes(cluster):
    cluster.statuses = ["Suspended"] * 5 + ["Complete SUCCEEDED"]
    config = CONFIG.model_copy(update={"queue": "gpus", "wait_for_nodes_minutes": 1e-9})
    backend_for(config).run(replace(JOB, ranks=2), print)
    with pytest.raises(NoNodesError, match="did not admit"):
        backend_for(config.model_copy(update={"deadline_hours": 1e-9})).run(replace(JOB, ranks=2), print)
    assert cluster.job is None


@pytest.mark.parametrize("watch", ["expired", "cut"])
def test_a_broken_watch_a_lost_reply_and_a_busy_server_start_no_second_copy(cluster, watch):
    cluster.watch, cluster.faults = (
        watch,
        {"create": [429, 503, "lost reply"], "get": [500, 429], "delete": [502], "list": [500]},
    )
    run()
    assert (cluster.job, cluster.created) == (None, 1)


def test_a_retried_flow_attaches_to_a_running_job_and_replaces_a_finished_one(cluster):
    cluster.job, cluster.polls = {"earlier": True}, 2
    run(lines := [])
    assert (cluster.created, lines[0]) == (0, f"Attached to the running RayJob {JOB.name}.")
    cluster.job, cluster.polls = {"earlier": True}, 9
    run()
    assert cluster.created == 1


def test_cancelling_ends_the_job(cluster):
    cluster.statuses = ["Running"]
    with pytest.raises(cancellation.CancelledError):
        backend_for(CONFIG).run(JOB, lambda _: cancellation.requested.set())
    assert (cluster.job, cluster.created) == (None, 1)


@pytest.mark.parametrize(
    ("error", "is_cancelled", "is_ended"),
    [
        (TerminationSignal(15), False, False),  # the pod was evicted
        (cancellation.CancelledError(), False, False),  # as a task's thread hears of that
        (TerminationSignal(15), True, True),
        (KeyboardInterrupt(), False, True),
    ],
)
def test_only_a_person_ends_a_running_job(cluster, monkeypatch, error, is_cancelled, is_ended):
    def interrupt(line):
        if line.endswith("Running"):
            raise error

    cluster.statuses = ["Running"]
    monkeypatch.setattr(cancellation, "is_meant", lambda: is_cancelled)
    with pytest.raises(type(error)):
        backend_for(CONFIG).run(JOB, interrupt)
    assert (cluster.job is None) == is_ended


def test_a_job_outlives_an_api_server_that_is_down(cluster):
    cluster.faults = {"get": [503] * 1000}
    with pytest.raises(JobFailedError, match="does not answer"):
        run()
    assert cluster.job is not None


def test_a_refusal_and_a_server_that_stays_down(cluster):
    cluster.faults = {"create": [403]}
    with pytest.raises(UserError, match="Apply the Role"):
        run()
    cluster.faults = {"create": [503] * 1000}
    with pytest.raises(JobFailedError, match="does not answer"):
        run()


def test_doctor_names_the_missing_permission_and_its_fix(cluster):
    cluster.denied = ("delete",)
    by_name = {check.name: check for check in checks(CONFIG, "heatcast")}
    assert {name for name, check in by_name.items() if not check.passed} == {"Shared storage", "Permissions"}
    assert "not allowed to delete rayjobs. Fix:" in by_name["Permissions"].detail
