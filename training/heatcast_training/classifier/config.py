"""The `classifier` section of an experiment."""

from typing import Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from heatcast.config import Config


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

    @property
    def variables(self) -> tuple[str, ...]:
        return {"temperature": ("t2m",), "geopotential": ("z500",)}.get(self.protocol, ("t2m", "z500"))
