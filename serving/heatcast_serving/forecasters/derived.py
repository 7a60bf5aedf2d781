"""Forecasters that change a network's fields member by member, on the device."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from heatcast.arrays import Array
from heatcast.data.canonical.derived import derivation
from heatcast.forecaster import Fields, Forecaster
from heatcast.sphere.tiles import as_slice
from heatcast.times import hours
from heatcast_serving.forecasters.baselines import Record
from heatcast_training.device import to_device


@dataclass(frozen=True)
class Cropped:
    inner: Forecaster[Tensor]
    rows: range | None
    columns: Array | None

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Tensor]]:
        rollout = self.inner.rollout(start, lead_hours)
        return ({name: self._crop(values) for name, values in fields.items()} for fields in rollout)

    def _crop(self, values: Tensor) -> Tensor:
        if self.rows is not None:
            values = values[:, as_slice(self.rows)]
        if self.columns is not None:
            values = values.index_select(2, to_device(self.columns, values.device))
        return values


@dataclass(frozen=True)
class Corrected:
    inner: Forecaster[Tensor]
    affine: Forecaster[Array]  # for each corrected variable, its offset and its scale as two members

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Tensor]]:
        return map(_corrected, self.inner.rollout(start, lead_hours), self.affine.rollout(start, lead_hours))


def _corrected(fields: Mapping[str, Tensor], affine: Fields) -> dict[str, Tensor]:
    corrected = dict(fields)
    for name, both in affine.items():
        offset, scale = to_device(both, fields[name].device)
        corrected[name] = (scale * fields[name]).add_(offset)
    return corrected


@dataclass(frozen=True)
class LowsBelowHighs:
    """For daily data whose t2m is the day's high. Each is predicted and corrected alone, so they could cross."""

    inner: Forecaster[Tensor]

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Tensor]]:
        rollout = self.inner.rollout(start, lead_hours)
        return ({**fields, "tasmin": torch.minimum(fields["tasmin"], fields["t2m"])} for fields in rollout)


def leads_behind(
    variables: Sequence[str], held: Sequence[str], lead_hours: Sequence[int], step_hours: int
) -> list[int]:
    """The leads that must be computed for these: every step of the day before each, for a daily statistic."""
    rules = [derivation(name, held) for name in variables if name not in held]
    needs_whole_days = any(rule and rule.is_daily for rule in rules)
    hours_back = range(0, 24, step_hours) if needs_whole_days else [0]
    return sorted({lead - back for lead in lead_hours for back in hours_back if lead > back})


@dataclass(frozen=True)
class Derived:
    """Yields `variables`, made from the inner one's `held`. Hours before the start come from the record."""

    inner: Forecaster[Tensor]
    variables: Sequence[str]
    held: Sequence[str]
    record: Record
    step_hours: int

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Tensor]]:
        computed = leads_behind(self.variables, self.held, lead_hours, self.step_hours)
        steps = zip(computed, self.inner.rollout(start, computed), strict=True)
        return self._derive(start, set(lead_hours), steps)

    def _derive(
        self, start: np.datetime64, wanted: set[int], steps: Iterator[tuple[int, Mapping[str, Tensor]]]
    ) -> Iterator[Mapping[str, Tensor]]:
        hours_kept = 24 - leads_behind(self.variables, self.held, [24], self.step_hours)[0]
        known: dict[int, dict[str, Tensor]] = {}  # by lead, and then by variable
        for lead, fields in steps:
            known = {
                earlier: earlier_fields
                for earlier, earlier_fields in known.items()
                if earlier >= lead - hours_kept
            }
            known[lead] = dict(fields)
            if lead in wanted:
                yield {name: self._field(name, lead, start, known) for name in self.variables}

    def _field(
        self, name: str, lead: int, start: np.datetime64, known: dict[int, dict[str, Tensor]]
    ) -> Tensor:
        """One variable at one lead. Whatever is worked out on the way is added to `known`."""
        at_lead = known.setdefault(lead, {})
        if name in at_lead:
            return at_lead[name]
        rule = derivation(name, self.held)
        if lead <= 0 or rule is None:
            newest = known[max(known)][self.held[0]]
            observed = self.record.observed(name, start + hours([lead]))
            field = to_device(observed, newest.device).expand_as(newest)
        elif rule.is_daily:
            day = [
                self._field(rule.inputs[0], lead - back, start, known)
                for back in range(0, 24, self.step_hours)
            ]
            field = rule.function(torch.stack(day))
        else:
            field = rule.function(*(self._field(part, lead, start, known) for part in rule.inputs))
        at_lead[name] = field
        return field
