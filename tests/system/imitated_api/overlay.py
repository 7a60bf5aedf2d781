"""The local overlay, rendered with a tiny experiment and running on the stand-in node."""

import json
import shutil

import httpx
import yaml

from control_plane import REPOSITORY, rendered, secret_as_in_the_runbook
from system.imitated_api.control_plane import ControlPlane
from system.imitated_api.pods import Node, Pod


class Overlay:
    def __init__(self, folder, experiment):
        shutil.copytree(REPOSITORY / "infra", folder / "infra")
        (folder / "infra/overlays/local/experiment.yaml").write_text(yaml.safe_dump(experiment))
        self.documents, self.secret = rendered("local", folder / "infra"), secret_as_in_the_runbook()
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
