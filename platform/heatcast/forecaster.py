"""What networks, baselines, stored forecasts and the truth have in common."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol, TypeAlias, TypeVar

import numpy as np

from heatcast.arrays import Array

Field_co = TypeVar("Field_co", covariant=True)
Fields: TypeAlias = Mapping[str, Array]


class Forecaster(Protocol[Field_co]):
    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Field_co]]:
        """For each of the ascending leads, each variable: as (member, latitude, longitude), or as a summary."""
