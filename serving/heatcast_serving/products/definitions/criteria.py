"""A service's own criteria, as they are written under `products.events`."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from heatcast.config import Config, added
from heatcast.heat.temperatures import LEAST_PLAUSIBLE_K, Unit, in_kelvin, temperature_text, to_kelvin

QUANTITIES = {
    "high": "high",
    "low": "low",
    "mean": "daily mean",
    "heat_index": "heat index",
    "wbgt": "WBGT",
    "utci": "UTCI",
}
_RELATIONS = ("above", "at_least")
_NUMBER = r"[0-9]{1,4}(?:\.[0-9]{1,6})?"
_PERCENTILE = re.compile(rf"p ?({_NUMBER})", re.IGNORECASE)
_DEPARTURE = re.compile(rf"normal(?: *([-+]) *({_NUMBER}) *(.*))?", re.IGNORECASE)
_FORMS = "Write a temperature (35 degC), a percentile (p95), a departure (normal + 4.5 K) or a table's column"


@dataclass(frozen=True)
class Limit:
    kind: Literal["fixed", "percentile", "departure", "column"]
    value: float = 0.0  # kelvin, or the percentile
    column: str = ""

    @classmethod
    def parse(cls, written: float | str, unit: Unit) -> "Limit":
        """A bare number is in `unit`, unless it can only be kelvin."""
        text = re.sub(r"(?<=\d),(?=\d)", ".", " ".join(str(written).split()))
        if re.fullmatch(rf"[-+]?{_NUMBER}", text):
            number = float(text)
            return cls("fixed", number if number >= LEAST_PLAUSIBLE_K else round(to_kelvin(number, unit), 2))
        if isinstance(kelvin := in_kelvin(text), float):
            return cls("fixed", kelvin)
        if percentile := _PERCENTILE.fullmatch(text):
            if not 0 < float(percentile[1]) < 100:
                raise ValueError("a percentile lies between 0 and 100")
            return cls("percentile", float(percentile[1]))
        if departure := _DEPARTURE.fullmatch(text):
            sign, degrees, units = departure.groups("")
            zero, hundred = (in_kelvin(f"{count} {units or unit}") for count in (0, 180))
            if isinstance(zero, float):
                return cls("departure", float(sign + degrees or 0) * round(hundred - zero) / 180)
        elif text[:1].isalpha():
            return cls("column", column=text)
        raise ValueError(_FORMS)

    def __str__(self) -> str:
        return {
            "fixed": temperature_text(self.value, "degC"),
            "percentile": f"its local {self.value:g}th percentile",
            "departure": f"its normal {'-' if self.value < 0 else '+'} {round(abs(self.value), 2):g} K",
            "column": f"the place's own '{self.column}'",
        }[self.kind]


@dataclass(frozen=True)
class Comparison:
    quantity: str
    limit: Limit
    is_inclusive: bool

    def __str__(self) -> str:
        return f"a {QUANTITIES[self.quantity]} {'of at least' if self.is_inclusive else 'above'} {self.limit}"


@dataclass(frozen=True)
class Clause:
    """Holds where all its parts do, or any. With more days, it holds on each day of such a run."""

    parts: tuple["Comparison | Clause", ...]
    is_any: bool = False
    days: int = 1
    as_mean: bool = False

    @cached_property
    def comparisons(self) -> list[Comparison]:
        nested = (part.comparisons if isinstance(part, Clause) else [part] for part in self.parts)
        return [comparison for comparisons in nested for comparison in comparisons]

    @property
    def reach_days(self) -> int:
        """How many days before a day, and after it, can decide it."""
        return (
            self.days
            - 1
            + max((part.reach_days for part in self.parts if isinstance(part, Clause)), default=0)
        )

    def __str__(self) -> str:
        texts = (
            f"({part})" if isinstance(part, Clause) and len(self.parts) > 1 else str(part)
            for part in self.parts
        )
        span = f", as means over {self.days} days" if self.as_mean else f", on {self.days} days running"
        return (" or " if self.is_any else " and ").join(texts) + (span if self.days > 1 else "")


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _readable(limit: float | str) -> float | str:
    Limit.parse(limit, "degC")
    return limit


_Limit = Annotated[float | str, AfterValidator(_readable)]
Limits = Annotated[
    tuple[_Limit, ...], BeforeValidator(_listed, json_schema_input_type=float | str | list[float | str])
]


class Condition(Config):
    """All that it names must hold."""

    high_above: Limits = added(())
    high_at_least: Limits = added(())
    low_above: Limits = added(())
    low_at_least: Limits = added(())
    mean_above: Limits = added(())
    mean_at_least: Limits = added(())
    heat_index_above: Limits = added(())
    heat_index_at_least: Limits = added(())
    wbgt_above: Limits = added(())
    wbgt_at_least: Limits = added(())
    utci_above: Limits = added(())
    utci_at_least: Limits = added(())
    days: int = Field(1, ge=1, le=30)
    as_mean: bool = False  # the means over those days must pass, and not each day

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        clause = self.clause("degC")
        if not clause.parts:
            raise ValueError("it needs a condition, such as high_above: 35 degC")
        if self.as_mean and clause.reach_days >= self.days:
            raise ValueError("the conditions within a mean over days cannot have days of their own")
        return self

    def _joined(self, unit: Unit) -> Iterator[Clause]:
        return iter(())

    def clause(self, unit: Unit) -> Clause:
        comparisons = (
            Comparison(quantity, Limit.parse(written, unit), relation == "at_least")
            for quantity in QUANTITIES
            for relation in _RELATIONS
            for written in getattr(self, f"{quantity}_{relation}")
        )
        return Clause((*comparisons, *self._joined(unit)), days=self.days, as_mean=self.as_mean)


def _joined(every: Sequence[Condition], either: Sequence[Condition], unit: Unit) -> Iterator[Clause]:
    yield from (condition.clause(unit) for condition in every)
    if either:
        yield Clause(tuple(condition.clause(unit) for condition in either), is_any=True)


class ConditionGroup(Condition):
    all: tuple[Condition, ...] = added(())
    any: tuple[Condition, ...] = added(())

    def _joined(self, unit: Unit) -> Iterator[Clause]:
        return _joined(self.all, self.any, unit)


class EventCriterion(Condition):
    all: tuple[ConditionGroup, ...] = added(())
    any: tuple[ConditionGroup, ...] = added(())

    def _joined(self, unit: Unit) -> Iterator[Clause]:
        return _joined(self.all, self.any, unit)
