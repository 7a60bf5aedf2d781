"""MLflow runs and registered versions. Every call can be repeated without logging anything twice."""

import json
import os
import re
import shlex
import sqlite3
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from heatcast.config import fingerprint
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.locks import exclusive
from heatcast.runtime.offline import switch_off_reporting
from heatcast.runtime.settings import Settings, without_password
from heatcast.runtime.stages import Stage

CHAMPION = "champion"
EXPERIMENT = "heatcast"
_KEY_TAG = "heatcast.key"
_CURVES_TAG = "heatcast.last_curves"
_BATCH = 100
_ARTIFACT_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)
_REFERENCE = re.compile(r"(?:models:/)?(?P<name>[\w.-]+)(?:/(?P<version>[0-9]+|latest)|@(?P<alias>[\w-]+))?")


@cache
def _connect(uri: str, home: Path) -> tuple[Any, str]:
    switch_off_reporting()
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")  # it draws one for every file
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException

    is_read_only = (home / "mlflow.db").exists() and not storage.is_writable(str(home))
    with nullcontext() if is_read_only else exclusive("mlflow", "MLflow"):
        try:
            mlflow = MlflowClient(uri, uri)
            existing = mlflow.get_experiment_by_name(EXPERIMENT)
        except MlflowException as error:
            raise UserError(
                f"Cannot reach MLflow at {public_uri()}. Start it, or unset MLFLOW_TRACKING_URI."
            ) from error
        artifacts = None if uri.startswith(("http:", "https:")) else (home / "artifacts").as_uri()
        if existing and artifacts and not is_read_only and uri == f"sqlite:///{home / 'mlflow.db'}":
            _follow_move(home / "mlflow.db", existing.artifact_location, artifacts)
        return mlflow, existing.experiment_id if existing else mlflow.create_experiment(EXPERIMENT, artifacts)


def _follow_move(database: Path, old: str, new: str) -> None:
    """MLflow keeps the whole path of every artifact, and has no call that changes one."""
    if old == new:
        return
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        for table, column in _ARTIFACT_COLUMNS:
            connection.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE substr({column}, 1, length(:old)) = :old",
                {"old": old, "new": new},
            )


def _connection() -> tuple[Any, str]:
    settings = Settings()
    return _connect(settings.tracking_uri, settings.home)


def client() -> Any:
    return _connection()[0]


def public_uri() -> str:
    """The tracking URI without any password in it."""
    return without_password(Settings().tracking_uri)


def ui_command() -> str:
    uri = public_uri()
    if uri.startswith(("http:", "https:")):
        return uri
    program = Path(sys.executable).with_name("mlflow")
    return shlex.join(
        [str(program) if os.access(program, os.X_OK) else "mlflow", "ui", "--backend-store-uri", uri]
    )


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in values.items():
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield _safe(f"{prefix}{name}"), without_password(str(value))[:6000]


def _safe(name: str) -> str:
    return re.sub(r"[^\w./ -]", "_", name)[:250]


@dataclass(frozen=True)
class Version:
    name: str
    version: int
    run_id: str
    source: str
    tags: dict[str, str]

    @classmethod
    def of(cls, version: Any) -> "Version":
        return cls(version.name, int(version.version), version.run_id, version.source, dict(version.tags))

    @property
    def key(self) -> str:
        return self.tags.get(_KEY_TAG, self.source)

    def __str__(self) -> str:
        return f"{self.name}/{self.version}"

    def copied_to(self, name: str) -> "Version":
        """The same files as a version of another registered model."""
        return _create_version(name, self.source, self.run_id, {**self.tags, "copied_from": str(self)})

    def fetch(self) -> str:
        """The URI of a copy of its files in the stage storage, where workers can read them."""
        stage = Stage.keyed("registered", self.source, self.name, self.version)

        def download() -> None:
            from mlflow.artifacts import download_artifacts

            with tempfile.TemporaryDirectory() as folder:
                local = download_artifacts(self.source, dst_path=folder, tracking_uri=Settings().tracking_uri)
                storage.copy(local.rstrip("/"), f"{stage.uri}/model")

        stage.run(download, f"fetch {self}", quiet=True)
        return f"{stage.uri}/model"


def is_registered(name: str) -> bool:
    return bool(client().search_model_versions(f"name = '{name}'", max_results=1))


def all_versions() -> Iterator[Any]:
    """As MLflow describes them."""
    page = client().search_model_versions()
    yield from page
    while page.token:
        page = client().search_model_versions(page_token=page.token)
        yield from page


def keyed_version(name: str, key: str) -> Version | None:
    matches = client().search_model_versions(f"name = '{name}' and tags.`{_KEY_TAG}` = '{key}'")
    return Version.of(matches[0]) if matches else None


def model_folder(key: str) -> str:
    """Among a run's artifacts."""
    return f"models/{key}"


def resolve(reference: str) -> Version:
    """`name/3`, `name@alias`, or `name` for its latest version, each with or without `models:/`."""
    from mlflow.exceptions import MlflowException

    match = _REFERENCE.fullmatch(reference)
    try:
        if match and match["alias"]:
            return Version.of(client().get_model_version_by_alias(match["name"], match["alias"]))
        if match and match["version"] not in (None, "latest"):
            return Version.of(client().get_model_version(match["name"], match["version"]))
        query = {"max_results": 1, "order_by": ["version_number DESC"]}
        if match and (latest := client().search_model_versions(f"name = '{match['name']}'", **query)):
            return Version.of(latest[0])
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            raise
    names = ", ".join(sorted(model.name for model in client().search_registered_models())) or "none yet"
    raise UserError(
        f"No registered model matches '{reference}'. Write NAME, NAME/VERSION or NAME@ALIAS. Registered: {names}."
    )


@dataclass(frozen=True)
class Run:
    run_id: str

    @classmethod
    def keyed(
        cls,
        key: str,
        name: str,
        parameters: Mapping[str, Any],
        tags: Mapping[str, str],
        parent: "Run | None" = None,
    ) -> "Run":
        """The run with this key, made if there is none."""
        from mlflow.entities import Param

        mlflow, experiment = _connection()
        with exclusive(f"run-{key}", name):
            matches = mlflow.search_runs([experiment], f"tags.`{_KEY_TAG}` = '{key}'", max_results=1)
            all_tags = {**tags, _KEY_TAG: key, **({"mlflow.parentRunId": parent.run_id} if parent else {})}
            run = matches[0] if matches else mlflow.create_run(experiment, run_name=name, tags=all_tags)
            new = [Param(*pair) for pair in _flattened(parameters) if pair[0] not in run.data.params]
            for start in range(0, len(new), _BATCH):
                mlflow.log_batch(run.info.run_id, params=new[start : start + _BATCH])
        return cls(run.info.run_id)

    @contextmanager
    def active(self) -> Iterator["Run"]:
        client().update_run(self.run_id, "RUNNING")
        try:
            yield self
        except BaseException as error:
            client().set_terminated(self.run_id, "FAILED" if isinstance(error, Exception) else "KILLED")
            raise
        client().set_terminated(self.run_id)

    @contextmanager
    def watching_machine(self) -> Iterator["Run"]:
        """Meanwhile, MLflow logs the use of this machine's processors, memory, disk and network."""
        from mlflow.system_metrics.system_metrics_monitor import SystemMetricsMonitor

        monitor = SystemMetricsMonitor(self.run_id, resume_logging=True, tracking_uri=Settings().tracking_uri)
        monitor.start()
        try:
            yield self
        finally:
            monitor.finish()

    def log_curves(self, curves: Mapping[str, Mapping[int, float]]) -> None:
        """Values by step, for each name. Steps that are already there are left alone."""
        from mlflow.entities import Metric

        stored, digest = client().get_run(self.run_id).data, fingerprint(repr(curves))
        if stored.tags.get(_CURVES_TAG) == digest:  # which spares a request for each curve
            return
        now, metrics, known = int(1000 * time.time()), [], stored.metrics
        for name, curve in ((_safe(name), curve) for name, curve in curves.items()):
            logged = (
                {m.step for m in client().get_metric_history(self.run_id, name)} if name in known else set()
            )
            metrics += [
                Metric(name, float(value), now, int(step))
                for step, value in curve.items()
                if step not in logged
            ]
        for start in range(0, len(metrics), 1000):
            client().log_batch(self.run_id, metrics=metrics[start : start + 1000])
        self.tag({_CURVES_TAG: digest})

    def tag(self, tags: Mapping[str, str]) -> None:
        for name, value in tags.items():
            client().set_tag(self.run_id, name, value)

    def log_data(self, name: str, digest: str, sources: Sequence[str]) -> None:
        """MLflow keeps one record for each name and digest."""
        from mlflow.entities import Dataset, DatasetInput

        source = json.dumps({"uri": " ".join(map(without_password, sources))[:4000]})
        client().log_inputs(self.run_id, [DatasetInput(Dataset(name[:500], digest[:36], "local", source))])

    def attach(self, uri: str, folder: str | None = None) -> None:
        """Log a file, or a folder's contents, as artifacts."""
        with tempfile.TemporaryDirectory() as scratch:
            local = uri
            if storage.is_remote(uri):
                local = f"{scratch}/{uri.rsplit('/', 1)[-1]}"
                storage.copy(uri, local)
            log = client().log_artifacts if Path(local).is_dir() else client().log_artifact
            log(self.run_id, local, folder)

    def register(self, name: str, uri: str, key: str, tags: Mapping[str, str]) -> Version:
        """Make the files at `uri` a version of a registered model, unless one has this key already."""
        with exclusive(f"model-{name}", name):
            if version := keyed_version(name, key):
                return version
            self.attach(uri, model_folder(key))
            source = f"{client().get_run(self.run_id).info.artifact_uri}/{model_folder(key)}"
            return _create_version(name, source, self.run_id, {**tags, _KEY_TAG: key})


def _create_version(name: str, source: str, run_id: str, tags: Mapping[str, str]) -> Version:
    from mlflow.exceptions import MlflowException

    try:
        client().create_registered_model(name)
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
    return Version.of(client().create_model_version(name, source, run_id, dict(tags)))
