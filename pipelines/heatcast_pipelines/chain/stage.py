"""A stage of a chain, a list of them, and what carries their steps out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar

from heatcast.parallel import Mapper
from heatcast.runtime import storage, tracking
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.stages import NotDoneError, only_looking
from heatcast_pipelines.planning.sizing.estimate import RunEstimate
from heatcast_pipelines.planning.sizing.machine import Machine
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_pipelines.running import steps

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Earlier = TypeVar("Earlier")


@dataclass
class Outcome:
    """What a chain made: the URI behind each published name, and lines for the person who ran it."""

    outputs: dict[str, str] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    refused: bool = False
    scores_uri: str | None = None
    forecast_id: str | None = None  # in the API


@dataclass(frozen=True)
class Launcher:
    """Carries steps out in this process: on Ray, or else with the mapper. A flow's makes tasks and jobs of them."""

    mapper: Mapper | None = None
    tracked: tracking.Run | None = None  # the MLflow run that hears of the results

    def step(
        self, step: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        return self.task(step.__name__, lambda: self.dispatch(step, *args, **kwargs))

    def dispatch(
        self, step: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        with steps.mapped_by(self.mapper):
            return step(*args, **kwargs)

    def task(self, name: str, function: Callable[[], Result]) -> Result:
        return function()

    def begun_task(self, name: str, function: Callable[[], Result]) -> Callable[[], Result]:
        """A task that may run beside others. Calling what this returns waits for the result."""
        return function

    @property
    def run(self) -> tracking.Run:
        """For the stages that register a model, which cannot do without MLflow."""
        assert self.tracked is not None
        return self.tracked


class InputNotMadeError(Exception):
    """A dry run came to a stage that builds on one which is not done."""


class ChainStage(ABC, Generic[Result]):
    """One stage. It holds the stages whose results it reads."""

    key: str | None = None  # of its folder. `remaining` finds it, once the stages before are done
    is_done = False
    _begun_bytes = 0  # on a local disk, from a run that was stopped

    @abstractmethod
    def run(self, launcher: Launcher) -> Result:
        """Makes its result, or finds it done."""

    @cached_property
    def needs(self) -> ResourceNeeds | None:
        """To run from nothing. None if it only keeps records."""
        return None

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        """Tells MLflow, the API and the outcome of the result. A dry run never calls this."""

    def find(self) -> Result:
        """The result, while stages are only looked at."""
        return self.run(Launcher())

    @cached_property
    def result(self) -> Result:
        """It is assigned when the stage has run or was found done."""
        raise InputNotMadeError

    def remaining(self) -> ResourceNeeds | None:
        """Its needs, less what earlier runs have done."""
        if self.needs is None:
            return None
        if earlier := self._look(self.find):
            self.result, self.is_done = earlier[0], True
        left = self.needs.done() if self.is_done else self.needs.resumed(self._begun_bytes)
        return left.keyed(self.key)

    def _look(self, find: Callable[[], Earlier]) -> list[Earlier]:
        """The result in a list, which is empty if it is not done."""
        try:
            with only_looking() as looked_at:
                earlier = find()
        except InputNotMadeError:
            return []
        except NotDoneError as error:
            self.key, folder = error.stage.key, error.stage.uri
            if not storage.is_remote(folder) and storage.exists(folder):
                self._begun_bytes += storage.filesystem(folder).du(folder)
            return []
        self.key = looked_at[0].key if looked_at else None
        return [earlier]


AnyStage: TypeAlias = ChainStage[Any]


class Given(ChainStage[Result]):
    """A result that was there before the chain."""

    def __init__(self, result: Result) -> None:
        self.result = result

    def run(self, launcher: Launcher) -> Result:
        return self.result


@dataclass(frozen=True)
class Chain:
    stages: Sequence[AnyStage]
    notes: Sequence[str] = ()
    execution: ExecutionConfig = field(default_factory=ExecutionConfig)
    out: str | None = None  # the folder that the last stage publishes to
    has_services: bool = True  # or else the command's own process does all the work

    @cached_property
    def estimate(self) -> RunEstimate:
        needs = [left for stage in self.stages if (left := stage.remaining())]
        machine = Machine.here(has_services=self.has_services)
        return RunEstimate(self.notes, needs, self.execution, machine, self.out)

    def run(self, launcher: Launcher) -> Outcome:
        outcome = Outcome()
        for stage in self.stages:
            stage.result = stage.run(launcher)
            stage.record(launcher, outcome)
        return outcome
