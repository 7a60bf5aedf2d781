"""A pool of Ray actors that grows with the backlog and shrinks when idle. It is a `Mapper`."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from heatcast import progress
from heatcast.config import Auto, Config
from heatcast.parallel import Mapper
from heatcast.runtime import cluster
from heatcast.runtime.settings import Settings

Item = TypeVar("Item")
Result = TypeVar("Result")

_ITEMS_PER_ACTOR = 2  # one computes while the other reads or writes
_ATTEMPTS = 4


class ActorsConfig(Config):
    min: NonNegativeInt = 1
    max: PositiveInt | Auto = "auto"  # as many as the cluster holds now
    cpus: PositiveFloat = 1.0
    gpus: NonNegativeFloat | Auto = "auto"  # 1 if the cluster has any; a fraction shares one
    idle_seconds: float = Field(30.0, gt=0)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.max != "auto" and self.min > self.max:
            raise ValueError("min must not be above max")
        return self


class _Worker:
    def ready(self) -> None:
        pass

    def call(self, function: Callable[[Item], Result], item: Item) -> Result:
        return function(item)


@dataclass(eq=False)
class _Actor:
    handle: Any
    memory_bytes: int  # that Ray has set aside for it
    starting: Any  # until this resolves the actor gets no work: it may be waiting for a node
    running: dict[Any, int] = field(default_factory=dict)
    idle_since: float = field(default_factory=time.monotonic)


class ActorPool:
    """Actors keep what they load between items and between calls. The work of one that dies is done again."""

    def __init__(self, config: ActorsConfig | None = None, device_bytes: int = 0) -> None:
        """`device_bytes` is what an actor keeps on its GPU, or in its own memory if it has none."""
        self.config, self._device_bytes = config or ActorsConfig(), device_bytes
        self._actors: list[_Actor] = []
        self._lock, self._closed = threading.RLock(), threading.Event()
        self._backlog = 0

    @property
    def size(self) -> int:
        return len(self._actors)

    def __enter__(self) -> Self:
        threading.Thread(target=self._retire_idle, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        with self._lock:
            for actor in list(self._actors):
                self._remove(actor)

    def _limits(self) -> tuple[int, float]:
        """The most actors, and the GPUs of each."""
        config, (cpus, gpus) = self.config, cluster.capacity()
        share = min(gpus, 1) if config.gpus == "auto" else config.gpus
        fitting = min(cpus / config.cpus, gpus / share if share else cpus / config.cpus)
        return max(1, config.min, int(fitting)) if config.max == "auto" else config.max, share

    def cpu_mapper(self) -> Mapper:
        """Ray tasks, if the actors hold GPUs and leave cores free. Otherwise tasks would wait for ever for a core."""
        most, gpus = self._limits()
        spare_cpus = cluster.capacity()[0] - most * self.config.cpus
        return cluster.ray_map if gpus and spare_cpus >= most else self

    def _grow(self, wanted: int, gpus: float, memory_bytes: int) -> None:
        options = {"num_cpus": self.config.cpus, "num_gpus": gpus, "memory": memory_bytes}
        while len(self._actors) < wanted:
            handle = cluster.connect().remote(**options, max_concurrency=_ITEMS_PER_ACTOR)(_Worker).remote()
            self._actors.append(_Actor(handle, memory_bytes, handle.ready.remote()))

    def _reserve(self, item_bytes: int, gpus: float, description: str) -> int:
        """The memory of each actor, for items of this size. Actors that were given less make way."""
        # Never less than the budget, so that the same actors serve all work that keeps to it.
        item_bytes = max(item_bytes, int(Settings().task_memory_bytes))
        held_bytes = _ITEMS_PER_ACTOR * item_bytes + (0 if gpus else self._device_bytes)
        memory_bytes = cluster.reserved_memory(held_bytes, description)
        with self._lock:
            for actor in [actor for actor in self._actors if actor.memory_bytes < memory_bytes]:
                self._remove(actor)
        return memory_bytes

    def _remove(self, actor: _Actor) -> None:
        if actor in self._actors:
            self._actors.remove(actor)
            cluster.connect().kill(actor.handle)

    def _retire_idle(self) -> None:
        while not self._closed.wait(min(1.0, self.config.idle_seconds / 2)):
            with self._lock:
                for actor in reversed(self._actors):
                    idle = (
                        not actor.running and time.monotonic() - actor.idle_since > self.config.idle_seconds
                    )
                    awaited = actor.starting is not None and self._backlog > 0
                    if idle and not awaited and len(self._actors) > self.config.min:
                        self._remove(actor)

    def __call__(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        description: str,
        *,
        memory_bytes: int = 0,
    ) -> Iterator[Result]:
        if not items:
            return
        ray = cluster.connect()
        (most, gpus), shared = self._limits(), ray.put(function)
        actor_bytes = self._reserve(memory_bytes, gpus, description)
        waiting, finished, failures = deque(range(len(items))), dict[int, Any](), Counter[int]()
        try:
            with progress.bar(description, len(items)) as update:
                for position in range(len(items)):
                    # Back-pressure: results wait their turn, so work may run only so far ahead of the consumer.
                    horizon = position + (_ITEMS_PER_ACTOR + 1) * most
                    while position not in finished:
                        with self._lock:
                            busy = sum(bool(actor.running) for actor in self._actors)
                            self._grow(
                                min(most, max(self.config.min, busy + len(waiting))), gpus, actor_bytes
                            )
                            while waiting and waiting[0] < horizon and (actor := self._least_busy()):
                                number = waiting.popleft()
                                actor.running[actor.handle.call.remote(shared, items[number])] = number
                            self._backlog = len(waiting)
                        lost = self._collect(finished)
                        failures.update(lost)
                        if max(failures.values(), default=0) >= _ATTEMPTS:
                            raise RuntimeError(
                                f"{description}: the actors keep dying. They may be out of memory."
                            )
                        waiting = deque(sorted([*waiting, *(n for n in lost if n >= 0)])) if lost else waiting
                    yield cluster.get(finished.pop(position))
                    update(position + 1)
        finally:
            with self._lock:
                self._backlog = 0
                for actor in [actor for actor in self._actors if actor.running]:
                    self._remove(actor)

    def _least_busy(self) -> _Actor | None:
        free = [a for a in self._actors if a.starting is None and len(a.running) < _ITEMS_PER_ACTOR]
        return min(free, key=lambda actor: len(actor.running), default=None)

    def _collect(self, finished: dict[int, Any]) -> list[int]:
        """Wait for one event. Returns the items of an actor that died, or -1 if it died while starting."""
        ray = cluster.connect()
        with self._lock:
            owners = {ref: actor for actor in self._actors for ref in (actor.starting, *actor.running) if ref}
        for reference in ray.wait(list(owners), timeout=1)[0]:
            actor = owners[reference]
            try:
                ray.get(reference)
            except ray.exceptions.RayTaskError:
                pass  # raised in its turn
            except (
                ray.exceptions.RayActorError,
                ray.exceptions.ObjectLostError,
                ray.exceptions.OutOfMemoryError,
            ):
                with self._lock:
                    was_retired = actor not in self._actors
                    self._remove(actor)
                return [] if was_retired else list(actor.running.values()) or [-1]
            with self._lock:
                if reference == actor.starting:
                    actor.starting = None
                else:
                    finished[actor.running.pop(reference)] = reference
                actor.idle_since = time.monotonic()
        return []
