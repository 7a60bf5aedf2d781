"""Forecasters that change another's fields member by member."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from heatcast.arrays import Array
from heatcast.data.derived import derivation
from heatcast.forecaster import Fields, Forecaster
from heatcast.summary import Summary
from heatcast.times import hours
from heatcast_serving.forecasters.baselines import PreparedRecord, Record

Field = TypeVar("Field", bound=Array | Summary)


@dataclass(frozen=True)
class Selected:
    inner: Forecaster[Array]
    window: PreparedRecord | None = None  # whose part of the grid is kept
    members: range | None = None

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        rollout = self.inner.rollout(start, lead_hours)
        return ({name: self._select(values) for name, values in fields.items()} for fields in rollout)

    def _select(self, values: Array) -> Array:
        values = values if self.members is None else values[self.members]
        return values if self.window is None else self.window.cropped(values)


@dataclass(frozen=True)
class Corrected:
    inner: Forecaster[Array]
    affine: Forecaster[Array]  # for each corrected variable, its offset and its scale as two members

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        both = zip(self.inner.rollout(start, lead_hours), self.affine.rollout(start, lead_hours), strict=True)
        return (
            {**fields, **{name: offset + scale * fields[name] for name, (offset, scale) in affine.items()}}
            for fields, affine in both
        )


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
    parts: Sequence[Forecaster[Field]]

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Field]]:
        for each in zip(*(part.rollout(start, lead_hours) for part in self.parts), strict=True):
            yield {name: field for fields in each for name, field in fields.items()}


def leads_behind(
    variables: Sequence[str], held: Sequence[str], lead_hours: Sequence[int], step_hours: int
) -> list[int]:
    """The leads that must be computed for these: every step of the day before each, for a daily statistic."""
    rules = [derivation(name, held) for name in variables if name not in held]
    back = range(0, 24, step_hours) if any(rule and rule.is_daily for rule in rules) else [0]
    return sorted({lead - hour for lead in lead_hours for hour in back if lead > hour})


@dataclass(frozen=True)
class Derived:
    """Yields `variables`, made from the inner one's `held`. Hours before the start come from the record."""

    inner: Forecaster[Array]
    variables: Sequence[str]
    held: Sequence[str]
    record: Record
    step_hours: int

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        computed = leads_behind(self.variables, self.held, lead_hours, self.step_hours)
        return self._derive(
            start, set(lead_hours), zip(computed, self.inner.rollout(start, computed), strict=True)
        )

    def _derive(
        self, start: np.datetime64, wanted: set[int], steps: Iterator[tuple[int, Fields]]
    ) -> Iterator[Fields]:
        day: dict[int, dict[str, Array]] = {}

        def value(name: str, lead: int) -> Array:
            known = day.setdefault(lead, {})
            if name not in known:
                rule = derivation(name, self.held)
                if lead <= 0 or rule is None:
                    known[name] = self.record.observed(name, start + hours([lead]))
                elif rule.is_daily:
                    parts = [value(rule.inputs[0], lead - hour) for hour in range(0, 24, self.step_hours)]
                    known[name] = rule.function(np.stack(np.broadcast_arrays(*parts)))
                else:
                    known[name] = rule.function(*(value(part, lead) for part in rule.inputs)).astype(
                        np.float32
                    )
            return known[name]

        for lead, fields in steps:
            day = {earlier: known for earlier, known in day.items() if earlier > lead - 24} | {
                lead: dict(fields)
            }
            if lead in wanted:
                yield {name: value(name, lead) for name in self.variables}
