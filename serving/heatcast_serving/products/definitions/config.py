"""The `products` section of an experiment."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PositiveInt,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from heatcast.config import Auto, Config, added, fingerprint, matching
from heatcast.heat.events import EventConfig
from heatcast.heat.temperatures import LEAST_PLAUSIBLE_K, Kelvin, Unit, unit_named
from heatcast.heat.variables import DANGER_KELVIN, INDEX_FORMS
from heatcast.sphere.regions import Region
from heatcast_serving.config import Values
from heatcast_serving.products.definitions.criteria import Clause, EventCriterion, Limit
from heatcast_serving.products.definitions.events import EVENTS
from heatcast_serving.products.definitions.territory import (
    Area,
    DistrictsConfig,
    PopulationConfig,
    contents_of,
)

Percentile = Annotated[float, Field(gt=0, lt=100)]
# Half the range of a clear summer day on land. It turns the floor of 25 C into 18 C, where cooling degree days begin.
_HIGH_ABOVE_MEAN_K = 7.0

# The events behind the default levels. Each is a part of the one before.
LEVEL_EVENTS = ("hot_day", "severe_heat", "extreme_heat")
LEVEL_EVENTS_WITHOUT_CLIMATE = ("dangerous_day", "dangerous_spell", "dangerous_nights")
_LEVEL_CHANCES = (0.3, 0.5, 0.7)
_BESIDE_COUNTS = {
    "correction",
    "warnings",
    "level_names",
    "regions",
    "classifier",
    "exported_starts",
    "alerts",
    "return_period_trend",
    *("temperatures", "districts", "places", "population", "events"),
}
_FOLLOW_THE_DATA = {"heatwave_floor_kelvin", "danger_kelvin", "thresholds"}  # unless they are set


class WarningRule(Config):
    """The level applies where the product, which sets the severity, is at least this likely."""

    level: int = Field(ge=1, le=9)
    product: str
    probability: float = Field(gt=0, le=1)


_SENDER_RULE = "CAP takes up to 200 characters, with no space, comma, '<' or '&'"
CapSender = Annotated[str, matching(r"^[^\s,<&]{1,200}$", _SENDER_RULE)]


Severity = Literal["Minor", "Moderate", "Severe", "Extreme"]
EventName = Annotated[
    str,
    matching(r"^[^\W\d_][\w-]{0,59}$", "Use up to 60 letters, digits, '_' and '-', beginning with a letter"),
]
# Those of the other layers, and of the tables' columns.
_TAKEN_NAMES = re.compile(
    r"(t2m|heat_index|wbgt|wbgt_simple|utci|utci_shade)_(above_.*|median.*|worst_.*|members|efi|plume|normal|threshold"
    r"|truth|return_.*)|heatwave_(any|onset|length|peak)|.*_(raw|skill)|excess_heat_factor|cooling_degree_days|id|name"
    r"|date|day|time|start|(warning_)?level(_name)?|people|latitude|longitude|quantile|prediction_timedelta|city"
    r"|country|population|region(_share)?|unknown_share|data_kind|models|credit|unavailable|skill_verdict"
)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class AlertsConfig(Config):
    status: Literal["Test", "Actual"] = "Test"  # `Actual` tells those who receive an alert to act on it
    sender: CapSender = "heatcast"
    sender_name: str = Field("heatcast", max_length=200)
    web: Annotated[str, matching(r"^https?://\S{1,2000}$", "Write a whole address, with https://")] | None = (
        added(None)
    )
    contact: str | None = added(None, max_length=1000)
    language: Annotated[
        str, matching(r"^[A-Za-z]{2,8}(-[A-Za-z0-9]{1,8})*$", "Write a tag such as fr-FR")
    ] = added("en")
    # One for each level from 1 on. The last serves for all higher ones.
    severities: tuple[Severity, ...] = added(("Minor", "Moderate", "Severe", "Extreme"), min_length=1)
    instruction: Annotated[
        tuple[str, ...], BeforeValidator(_listed, json_schema_input_type=str | list[str])
    ] = added(())
    # In place of the English texts. {area}, {date}, {level} and {level_name} are filled in.
    event: str = added("Heat", min_length=1)
    headline: str | None = added(None)
    description: str | None = added(None)


def is_simulated(data_kind: str) -> bool:
    return bool(re.search(r"simulat|not observations|plasim|climate model|cmip", data_kind, re.IGNORECASE))


class ProductsConfig(Config):
    enabled: bool = True
    days: Literal["local", "lead"] = "local"
    estimate_highs: bool = True  # from data with three or more steps a day
    daily_values: Literal["highs", "means"] | Auto = "auto"  # what data with one step a day holds
    percentiles: tuple[Percentile, ...] = (95.0,)
    # Of the day's highest value.
    thresholds: dict[str, Values] = Field(default={name: (limit,) for name, limit in DANGER_KELVIN.items()})
    danger_kelvin: dict[str, Kelvin] = Field(default=DANGER_KELVIN)
    heatwave_days: int = Field(3, ge=1, le=30)
    heatwave_percentile: Percentile = 95.0
    heatwave_floor_kelvin: Kelvin = 298.15  # a mild spell in winter is no heatwave
    hot_night_kelvin: Kelvin = 293.15
    dangerous_night_kelvin: Kelvin = 298.15
    least_member_share: float = added(0.5, gt=0, le=1)  # where fewer members have a value, a product has none
    return_period_trend: bool = added(False)  # if so, they hold for the climate of the record's last year
    level_names: tuple[str, ...] = ("no warning", "be aware", "be prepared", "take action")
    warnings: tuple[WarningRule, ...] | Auto = "auto"
    regions: tuple[Region, ...] = ()  # that warnings are summed up for
    event: EventConfig | None = None  # the long-lasting heatwave; a classifier brings its own
    classifier: str | None = None  # a registered version or alias
    exported_starts: PositiveInt = 1  # the latest so many go into GeoJSON, CSV and alerts; NetCDF has all
    alerts: AlertsConfig = AlertsConfig()
    area: Area = added(None)
    temperatures: Annotated[Unit | None, BeforeValidator(unit_named, json_schema_input_type=str | None)] = (
        added(None)
    )
    districts: DistrictsConfig | None = added(None)
    places: str | None = added(None)  # a table of names, latitudes and longitudes
    correction: str | None = added(None)  # a registered one, from `heatcast calibrate`
    population: PopulationConfig | None = added(None)
    events: dict[EventName, EventCriterion] = added({})
    indices: Annotated[tuple[Literal["wbgt", "utci"], ...], BeforeValidator(_listed)] = added(())
    cooling_base_kelvin: Kelvin = added(291.15)

    @model_validator(mode="after")
    def _has_usable_events(self) -> Self:
        for name, event in self.events.items():
            if name in EVENTS or _TAKEN_NAMES.fullmatch(name):
                raise ValueError(f"the event '{name}' has the name of another product or column. Rename it")
            # Where no unit is stated, a bare number is kelvin, as in the other settings.
            for limit in (part.limit for part in event.clause(self.temperatures or "K").comparisons):
                if limit.kind == "fixed" and limit.value < LEAST_PLAUSIBLE_K:
                    raise ValueError(
                        f"the event '{name}' has the limit {limit.value:g}, which is too cold to be kelvin. "
                        f"Write '{limit.value:g} degC', or set products.temperatures"
                    )
                if limit.kind == "column" and not (self.places or (self.districts and self.districts.table)):
                    raise ValueError(
                        f"the event '{name}' has the limit '{limit.column}', which is no temperature, so it must be "
                        "a column of products.districts.table. Give that table"
                    )
        return self

    @property
    def unit(self) -> Unit:
        """Of bare numbers in users' tables, and of what is written for people."""
        return self.temperatures or "degC"

    @property
    def criteria(self) -> dict[str, Clause]:
        return {name: event.clause(self.unit) for name, event in self.events.items()}

    def _limits(self, kind: str) -> list[Limit]:
        limits = (part.limit for criterion in self.criteria.values() for part in criterion.comparisons)
        return list(dict.fromkeys(limit for limit in limits if limit.kind == kind))

    @property
    def own_columns(self) -> list[str]:
        """Those of the districts' and the places' tables that the events use."""
        return [limit.column for limit in self._limits("column")]

    @property
    def climate_percentiles(self) -> set[float]:
        """All that the climate must hold."""
        of_events = (limit.value for limit in self._limits("percentile"))
        return {*self.percentiles, self.heatwave_percentile, *of_events}

    @property
    def wanted_indices(self) -> tuple[str, ...]:
        used = {part.quantity for criterion in self.criteria.values() for part in criterion.comparisons}
        return tuple(name for name in INDEX_FORMS if name in self.indices or name in used)

    @property
    def days_before(self) -> int:
        """How many observed days can belong to a run that goes on in the forecast."""
        return max([self.heatwave_days, *(criterion.reach_days for criterion in self.criteria.values())])

    @property
    def files(self) -> list[str]:
        """Those that the service's settings name."""
        districts = (self.districts.geojson, self.districts.table) if self.districts else ()
        others = self.area and self.area.geojson, self.places, self.population and self.population.file
        return [uri for uri in (*districts, *others) if uri]

    def sites_identity(self) -> list[object]:
        """Of the districts and the places. It is empty without them, so that such keys stay as they were."""
        if not (self.districts or self.places):
            return []
        files = (self.districts.geojson, self.districts.table) if self.districts else ()
        return [
            self.districts,
            self.unit,
            self.exported_starts,
            list(map(contents_of, (*files, self.places))),
        ]

    @model_serializer(mode="wrap")
    def _without_open_limits(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A limit that nobody set depends on the data. Written out as a number, it would come back as set."""
        open_limits = _FOLLOW_THE_DATA - self.model_fields_set
        return {key: value for key, value in dump(self).items() if key not in open_limits}

    def with_fixed_limits(self) -> "ProductsConfig":
        return self.model_copy(update={key: getattr(self, key) for key in _FOLLOW_THE_DATA})

    def identity(self) -> object:
        return (
            self.with_fixed_limits(),
            [region.identity() for region in self.regions],
            self.event and self.event.identity(),
            *map(contents_of, self.files),
        )

    def counts_identity(self) -> object:
        """Of the settings that decide what is counted in the members."""
        counted = (
            self.with_fixed_limits().model_dump(exclude=_BESIDE_COUNTS),
            self.event and self.event.identity(),
        )
        fallbacks = sorted({rule.product for rule in self.rules()} & set(LEVEL_EVENTS_WITHOUT_CLIMATE))
        return *counted, *fallbacks, *map(self.definition_of, self.events)

    def definition_of(self, event: str) -> str:
        """A short hash that changes with what one of the service's events means."""
        criterion, districts = self.criteria[event], self.districts
        has_own_limits = districts and any(part.limit.kind == "column" for part in criterion.comparisons)
        files = (districts.geojson, districts.table) if districts and has_own_limits else ()
        return fingerprint(event, repr(criterion), bool(files) and self.unit, list(map(contents_of, files)))[
            :8
        ]

    def rules(self, *, has_climate: bool = True) -> tuple[WarningRule, ...]:
        if self.warnings != "auto":
            return self.warnings
        events = LEVEL_EVENTS if has_climate else LEVEL_EVENTS_WITHOUT_CLIMATE
        return tuple(
            WarningRule(level=level, product=product, probability=chance)
            for level, (product, chance) in enumerate(zip(events, _LEVEL_CHANCES, strict=True), 1)
        )

    def for_daily_means(self) -> "ProductsConfig":
        """With lower default limits, since a day's mean is cooler than its high. Limits that were set stay."""

        def lowered(kelvin: float) -> float:
            return round(kelvin - _HIGH_ABOVE_MEAN_K, 2)

        defaults: dict[str, Any] = {
            "heatwave_floor_kelvin": lowered(self.heatwave_floor_kelvin),
            "danger_kelvin": {name: lowered(limit) for name, limit in self.danger_kelvin.items()},
            "thresholds": {
                name: (*map(lowered, limits), *limits) for name, limits in self.thresholds.items()
            },
        }
        unset = {key: value for key, value in defaults.items() if key not in self.model_fields_set}
        return self.model_copy(update={**unset, "daily_values": "means"})

    def for_calibration(self) -> "ProductsConfig":
        """The default events on these days, and the service's own. Limits that are asked for later borrow a fit."""
        kept = {"days", "estimate_highs", "percentiles", "heatwave_percentile"}
        if self.events:
            kept |= {"events", "temperatures", *(("districts", "places") if self.own_columns else ())}
        plain = ProductsConfig(**self.model_dump(include=kept))
        return plain.for_daily_means() if self.daily_values == "means" else plain
