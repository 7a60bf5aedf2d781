"""Which layers a forecast's products have, and what each one is called."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from heatcast.data.variables import describe
from heatcast.verify.thresholds import Threshold, thresholds_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.products.config import HEAT_VARIABLES, ProductsConfig

PLUME_LEVELS = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)
_KELVIN_AT_0C = 273.15


class Layer(NamedTuple):
    title: str
    units: str
    kind: str  # probability, temperature, index, level, days, factor or member; plume and reference are not mapped
    verified_by: str | None = None  # the probability whose skill stands for this layer's
    by_day: bool = True  # or else one field covers the whole forecast

    def leading_shape(self, days: int) -> tuple[int, ...]:
        """Its shape for one start, before the row and the column."""
        if self.kind == "plume":
            return days, len(PLUME_LEVELS)
        return (days,) if self.by_day else ()


@dataclass(frozen=True)
class Scope:
    """All that decides which products there are. It needs no store, so a plan can size them too."""

    config: ProductsConfig
    variables: tuple[str, ...]  # the heat variables that are forecast
    days: int
    steps_per_day: int

    @classmethod
    def of(cls, request: ForecastRequest, config: ProductsConfig) -> "Scope":
        variables = tuple(name for name in HEAT_VARIABLES if name in request.variables)
        return cls(config, variables, request.config.days, len(request.lead_hours) // request.config.days)

    @property
    def has_nights(self) -> bool:
        return self.steps_per_day > 1

    @property
    def event_days(self) -> int:
        """The length of the long-lasting heatwave, or 0 if there is none that the forecast covers."""
        event = self.config.event
        return event.duration_days if event and event.duration_days <= self.days else 0

    @cached_property
    def exceedances(self) -> dict[str, tuple[str, Threshold]]:
        """The variable and threshold of each product such as `t2m_above_p95`."""
        return {
            f"{name}_above_{threshold.label}": (name, threshold)
            for name in self.variables
            for threshold in thresholds_of(self.config.percentiles, self.config.thresholds.get(name, ()))
        }

    @cached_property
    def chances(self) -> list[str]:
        """The products that are a share of the members on each day."""
        return [name for name, layer in self.layers.items() if layer.verified_by == name]

    @cached_property
    def layers(self) -> dict[str, Layer]:
        found = {"warning_level": Layer("Warning level", "1", "level", "hot_day")}
        found |= {
            name: Layer(title, "1", "probability", name) for name, title in _chance_titles(self).items()
        }
        found |= _SPELL_LAYERS
        for name in self.variables:
            found |= _variable_layers(self, name)
        return found

    def daily_high(self, variable: str) -> str:
        """What a title calls the day's highest value."""
        return f"the day's {'highest ' if self.has_nights else ''}{describe(variable).long_name}"


def _limit_text(threshold: Threshold) -> str:
    if threshold.is_percentile:
        return f"its local {threshold.value:g}th percentile"
    return f"{threshold.value - _KELVIN_AT_0C:.1f} °C"


def _chance_titles(scope: Scope) -> dict[str, str]:
    config = scope.config
    titles = {
        product: f"Chance that {scope.daily_high(name)} passes {_limit_text(threshold)}"
        for product, (name, threshold) in scope.exceedances.items()
    }
    titles["hot_day"] = (
        f"Chance of a hot day (above the local {config.heatwave_percentile:g}th percentile and "
        f"{config.heatwave_floor_kelvin - _KELVIN_AT_0C:.0f} °C)"
    )
    titles["heatwave"] = f"Chance of a heatwave ({config.heatwave_days} hot days running)"
    if scope.has_nights:
        night_celsius = config.hot_night_kelvin - _KELVIN_AT_0C
        titles["hot_night"] = f"Chance of a hot night (no cooler than {night_celsius:.0f} °C)"
    titles["excess_heat"] = "Chance of a positive excess heat factor"
    return titles


_SPELL_LAYERS = {
    "heatwave_any": Layer(
        "Chance of a heatwave at some time in the forecast", "1", "probability", "heatwave", by_day=False
    ),
    "heatwave_onset": Layer("Likeliest first day of a heatwave", "1", "days", "heatwave", by_day=False),
    "heatwave_length": Layer(
        "Days that a heatwave lasts within the forecast, if one comes", "1", "days", "heatwave", by_day=False
    ),
    "heatwave_peak": Layer(
        "Peak temperature of a heatwave, if one comes", "K", "temperature", "heatwave", by_day=False
    ),
    "excess_heat_factor": Layer(
        "Excess heat factor, mean of the members' positive part", "K2", "factor", "excess_heat"
    ),
}


def _variable_layers(scope: Scope, name: str) -> dict[str, Layer]:
    what, percentile = scope.daily_high(name), scope.config.heatwave_percentile
    own_chances = [product for product, (variable, _) in scope.exceedances.items() if variable == name]
    by = next(iter(own_chances), "hot_day" if name == "t2m" else None)
    return {
        f"{name}_median": Layer(f"Median of {what}", "K", "temperature", by),
        f"{name}_worst_case": Layer(
            f"Plausible worst case of {what}: the hottest member", "K", "temperature", by
        ),
        f"{name}_worst_member": Layer("The member behind the worst case", "1", "member"),
        f"{name}_efi": Layer(
            f"Extreme forecast index of {what}, against the record's climate", "1", "index", by
        ),
        f"{name}_plume": Layer(f"Quantiles of {what}", "K", "plume", by),
        f"{name}_normal": Layer(f"Normal of {what}", "K", "reference"),
        f"{name}_threshold": Layer(f"Local {percentile:g}th percentile of {what}", "K", "reference"),
        f"{name}_truth": Layer(f"What {what} turned out to be", "K", "reference"),
    }
