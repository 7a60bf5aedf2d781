"""Where heatcast keeps its state, read from HEATCAST_* environment variables."""

import os
import re
from pathlib import Path

from pydantic import BaseModel, PositiveFloat, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict


class PoolLimits(BaseModel):
    """How far an autoscaling cluster may grow, and the size of one worker."""

    workers: int
    cpus: int
    gpus: int
    wait_minutes: float
    task_bytes: int | None = None  # the memory that a worker offers to Ray


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="HEATCAST_", env_ignore_empty=True)

    home: Path = Path("~/.heatcast")
    storage: str | None = None
    gcs_token: str | None = None
    s3_anonymous: bool | None = None  # by default, when no AWS credentials are set up
    execution: str | None = None  # a YAML file with the `execution` section for every experiment
    api_token: SecretStr | None = None
    pool: PoolLimits | None = None  # set in a RayJob's pods
    image: str | None = None  # that the services run; the overlays set it
    priority_class: str | None = None  # of a flow's jobs, in place of execution.priority_class
    task_memory_gb: PositiveFloat = 0.5  # for the arrays of one task; tiles are sized to it
    feed_root: str | None = None  # a mirror of the live feeds, with the same paths
    feed_paths: dict[str, str] = {}  # by feed, a template in place of the built-in one

    @field_validator("home")
    @classmethod
    def _absolute(cls, home: Path) -> Path:
        return home.expanduser().resolve()

    @property
    def storage_root(self) -> str:
        """The folder or the bucket's prefix that holds the output of every stage."""
        if self.storage is None:
            return str(self.home / "stages")
        return (
            self.storage.rstrip("/")
            if "://" in self.storage
            else str(Path(self.storage).expanduser().resolve())
        )

    @property
    def task_memory_bytes(self) -> float:
        return 1e9 * self.task_memory_gb

    @property
    def tracking_uri(self) -> str:
        return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{self.home / 'mlflow.db'}"


def without_password(text: str) -> str:
    return re.sub(r"(?<=//)[^/\s]*@", "", text)
