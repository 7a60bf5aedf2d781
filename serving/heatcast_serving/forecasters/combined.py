"""Forecasters that are made from stored ones, for scoring."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from heatcast.arrays import Array
from heatcast.forecaster import Fields, Forecaster
from heatcast.sphere.tiles import as_slice
from heatcast.summary import Summary

Field = TypeVar("Field", bound=Array | Summary)


@dataclass(frozen=True)
class Selected:
    """Some of another's members."""

    inner: Forecaster[Array]
    members: range

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        for fields in self.inner.rollout(start, lead_hours):
            yield {name: values[as_slice(self.members)] for name, values in fields.items()}


@dataclass(frozen=True)
class Uncorrected:
    """Undoes `Corrected`, so that the raw ensemble can be scored without being stored."""

    inner: Forecaster[Array | Summary]
    affine: Forecaster[Array]

    def rollout(
        self, start: np.datetime64, lead_hours: Sequence[int]
    ) -> Iterator[Mapping[str, Array | Summary]]:
        both = zip(self.inner.rollout(start, lead_hours), self.affine.rollout(start, lead_hours), strict=True)
        for fields, affine in both:
            yield {name: _undone(field, *affine[name]) for name, field in fields.items() if name in affine}


def _undone(field: Array | Summary, offset: Array, scale: Array) -> Array | Summary:
    return (
        field.affine(-offset / scale, 1 / scale) if isinstance(field, Summary) else (field - offset) / scale
    )


@dataclass(frozen=True)
class Joined(Generic[Field]):
    """The variables of several forecasters, side by side."""

    parts: Sequence[Forecaster[Field]]

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Field]]:
        for each in zip(*(part.rollout(start, lead_hours) for part in self.parts), strict=True):
            yield {name: field for fields in each for name, field in fields.items()}
