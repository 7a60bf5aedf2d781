"""Which layers a forecast's products have, and what each one is called."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from heatcast.data.canonical.variables import describe
from heatcast.data.feeds.parameters import HIGHEST, LOWEST
from heatcast.heat.peaks import FEWEST_SAMPLES
from heatcast.verify.thresholds import Threshold, thresholds_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.products.definitions.config import HEAT_VARIABLES, ProductsConfig, WarningRule

PLUME_LEVELS = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)
RAW_SUFFIX = "_raw"  # of the plain share of members, beside a calibrated chance
MEMBER_KINDS = (
    "probability",
    "temperature",
    "index",
    "days",
    "factor",
    "member",
    "plume",
)  # made from the members
OWN_HIGHS, OWN_LOWS = HIGHEST, LOWEST  # over each step, where a forecast has them
_KELVIN_AT_0C = 273.15


class Layer(NamedTuple):
    title: str
    units: str
    # probability, share, temperature, index, level, days, factor or member; plume and reference are not mapped
    kind: str
    verified_by: str | None = None  # the probability whose skill stands for this layer's
    by_day: bool = True  # or else one field covers the whole forecast

    def leading_shape(self, days: int) -> tuple[int, ...]:
        """Its shape for one start, before the row and the column."""
        if self.kind == "plume":
            return days, len(PLUME_LEVELS)
        return (days,) if self.by_day else ()


@dataclass(frozen=True)
class ProductSet:
    """All that decides which products there are. It needs no store, so a plan can size them too."""

    config: ProductsConfig
    variables: tuple[str, ...]  # the heat variables that are forecast
    days: int
    steps_per_day: int
    calibrated: bool = False  # whether the chances are
    climates: tuple[str, ...] | None = (
        None  # the daily statistics that have one; by default all that are wanted
    )
    holds_start: bool = False  # whether the members' first lead is 0
    has_own_extremes: bool = False

    @classmethod
    def of(cls, request: ForecastRequest, config: ProductsConfig) -> "ProductSet":
        variables = tuple(name for name in HEAT_VARIABLES if name in request.variables)
        days, is_calibrated = request.config.days, bool(request.ensemble.chances)
        return cls(
            config,
            variables,
            days,
            len(request.lead_hours) // days,
            is_calibrated,
            request.store.recipe.daily,
        )

    @property
    def has_climate(self) -> bool:
        return self.climates != ()

    @property
    def knows_whole_days(self) -> bool:
        """Whether there are climates of the daily mean and of the night's low, too."""
        return self.climates is None or "t2m_daily_mean" in self.climates

    @property
    def day_kind(self) -> str:
        """`local` dates, days by `lead`, or the dates of daily `data`."""
        return "data" if self.steps_per_day == 1 and self.config.days == "local" else self.config.days

    @cached_property
    def estimates_highs(self) -> bool:
        """The members follow the climate, which an ensemble may hold for only one kind of high."""
        held = [name for name in ("t2m_daily_peak", "t2m_daily_max") if name in (self.climates or ())]
        if len(held) == 1 and self.knows_whole_days:
            return held == ["t2m_daily_peak"]
        return self.config.estimate_highs and self.steps_per_day >= FEWEST_SAMPLES

    def high_of(self, variable: str) -> str:
        """The name of the daily statistic that the record and its climate give the day's high by."""
        peak = f"{variable}_daily_peak"
        is_held = self.climates is None or peak in self.climates
        return peak if is_held and self.estimates_highs else f"{variable}_daily_max"

    @property
    def dangers(self) -> dict[str, float]:
        return {name: limit for name, limit in self.config.danger_kelvin.items() if name in self.variables}

    @property
    def read_variables(self) -> tuple[str, ...]:
        return (*self.variables, OWN_HIGHS, OWN_LOWS) if self.has_own_extremes else self.variables

    @property
    def leads(self) -> range:
        """The positions of the members' leads."""
        return range(self.days * self.steps_per_day + self.holds_start)

    @cached_property
    def rules(self) -> tuple[WarningRule, ...]:
        """Those whose product there is."""
        return tuple(
            rule for rule in self.config.rules(has_climate=self.has_climate) if rule.product in self.chances
        )

    @property
    def has_nights(self) -> bool:
        return self.steps_per_day > 1

    @property
    def event_days(self) -> int:
        """The length of the long-lasting heatwave, or 0 if there is none that the forecast covers."""
        event = self.config.event
        return (
            event.duration_days if event and event.duration_days <= self.days and self.knows_whole_days else 0
        )

    @cached_property
    def exceedances(self) -> dict[str, tuple[str, Threshold]]:
        """The variable and threshold of each product such as `t2m_above_p95`."""
        percentiles = self.config.percentiles if self.has_climate else ()
        return {
            f"{name}_above_{threshold.label}": (name, threshold)
            for name in self.variables
            for threshold in thresholds_of(percentiles, self.config.thresholds.get(name, ()))
        }

    @cached_property
    def chances(self) -> list[str]:
        """The products that are a share of the members on each day."""
        return [name for name, layer in self.layers.items() if layer.verified_by == name]

    @property
    def main_chance(self) -> str:
        """The product whose skill stands for the warning level's."""
        return "hot_day" if self.has_climate else "dangerous_day"

    @cached_property
    def layers(self) -> dict[str, Layer]:
        layers = {"warning_level": Layer("Warning level", "1", "level", self.main_chance)}
        titles = _chance_titles(self)
        layers |= {name: Layer(title, "1", "probability", name) for name, title in titles.items()}
        layers |= {name: layer for name, layer in _SPELL_LAYERS.items() if layer.verified_by in titles}
        for name in self.variables:
            layers |= _variable_layers(self, name)
        for name, title in titles.items() if self.calibrated else ():
            layers[name + RAW_SUFFIX] = Layer(f"{title}, as the plain share of the members", "1", "share")
        return layers

    def daily_high(self, variable: str) -> str:
        """What a title calls the day's highest value."""
        kind = "highest " if self.has_nights else "mean " if self.config.daily_values == "means" else ""
        return f"the day's {kind}{describe(variable).long_name}"


def _limit_text(threshold: Threshold) -> str:
    if threshold.is_percentile:
        return f"its local {threshold.value:g}th percentile"
    return f"{threshold.value - _KELVIN_AT_0C:.1f} °C"


def _chance_titles(product_set: ProductSet) -> dict[str, str]:
    config = product_set.config
    titles = {
        product: f"Chance that {product_set.daily_high(name)} passes {_limit_text(threshold)}"
        for product, (name, threshold) in product_set.exceedances.items()
    }
    if product_set.has_climate:
        floor = _celsius(config.heatwave_floor_kelvin)
        titles["hot_day"] = (
            f"Chance of a hot day (above the local {config.heatwave_percentile:g}th percentile and {floor})"
        )
        titles["heatwave"] = f"Chance of a heatwave ({config.heatwave_days} hot days running)"
        titles["severe_heat"] = "Chance of severe heat (among the year's hottest days, and long or dangerous)"
        worse = "with an unusually hot night" if product_set.has_nights else "both long and dangerous"
        titles["extreme_heat"] = f"Chance of extreme heat (severe, in a heatwave, {worse})"
    else:
        limits = (
            f"{describe(name).long_name} above {_celsius(limit)}"
            for name, limit in product_set.dangers.items()
        )
        titles["dangerous_day"] = f"Chance of a dangerous day ({' or '.join(limits)})"
        titles["dangerous_spell"] = f"Chance of a dangerous spell ({config.heatwave_days} such days running)"
        if product_set.has_nights:
            night = _celsius(config.dangerous_night_kelvin)
            titles["dangerous_nights"] = f"Chance of a dangerous spell with a night no cooler than {night}"
    if product_set.has_nights:
        titles["hot_night"] = f"Chance of a hot night (no cooler than {_celsius(config.hot_night_kelvin)})"
    if product_set.knows_whole_days:
        titles["excess_heat"] = "Chance of a positive excess heat factor"
    return titles


def _celsius(kelvin: float) -> str:
    return f"{kelvin - _KELVIN_AT_0C:.0f} °C"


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


def _variable_layers(product_set: ProductSet, name: str) -> dict[str, Layer]:
    what, percentile = product_set.daily_high(name), product_set.config.heatwave_percentile
    exceedances = [product for product, (variable, _) in product_set.exceedances.items() if variable == name]
    by = next(iter(exceedances), product_set.main_chance if name == "t2m" else None)
    layers = {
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
    if not product_set.has_climate:
        del layers[f"{name}_efi"]
    return layers
