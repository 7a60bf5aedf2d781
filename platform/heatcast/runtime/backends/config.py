"""The `execution` section of an experiment."""

import re
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, field_validator, model_validator

from heatcast.config import Config, added, matching

PoolName: TypeAlias = Literal["cpu", "training", "inference"]
_DNS_RULE = "Kubernetes takes up to 63 lower-case letters, digits and '-', with no '-' at either end"
DnsLabel = Annotated[str, matching(r"^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$", _DNS_RULE)]

ObjectName = Annotated[
    str,
    matching(
        r"^[a-z0-9]([-.a-z0-9]{0,251}[a-z0-9])?$",
        "Kubernetes takes lower-case letters, digits, '-' and '.', with a letter or a digit at either end",
    ),
]


class Volume(Config):
    mount_path: Annotated[str, matching(r"^/.+$", "it must be an absolute path")]
    source: dict[str, dict[str, Any]] = Field(min_length=1, max_length=1)  # as in a pod: {nfs: {server: ...}}
    read_only: bool = False


class Toleration(Config):
    key: str
    operator: Literal["Exists", "Equal"] = "Exists"
    value: str | None = None
    effect: Literal["NoSchedule", "PreferNoSchedule", "NoExecute"] = "NoSchedule"


class Pool(Config):
    """The size is that of one worker."""

    node_selector: dict[str, str] = Field(default_factory=dict)
    tolerations: tuple[Toleration, ...] = ()
    accelerator: str | None = None  # as GKE names it, such as nvidia-l4
    gpus: NonNegativeInt = 0
    cpus: PositiveInt = 4
    memory_gib: PositiveInt = 16
    min_workers: NonNegativeInt = 0
    max_workers: PositiveInt = 4

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_workers > self.max_workers:
            raise ValueError("min_workers must not be above max_workers")
        if self.accelerator and not self.gpus:
            raise ValueError("an accelerator needs gpus of 1 or more")
        return self

    @property
    def object_store_bytes(self) -> int:
        """Stages pass URIs and not arrays, so a tenth of the memory is enough."""
        return self.memory_gib * 2**30 // 10

    @property
    def task_bytes(self) -> int:
        """The memory that a worker offers to tasks and actors."""
        return self.memory_gib * 2**30 - self.object_store_bytes


class Pools(Config):
    cpu: Pool = Pool()
    training: Pool = Pool()
    inference: Pool = Pool()


class ExecutionConfig(Config):
    backend: Literal["local", "ray-jobs", "kuberay"] = "local"
    address: str = "http://127.0.0.1:8265"  # of the Ray Jobs API
    namespace: DnsLabel = "heatcast"
    image: str | None = None
    gpu_image: str | None = None
    service_account: DnsLabel = "heatcast-ray"
    head: Pool = Pool(cpus=2, memory_gib=8)  # holds the driver, so it must not be on spot nodes
    pools: Pools = Pools()
    environment: dict[str, str] = Field(default_factory=dict)
    secret: DnsLabel | None = None  # a Kubernetes Secret whose keys become environment variables
    pull_secrets: tuple[ObjectName, ...] = added(())
    volumes: tuple[Volume, ...] = added(())
    labels: dict[str, str] = added({})
    priority_class: ObjectName | None = added(None)
    daily_priority_class: ObjectName | None = added(None)  # for the scheduled flows and their jobs
    pod_patch: dict[Literal["metadata", "spec"], dict[str, Any]] = added(
        {}
    )  # merged into every pod's template
    queue: ObjectName | None = added(
        None
    )  # a LocalQueue of Kueue, which gives a training all its workers or none
    cpu_fallback_minutes: PositiveFloat | None = added(
        None
    )  # without a worker, before inference takes pools.cpu
    deadline_hours: PositiveFloat = 72.0
    wait_for_nodes_minutes: PositiveFloat = 30.0
    poll_seconds: PositiveFloat = 5.0
    retry_minutes: PositiveFloat = 10.0  # for an API that is down or busy

    @field_validator("environment")
    @classmethod
    def _no_secrets(cls, environment: dict[str, str]) -> dict[str, str]:
        for name, value in environment.items():
            if re.search("PASSWORD|SECRET|TOKEN|_KEY", name.upper()) or re.search(r"//[^/]*@", value):
                raise ValueError(
                    f"{name} looks like a secret, and would show in manifests. Put it in execution.secret"
                )
        return environment

    @field_validator("pod_patch")
    @classmethod
    def _lists_containers(cls, patch: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        containers = patch.get("spec", {}).get("containers", [])
        if not isinstance(containers, list) or not all(isinstance(entry, dict) for entry in containers):
            raise ValueError("spec.containers must be a list of mappings")
        return patch

    @model_validator(mode="after")
    def _has_image(self) -> Self:
        if self.backend == "kuberay" and not self.image:
            raise ValueError("the kuberay back end needs execution.image")
        return self

    def pool(self, name: PoolName) -> Pool:
        pool: Pool = getattr(self.pools, name)
        return pool
