"""The `classifier` section of an experiment."""

from typing import Any, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, ValidationInfo, field_validator

from heatcast.config import Config, added
from heatcast.data.prepared.recipe import Names
from heatcast_training.config import LossConfig, ModelConfig, Phase, TrainingConfig

_EMULATOR = ModelConfig(
    name="noisy-unet",
    options={"widths": [16, 32]},
    transform="anomaly",
    predict_change=True,
    noise_km=(500, 1000, 2000),
    forcings=("insolation", "normal", "spread"),
    geometry=("sin_latitude", "abs_sin_latitude"),
)
_EMULATOR_TRAINING = TrainingConfig(
    loss=LossConfig(
        name="crps", fairness=0.95, calls=5, phases=(Phase(share=0.5, single=True), Phase(share=0.4, calls=2))
    ),
    epochs=1,
    samples_per_epoch=2400,
    validation_samples=4,
    batch_size=4,
    optimizer="muon",
    learning_rate=1e-2,
    betas=(0.9, 0.99),
    weight_decay=0.1,
    schedule="linear",
    warmup_steps=20,
    max_gradient_norm=1,
)
_PRETRAINING = TrainingConfig(
    epochs=4,
    samples_per_epoch=4096,
    validation_samples=4096,
    batch_size=64,
    schedule="cosine",
    precision="float32",
)


class EmulatorConfig(Config):
    """A network that learns each fold's weather, and then makes more years of it."""

    seasons: int = Field(300, ge=20)  # to simulate for each fold, one a year
    spin_up_days: PositiveInt = 45  # in which a run forgets the real day that it started from
    members: NonNegativeInt = 8  # for the emulator's own chance of the event. 0 leaves that out
    variables: Names = ("swvl1",)  # that it steps beside the classifier's, where the source has them
    model: ModelConfig = _EMULATOR
    training: TrainingConfig = _EMULATOR_TRAINING
    pretraining: TrainingConfig = _PRETRAINING  # of the classifier, on the simulated seasons

    @field_validator("members")
    @classmethod
    def _has_a_spread(cls, members: int) -> int:
        if members == 1:
            raise ValueError("an ensemble needs two members, or 0 to leave it out")
        return members

    @field_validator("model", "training", "pretraining", mode="before")
    @classmethod
    def _over_the_default(cls, given: Any, info: ValidationInfo) -> Any:
        default = cls.model_fields[str(info.field_name)].default
        return default.model_dump() | given if isinstance(given, dict) else given


class ClassifierConfig(Config):
    # The paper's P1 to P4: t2m alone, z500 alone, both in a network each, both stacked in one.
    protocol: Literal["temperature", "geopotential", "combined", "stacked"] = "stacked"
    delays_days: tuple[NonNegativeInt, ...] = Field((0, 1, 5, 10, 15), min_length=1)
    trials: PositiveInt = 3
    folds: PositiveInt = 1  # 1 uses data.splits; more cross-validate by whole years and pool
    ordinary_per_event: PositiveFloat = 2.0
    latitude_edge: float = Field(30.0, gt=-85, lt=85)  # inputs lie poleward of it; negative for the south
    spectrum_size: int = Field(64, ge=8, le=512)
    compare_without_transfer: bool = True  # also train each fine-tune's level from scratch
    from_logistic: bool = added(
        False
    )  # the network corrects a logistic regression, and so starts as good as that
    emulator: EmulatorConfig | None = added(None)

    @property
    def variables(self) -> tuple[str, ...]:
        return {"temperature": ("t2m",), "geopotential": ("z500",)}.get(self.protocol, ("t2m", "z500"))
