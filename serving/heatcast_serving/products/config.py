"""The `products` section of an experiment."""

from typing import Annotated

from pydantic import Field, PositiveInt

from heatcast.config import Config
from heatcast.heat.events import EventConfig
from heatcast.sphere.regions import Region

Percentile = Annotated[float, Field(gt=0, lt=100)]
HEAT_VARIABLES = ("t2m", "heat_index")
HEAT_INDEX_DANGER_K = 312.55  # 103 F, where the US National Weather Service's "danger" begins


class WarningRule(Config):
    """The level applies where the product, which sets the severity, is at least this likely."""

    level: int = Field(ge=1, le=9)
    product: str
    probability: float = Field(gt=0, le=1)


class ProductsConfig(Config):
    enabled: bool = True
    percentiles: tuple[Percentile, ...] = (95.0,)
    # Of the day's highest value, in kelvin.
    thresholds: dict[str, tuple[float, ...]] = Field(
        default={"t2m": (308.15,), "heat_index": (HEAT_INDEX_DANGER_K,)}
    )
    heatwave_days: int = Field(3, ge=1, le=30)
    heatwave_percentile: Percentile = 95.0
    heatwave_floor_kelvin: float = 298.15  # a mild spell in winter is no heatwave
    hot_night_kelvin: float = 293.15
    level_names: tuple[str, ...] = ("no warning", "be aware", "be prepared", "take action")
    warnings: tuple[WarningRule, ...] = (
        WarningRule(level=1, product="hot_day", probability=0.3),
        WarningRule(level=1, product=f"heat_index_above_{HEAT_INDEX_DANGER_K}", probability=0.2),
        WarningRule(level=2, product="heatwave", probability=0.4),
        WarningRule(level=2, product=f"heat_index_above_{HEAT_INDEX_DANGER_K}", probability=0.5),
        WarningRule(level=3, product="heatwave", probability=0.8),
    )
    regions: tuple[Region, ...] = ()  # that warnings are summed up for
    event: EventConfig | None = None  # the long-lasting heatwave; a classifier brings its own
    classifier: str | None = None  # a registered version or alias
    exported_starts: PositiveInt = 1  # the latest so many go into GeoJSON and CSV; NetCDF has all

    def identity(self) -> object:
        return self, [region.identity() for region in self.regions], self.event and self.event.identity()

    def probabilities(self, variables: tuple[str, ...]) -> list[str]:
        """The names that a warning rule can use."""
        limits = {
            name: [
                *(f"p{p:g}" for p in self.percentiles),
                *(f"{k:.10g}" for k in self.thresholds.get(name, ())),
            ]
            for name in variables
        }
        return [
            *(f"{name}_above_{label}" for name in variables for label in limits[name]),
            "hot_day",
            "heatwave",
            "hot_night",
            "excess_heat",
        ]
