"""Which layers a forecast's products have, and what each one is called."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from heatcast.data.canonical.derived import ingredients
from heatcast.data.canonical.variables import describe
from heatcast.data.feeds.parameters import HIGHEST, LOWEST
from heatcast.data.prepared.store import PreparedStore
from heatcast.heat.peaks import FEWEST_SAMPLES
from heatcast.heat.temperatures import celsius_text
from heatcast.heat.variables import INDEX_FORMS, warned_of
from heatcast.verify.thresholds import Threshold, thresholds_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.products.definitions.config import ProductsConfig, WarningRule
from heatcast_serving.products.definitions.criteria import QUANTITIES, Clause, Comparison
from heatcast_serving.products.definitions.events import EVENTS, Event, Requirement, implied_by
from heatcast_serving.products.definitions.metadata import DayKind

PLUME_LEVELS = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)
RAW_SUFFIX = "_raw"  # of the plain share of members, beside a calibrated chance
MEMBER_KINDS = (
    "probability",
    "temperature",
    "index",
    "days",
    "factor",
    "degree_days",
    "member",
    "count",
    "plume",
)  # need members
RETURN_LEVEL_YEARS = (2, 10, 50)
COOLING = "cooling_degree_days"
LOWS, MEANS = "t2m_daily_min", "t2m_daily_mean"
DAILY_LOWS = "tasmin"  # in a forecast of one value a day


class Layer(NamedTuple):
    title: str
    units: str
    # probability, share, temperature, index, level, days, factor, degree_days or years.
    # These are not mapped: member, count, plume and reference
    kind: str
    verified_by: str | None = None  # the probability whose skill stands for this layer's
    by_day: bool = True  # or else one field covers the whole forecast
    is_of_climate: bool = False

    @property
    def needs_members(self) -> bool:
        return self.kind in MEMBER_KINDS and not self.is_of_climate

    def leading_shape(self, days: int) -> tuple[int, ...]:
        """Its shape for one start, before the row and the column."""
        if self.kind == "plume":
            return days, len(PLUME_LEVELS)
        return (days,) if self.by_day else ()


def extremes_among(variables: Collection[str], is_daily: bool) -> tuple[str, ...]:
    return tuple(name for name in ((DAILY_LOWS,) if is_daily else (HIGHEST, LOWEST)) if name in variables)


def indices_among(held: Collection[str], config: ProductsConfig) -> tuple[str, ...]:
    """For each index that is asked for, the best form that these variables give."""
    forms = (
        [form for form in INDEX_FORMS[name] if ingredients(form, held)] for name in config.wanted_indices
    )
    return tuple(possible[0] for possible in forms if possible)


def climates_in(store: PreparedStore) -> tuple[str, ...]:
    return *store.recipe.daily, *extremes_among(store.targets, store.step_hours == 24)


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
    extremes: tuple[str, ...] = ()  # those of `extremes_among` that the forecast has
    uneven_steps: tuple[int, ...] | None = None  # the step of each lead, if there is not a lead for each step
    days_to_first_date: int = 1  # from the start's date, for daily data
    has_means: bool = True  # a forecast of daily highs has none, unless it is its climate's own model
    record_years: tuple[int, int] | None = None  # the first and the last, if the climate has records

    @classmethod
    def of(cls, request: ForecastRequest, config: ProductsConfig) -> "ProductSet":
        variables = warned_of(request.variables)
        days, is_calibrated = request.config.days, bool(request.ensemble.chances)
        return cls(
            config,
            variables,
            days,
            len(request.lead_hours) // days,
            is_calibrated,
            climates_in(request.store),
            extremes=extremes_among(request.variables, request.store.step_hours == 24),
        )

    @property
    def has_climate(self) -> bool:
        return self.climates != ()

    @property
    def knows_whole_days(self) -> bool:
        """Whether the daily mean is forecast, and has a climate."""
        return self.has_means and self.has_climate_of(MEANS)

    def has_climate_of(self, statistic: str) -> bool:
        return self.climates is None or statistic in self.climates

    @property
    def variables_with_climate(self) -> tuple[str, ...]:
        return tuple(name for name in self.variables if self.has_climate_of(self.high_of(name)))

    @property
    def is_daily(self) -> bool:
        return self.steps_per_day == 1

    @property
    def day_kind(self) -> DayKind:
        """`local` dates, days by `lead`, or the dates of daily `data`."""
        return "data" if self.is_daily and self.config.days == "local" else self.config.days

    @cached_property
    def estimates_highs(self) -> bool:
        """The members follow the climate, which an ensemble may hold for only one kind of high."""
        held = [name for name in ("t2m_daily_peak", "t2m_daily_max") if name in (self.climates or ())]
        if len(held) == 1 and self.has_climate_of(MEANS):
            return held == ["t2m_daily_peak"]
        return self.config.estimate_highs and self.steps_per_day >= FEWEST_SAMPLES

    def high_of(self, variable: str) -> str:
        """The name of the daily statistic that the record and its climate give the day's high by."""
        peak = f"{variable}_daily_peak"
        return peak if self.has_climate_of(peak) and self.estimates_highs else f"{variable}_daily_max"

    @property
    def dangers(self) -> dict[str, float]:
        return {name: limit for name, limit in self.config.danger_kelvin.items() if name in self.variables}

    @property
    def read_variables(self) -> tuple[str, ...]:
        return (*self.variables, *self.extremes)

    @property
    def steps(self) -> tuple[int, ...]:
        """The step of each of the members' leads. Step 0 is the start."""
        return self.uneven_steps or tuple(range(1 - self.holds_start, self.days * self.steps_per_day + 1))

    @property
    def leads(self) -> range:
        """The positions of the members' leads."""
        return range(len(self.steps))

    @property
    def step_hours(self) -> int:
        return 24 // self.steps_per_day

    @property
    def longest_step_hours(self) -> int:
        return self.step_hours * max(later - earlier for earlier, later in pairwise((0, *self.steps)))

    def lacks_for(self, event: Event) -> list[Requirement]:
        has = {
            "a climate": self.has_climate,
            "nights": self.has_nights,
            "daily means": self.knows_whole_days,
            "a climate of 20 years": self.record_years is not None,
        }
        return [requirement for requirement in event.requires if not has[requirement]]

    @cached_property
    def events(self) -> list[Event]:
        """Those of the table that are made."""
        named = {rule.product for rule in self.config.rules(has_climate=self.has_climate)}
        wanted = named.union(*map(implied_by, named))
        possible = (event for event in EVENTS.values() if not self.lacks_for(event))
        return [
            event
            for event in possible
            if event.name in wanted or not (event.is_fallback and self.has_climate)
        ]

    @cached_property
    def rules(self) -> tuple[WarningRule, ...]:
        """Those whose product there is."""
        return tuple(
            rule for rule in self.config.rules(has_climate=self.has_climate) if rule.product in self.chances
        )

    @property
    def has_nights(self) -> bool:
        return not self.is_daily or DAILY_LOWS in self.extremes

    @property
    def low(self) -> str:
        """The name that the record and its climate give the night's low by."""
        is_like_ours = DAILY_LOWS in self.extremes or not self.has_climate_of(LOWS)
        return DAILY_LOWS if is_like_ours and self.has_climate_of(DAILY_LOWS) else LOWS

    @property
    def holds_daily_highs(self) -> bool:
        """If so, a day's mean is taken as halfway between its high and its low."""
        return self.is_daily and self.config.daily_values != "means"

    @cached_property
    def criteria(self) -> dict[str, Clause]:
        return self.config.criteria

    def variable_of(self, quantity: str) -> str | None:
        """The variable behind a criterion's quantity, or None if the forecast does not give that quantity."""
        is_given = {
            "high": self.holds_daily_highs or not self.is_daily,
            "low": self.has_nights,
            "mean": self.has_nights or not self.holds_daily_highs,
        }
        if quantity in is_given:
            return "t2m" if is_given[quantity] else None
        return next((name for name in INDEX_FORMS.get(quantity, (quantity,)) if name in self.variables), None)

    def climate_name_of(self, quantity: str) -> str | None:
        """The daily statistic whose climate is that quantity's, if it has one."""
        variable = self.variable_of(quantity)
        if variable is None or (quantity == "mean" and self.holds_daily_highs):
            return None
        statistic = {"low": self.low, "mean": MEANS}.get(quantity) or self.high_of(variable)
        is_ours = variable in warned_of([variable])  # the indices that are asked for have no climate
        return statistic if is_ours and self.has_climate_of(statistic) else None

    def lack_of(self, comparison: Comparison) -> str | None:
        """What is missing to judge one of a criterion's conditions, in words."""
        words = QUANTITIES[comparison.quantity]
        if self.variable_of(comparison.quantity) is None:
            return f"the forecast has no {words}"
        if comparison.limit.kind in ("percentile", "departure") and not self.climate_name_of(
            comparison.quantity
        ):
            return f"there is no climate of the {words}"
        return None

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
        percentiles = dict.fromkeys(self.variables_with_climate, self.config.percentiles)
        return {
            f"{name}_above_{threshold.label}": (name, threshold)
            for name in self.variables
            for threshold in thresholds_of(percentiles.get(name, ()), self.config.thresholds.get(name, ()))
        }

    @cached_property
    def chances(self) -> list[str]:
        """The products that are a share of the members on each day."""
        return [name for name, layer in self.layers.items() if layer.verified_by == name]

    def is_calibrated(self, chance: str) -> bool:
        """Whether a fit corrects this chance, where the forecast has fits."""
        if chance in self.criteria:  # a fit needs the climate's chance
            return all(self.climate_name_of(part.quantity) for part in self.criteria[chance].comparisons)
        return chance not in EVENTS or EVENTS[chance].is_calibrated

    @property
    def main_chance(self) -> str:
        """The product whose skill stands for the warning level's."""
        return "hot_day" if self.has_climate else "dangerous_day"

    @cached_property
    def layers(self) -> dict[str, Layer]:
        own_rules = (rule.product for rule in self.config.rules() if rule.product in self.criteria)
        layers = {"warning_level": Layer("Warning level", "1", "level", next(own_rules, self.main_chance))}
        titles = _chance_titles(self)
        layers |= {name: Layer(title, "1", "probability", name) for name, title in titles.items()}
        layers |= {name: layer for name, layer in _SPELL_LAYERS.items() if layer.verified_by in titles}
        for name in self.variables:
            layers |= _variable_layers(self, name)
        if self.variable_of("mean"):
            base = celsius_text(self.config.cooling_base_kelvin, 1)
            title = f"Cooling degree days: how far the day's mean lies above {base}, as the members' mean"
            layers[COOLING] = Layer(title, "K day", "degree_days")
        if self.record_years:
            layers |= _rarity_layers(self, *self.record_years)
        for name in filter(self.is_calibrated, titles) if self.calibrated else ():
            title = f"{titles[name]}, as the plain share of the members"
            layers[name + RAW_SUFFIX] = Layer(title, "1", "share")
        return layers

    def daily_high(self, variable: str) -> str:
        """What a title calls the day's highest value."""
        kind = "highest " if self.has_nights else "mean " if self.config.daily_values == "means" else ""
        return f"the day's {kind}{describe(variable).long_name}"


def daily_climates(targets: tuple[str, ...], config: ProductsConfig, step_hours: int) -> tuple[str, ...]:
    """The daily statistics whose climate the products need from the prepare stage."""
    if "t2m" not in targets:
        return ()
    high = "peak" if config.estimate_highs and 24 // step_hours >= FEWEST_SAMPLES else "max"
    return *(f"{name}_daily_{high}" for name in warned_of(targets)), MEANS, LOWS


def _limit_text(threshold: Threshold) -> str:
    if threshold.is_percentile:
        return f"its local {threshold.value:g}th percentile"
    return celsius_text(threshold.value, 1)


def _chance_titles(product_set: ProductSet) -> dict[str, str]:
    config = product_set.config
    titles = {
        product: f"Chance that {product_set.daily_high(name)} passes {_limit_text(threshold)}"
        for product, (name, threshold) in product_set.exceedances.items()
    }
    dangers = (
        f"{describe(name).long_name} above {celsius_text(limit)}"
        for name, limit in product_set.dangers.items()
    )
    limits = {
        "percentile": f"{config.heatwave_percentile:g}",
        "floor": celsius_text(config.heatwave_floor_kelvin),
        "days": config.heatwave_days,
        "without_relief": "with an unusually hot night"
        if product_set.has_nights
        else "both long and dangerous",
        "dangers": " or ".join(dangers),
        "dangerous_night": celsius_text(config.dangerous_night_kelvin),
        "hot_night": celsius_text(config.hot_night_kelvin),
        "record_years": " to ".join(map(str, product_set.record_years or ())),
    }
    titles |= {event.name: f"Chance of {event.title.format(**limits)}" for event in product_set.events}
    for name, criterion in product_set.criteria.items():
        titles[name] = f"Chance of {name.replace('_', ' ')} ({criterion})"
        for index in config.wanted_indices:  # its title must say which form it is
            if form := product_set.variable_of(index):
                titles[name] = titles[name].replace(
                    f"a {QUANTITIES[index]} ", f"a {describe(form).long_name} "
                )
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
        f"{name}_members": Layer(f"Members that have a value of {what}", "1", "count"),
        f"{name}_efi": Layer(
            f"Extreme forecast index of {what}, against the record's climate", "1", "index", by
        ),
        f"{name}_plume": Layer(f"Quantiles of {what}", "K", "plume", by),
        f"{name}_normal": Layer(f"Normal of {what}", "K", "reference"),
        f"{name}_threshold": Layer(f"Local {percentile:g}th percentile of {what}", "K", "reference"),
        f"{name}_truth": Layer(f"What {what} turned out to be", "K", "reference"),
    }
    if name not in product_set.variables_with_climate:
        del layers[f"{name}_efi"]
    return layers


def _rarity_layers(product_set: ProductSet, first_year: int, last_year: int) -> dict[str, Layer]:
    what, layers = product_set.daily_high("t2m"), {}
    years = last_year if product_set.config.return_period_trend else f"{first_year} to {last_year}"
    for name, words in (("median", "median"), ("worst_case", "worst case")):
        title = f"Return period of the {words} of {what}, in the climate of {years}"
        layers[f"t2m_{name}_return_period"] = Layer(title, "year", "years")
        for end in ("low", "high"):
            bound = f"{title}: the {end} end of its 90% interval"
            layers[f"t2m_{name}_return_period_{end}"] = Layer(bound, "year", "reference")
    for period in RETURN_LEVEL_YEARS:
        title = f"What {what} passes in one year of {period}, in the climate of {years}"
        layers[f"t2m_return_level_{period}"] = Layer(
            title, "K", "temperature", by_day=False, is_of_climate=True
        )
    return layers
