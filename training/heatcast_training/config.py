"""The `model` and `training` sections of an experiment."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from heatcast.config import Auto, Config, added
from heatcast.data.prepared.recipe import Names

Transform = Literal["value", "anomaly", "standardised"]
# `normal` and `spread` are the climate's mean and standard deviation, of each variable that the network reads.
Forcing = Literal[
    "insolation",
    "cos_zenith",
    "daylight",
    "season_sin",
    "season_cos",
    "solar_time_sin",
    "solar_time_cos",
    "normal",
    "spread",
]
Geometry = Literal[
    "abs_sin_latitude", "sin_latitude", "cos_latitude", "sin_longitude", "cos_longitude", "variability"
]


class ModelConfig(Config):
    name: str = "dlwp"  # built in, or registered by entry point
    options: dict[str, Any] = Field(default_factory=dict)  # passed to the network
    task: Literal["stepper", "direct", "classifier"] = "stepper"
    transform: Transform = "value"  # of every variable, where `inputs` is automatic
    inputs: Auto | Names = "auto"  # `t2m`, `t2m:anomaly` or `t2m:standardised`
    outputs: Auto | Names = "auto"  # the inputs, for a stepper
    input_times: PositiveInt = 2
    output_times: PositiveInt = 2
    forcings: tuple[Forcing, ...] = ("insolation",)
    geometry: tuple[Geometry, ...] = ()
    predict_change: bool = False
    # Random fields that the network reads anew at every call, by their length scales.
    noise_km: tuple[Annotated[float, Field(ge=10, le=10_000)], ...] = added(())
    noise_cells: tuple[PositiveFloat, ...] = added(
        ()
    )  # on a regional grid, sets noise_km by the size of a cell
    # Constant inputs that came with a published network. They are saved with it, and no source need hold them.
    own_fields: Names = added(())
    call_hours: PositiveInt | None = added(None)  # sets input_times and output_times by the data's step
    # It also reads the mean of its inputs over each of these spans, which holds the slow anomalies.
    memory_days: tuple[Annotated[int, Field(ge=2, le=366)], ...] = added(())


class Phase(Config):
    """A share of the training steps that is made cheaper."""

    share: float = Field(gt=0, lt=1)
    calls: PositiveInt = 1  # at most
    single: bool = False  # one member with no noise, whose CRPS is its absolute error


class LossConfig(Config):
    name: Literal["mse", "exponential", "crps"] = "mse"
    a: NonNegativeFloat = 0.5  # the exponential loss's weight on heat
    b: NonNegativeFloat = 0.5  # and on cold
    calls: PositiveInt = 2  # of a stepper, in a row
    area_weighted: bool = True
    channel_weights: Literal["equal", "pressure", "heat"] = "equal"
    members: int = Field(2, ge=2)  # for the CRPS
    noise: PositiveFloat = 0.5  # the members' initial noise, in one-step changes
    l1: NonNegativeFloat = 0.0
    l2: NonNegativeFloat = 0.0
    parent_penalty: NonNegativeFloat = 0.0  # on the squared distance from the parent's weights
    fairness: float = added(1.0, ge=0, le=1)  # of the CRPS: 1 is the fair one, and 0 the plain one
    phases: tuple[Phase, ...] = added(())  # that come first, in this order
    lead_decay: NonNegativeFloat = added(0.0)  # the nth lead counts n to the minus this
    # Of the CRPS of the changes from step to step and of the mean over the steps, which keeps a member in one piece.
    coherence: NonNegativeFloat = added(0.0)

    @model_validator(mode="after")
    def _leaves_steps(self) -> Self:
        if sum(phase.share for phase in self.phases) >= 1:
            raise ValueError("the shares of the phases must add up to less than 1")
        return self

    def phase_at(self, share_done: float) -> Phase | None:
        for phase in self.phases:
            if share_done < phase.share:
                return phase
            share_done -= phase.share
        return None


# These fit a training to the hardware. They change only the rounding, or for the cache the order of the samples.
_HOW_IT_FITS = (
    "workers",
    "spatial_ranks",
    "accumulation_steps",
    "sharded",
    "activation_checkpointing",
    "cache_gb",
)


class TrainingConfig(Config):
    checkpoints: PositiveInt = 2
    loss: LossConfig = LossConfig()
    epochs: PositiveInt = 10
    min_epochs: NonNegativeInt = 0
    patience: PositiveInt = 5
    keep: Literal["best", "last"] = "best"  # the weights of which epoch
    samples_per_epoch: PositiveInt | Literal["all", "auto"] = "all"
    budget_cells: PositiveFloat = 3e7  # 'auto' trains on this many samples x grid cells in all
    max_passes: PositiveFloat = 20.0  # but passes over the training period no more often than this
    validation_samples: PositiveInt = 1024
    batch_size: PositiveInt = 32  # over all workers and accumulation steps
    batch_cells: PositiveFloat | None = added(None)  # on a small grid, batch_size doubles up to so many cells
    optimizer: Literal["adam", "adamw", "amsgrad", "muon"] = "adam"
    learning_rate: PositiveFloat = 1e-3
    betas: tuple[float, float] = (0.9, 0.999)
    weight_decay: NonNegativeFloat = 0.0
    schedule: Literal["constant", "cosine", "linear"] = "constant"
    warmup_steps: NonNegativeInt = 0
    max_gradient_norm: PositiveFloat | None = None
    freeze: Names = ()  # prefixes or globs of parameter names
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    workers: PositiveInt = 1
    spatial_ranks: PositiveInt = added(1)  # workers that share each sample, by bands of latitude
    accumulation_steps: PositiveInt = 1
    sharded: bool = False
    activation_checkpointing: bool = False
    cache_gb: PositiveFloat = 1.0  # for each worker
    save_every_steps: PositiveInt = 2000  # and after every epoch
    max_failures: NonNegativeInt = 3
    max_parallel: PositiveInt = 8  # checkpoints trained side by side

    @model_validator(mode="after")
    def _divisible(self) -> Self:
        if self.workers % self.spatial_ranks:
            raise ValueError(
                f"workers ({self.workers}) must be a multiple of spatial_ranks ({self.spatial_ranks})"
            )
        parts = self.workers // self.spatial_ranks * self.accumulation_steps
        if self.batch_size % parts:
            readers = "workers" if self.spatial_ranks == 1 else "workers / spatial_ranks"
            raise ValueError(
                f"batch_size ({self.batch_size}) must be a multiple of {readers} x accumulation_steps ({parts})"
            )
        if not all(0 <= beta < 1 for beta in self.betas):
            raise ValueError("betas must lie from 0 up to, but not including, 1")
        return self

    @property
    def samples_at_once(self) -> int:
        """On one worker."""
        return self.batch_size * self.spatial_ranks // (self.workers * self.accumulation_steps)

    def on_any_hardware(self) -> "TrainingConfig":
        return self.model_copy(update={name: type(self).model_fields[name].default for name in _HOW_IT_FITS})

    def what_is_learnt(self) -> dict[str, Any]:
        """Without the settings that only say how the work is run."""
        return self.model_dump(
            mode="json", exclude={"checkpoints", "max_failures", "max_parallel", "save_every_steps"}
        )
