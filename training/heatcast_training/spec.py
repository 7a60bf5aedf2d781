"""What a trained network means: its channels, grid, step, statistics and lineage."""

from typing import NamedTuple

from pydantic import Field

from heatcast.config import Config, added, chosen
from heatcast.data.prepared.splits import Splits
from heatcast.data.prepared.store import Moments, PreparedStore
from heatcast.sphere.cube import CubedSphere
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import Grid
from heatcast_training.config import ModelConfig

MODEL_FORMAT = 1
CLIMATE_FORCINGS = ("normal", "spread")


class Channel(NamedTuple):
    variable: str
    transform: str

    @classmethod
    def parse(cls, name: str) -> "Channel":
        variable, _, transform = name.partition(":")
        return cls(variable, transform or "value")

    def __str__(self) -> str:
        return self.variable if self.transform == "value" else f"{self.variable}:{self.transform}"


class Checkpoint(Config):
    """A trained model: its identity, where its files are, and its name in the registry."""

    key: str
    uri: str
    version: str | None = None


class Origin(Config):
    """One round of training."""

    key: str
    seed: int
    data_kind: str
    data_fingerprint: str
    splits: Splits
    loss: str
    parent_version: str | None = None


class Published(Config):
    """Where an imported checkpoint came from. A fine-tune of it has only its place in the lineage."""

    origin: str
    sha256: str  # of the file that held the weights
    licence: str
    source_grid: LatLonGrid  # of the data that it starts from
    errors_48h: dict[str, float] = Field(default_factory=dict)  # in standard deviations, if they were given


class NetworkLayout(Config):
    """All that building the network needs."""

    model: ModelConfig
    grid: CubedSphere | LatLonGrid
    step_hours: int
    static: tuple[str, ...]

    @property
    def inputs(self) -> list[Channel]:
        return [Channel.parse(name) for name in chosen(self.model.inputs)]

    @property
    def outputs(self) -> list[Channel]:
        return [Channel.parse(name) for name in chosen(self.model.outputs)]

    @property
    def input_hours(self) -> list[int]:
        return [self.step_hours * step for step in range(1 - self.model.input_times, 1)]

    @property
    def state_names(self) -> list[str]:
        """The slots of a state: its means over the last days, and then its input times."""
        return [
            *(f":mean{days}d@0" for days in self.model.memory_days),
            *(f"@{hour}" for hour in self.input_hours),
        ]

    @property
    def memory_hours(self) -> list[int]:
        """The times that enter the longest of the means, oldest first."""
        steps = 24 * max(self.model.memory_days, default=0) // self.step_hours
        return [self.step_hours * step for step in range(1 - steps, 1)]

    @property
    def memory_steps(self) -> list[int]:
        return [24 * days // self.step_hours for days in self.model.memory_days]

    @property
    def output_hours(self) -> list[int]:
        return [self.step_hours * step for step in range(1, self.model.output_times + 1)]

    @property
    def forcing_hours(self) -> list[int]:
        """A stepper sees the sun at each of its input times. A direct model sees it at the last, as does
        a stepper that is told the climate, which would be much the same each time.
        """
        is_told_climate = any(name in CLIMATE_FORCINGS for name in self.model.forcings)
        return self.input_hours if self.model.task == "stepper" and not is_told_climate else [0]

    @property
    def forcings(self) -> list[str]:
        """`t2m:normal` is the climate's mean of t2m."""
        read = list(dict.fromkeys(channel.variable for channel in self.inputs))
        names: list[str] = []
        for name in self.model.forcings:
            names += [f"{variable}:{name}" for variable in read] if name in CLIMATE_FORCINGS else [name]
        return names

    @property
    def noise_names(self) -> list[str]:
        return [f"noise{number}" for number in range(1, len(self.model.noise_km) + 1)]

    @property
    def with_climate(self) -> set[str]:
        """The variables whose climate the encoding needs."""
        channels = (*self.inputs, *self.outputs)
        names = {channel.variable for channel in channels if channel.transform != "value"}
        return names | {name.partition(":")[0] for name in (*self.constants, *self.forcings) if ":" in name}

    @property
    def constants(self) -> list[str]:
        geometry: list[str] = [name for name in self.model.geometry if name != "variability"]
        if "variability" in self.model.geometry:
            geometry += dict.fromkeys(f"{channel.variable}:variability" for channel in self.outputs)
        return [*self.static, *geometry, *self.model.own_fields]

    @property
    def input_names(self) -> list[str]:
        """The network's input channels, in order. `t2m@-6` is six hours before the start."""
        return [
            *(f"{channel}{slot}" for slot in self.state_names for channel in self.inputs),
            *(f"{name}@{hour}" for hour in self.forcing_hours for name in self.forcings),
            *self.constants,
            *self.noise_names,
        ]

    @property
    def output_names(self) -> list[str]:
        return [f"{channel}@{hour}" for hour in self.output_hours for channel in self.outputs]


class ModelSpec(NetworkLayout):
    format: int = MODEL_FORMAT
    is_daily: bool
    moments: dict[str, Moments]
    lineage: tuple[Origin, ...] = ()  # oldest first
    published: Published | None = added(None)
    has_gaps: bool = added(False)  # if so, it knows only the cells that have a climate

    @property
    def with_climate(self) -> set[str]:
        predicted = {channel.variable for channel in self.outputs if self.has_gaps}
        return super().with_climate | predicted

    @classmethod
    def on(cls, store: PreparedStore, model: ModelConfig) -> "ModelSpec":
        grid: Grid = store.grid
        return cls(
            model=model,
            grid=grid,
            step_hours=store.step_hours,
            static=store.recipe.static,
            is_daily=store.spec.is_daily,
            moments=store.spec.moments,
            has_gaps=store.recipe.has_gaps,
        )
