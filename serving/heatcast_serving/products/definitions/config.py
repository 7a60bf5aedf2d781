"""The `products` section of an experiment."""

import re
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveInt, SerializerFunctionWrapHandler, model_serializer

from heatcast.config import Auto, Config, added, matching
from heatcast.heat.events import EventConfig
from heatcast.heat.temperatures import Kelvin
from heatcast.heat.variables import DANGER_KELVIN
from heatcast.sphere.regions import Region
from heatcast_serving.config import Values

Percentile = Annotated[float, Field(gt=0, lt=100)]
# Half the range of a clear summer day on land. It turns the floor of 25 C into 18 C, where cooling degree days begin.
_HIGH_ABOVE_MEAN_K = 7.0

# The events behind the default levels. Each is a part of the one before.
LEVEL_EVENTS = ("hot_day", "severe_heat", "extreme_heat")
LEVEL_EVENTS_WITHOUT_CLIMATE = ("dangerous_day", "dangerous_spell", "dangerous_nights")
_LEVEL_CHANCES = (0.3, 0.5, 0.7)
_BESIDE_COUNTS = {
    "warnings",
    "level_names",
    "regions",
    "classifier",
    "exported_starts",
    "alerts",
    "return_period_trend",
}
_FOLLOW_THE_DATA = {"heatwave_floor_kelvin", "danger_kelvin", "thresholds"}  # unless they are set


class WarningRule(Config):
    """The level applies where the product, which sets the severity, is at least this likely."""

    level: int = Field(ge=1, le=9)
    product: str
    probability: float = Field(gt=0, le=1)


_SENDER_RULE = "CAP takes up to 200 characters, with no space, comma, '<' or '&'"
CapSender = Annotated[str, matching(r"^[^\s,<&]{1,200}$", _SENDER_RULE)]


class AlertsConfig(Config):
    status: Literal["Test", "Actual"] = "Test"  # `Actual` tells those who receive an alert to act on it
    sender: CapSender = "heatcast"
    sender_name: str = Field("heatcast", max_length=200)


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
        )

    def counts_identity(self) -> object:
        """Of the settings that decide what is counted in the members."""
        counted = (
            self.with_fixed_limits().model_dump(exclude=_BESIDE_COUNTS),
            self.event and self.event.identity(),
        )
        return *counted, *sorted({rule.product for rule in self.rules()} & set(LEVEL_EVENTS_WITHOUT_CLIMATE))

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
        """The default events on these days. One fit then serves whatever limits are asked for later."""
        kept = self.model_dump(include={"days", "estimate_highs", "percentiles", "heatwave_percentile"})
        plain = ProductsConfig(**kept)
        return plain.for_daily_means() if self.daily_values == "means" else plain
