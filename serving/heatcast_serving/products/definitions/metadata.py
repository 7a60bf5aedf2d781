"""What products.zarr says of itself, as JSON in its attribute `heatcast_products`."""

from typing import Any, Literal, TypeAlias

from heatcast.config import Config, added
from heatcast.heat.temperatures import Unit
from heatcast_serving.products.definitions.config import AlertsConfig, WarningRule

DayKind: TypeAlias = Literal["local", "lead", "data"]
# For each score: its `value`, `ci_low` and `ci_high` as nested lists, and for a skill the `verdict` too.
IntervalScores: TypeAlias = dict[str, dict[str, list[Any]]]


class RegionPlace(Config):
    """Where a region's share of each cell is stored."""

    position: int | None = None  # in the array of shares
    outside_share: float = 0.0  # of its area, beyond a regional grid
    # Earlier releases listed the cells.
    cells: tuple[int, ...] = ()
    shares: tuple[float, ...] = ()


class LongLastingChance(Config):
    """Of one start and region. A missing chance has its reason in the note."""

    start: str
    region: str
    duration_days: int
    climatology: float
    ensemble: float | None = None
    classifier: float | None = None
    observed: float | None = None
    note: str


class LongLastingSkill(Config):
    region: str
    system: str
    cases: int
    events: int
    value: float | None
    ci_low: float | None
    ci_high: float | None
    verdict: str


class ProductsMetadata(Config):
    """A default stands for what an earlier release did not store."""

    layers: tuple[str, ...]
    variables: tuple[str, ...]
    level_names: tuple[str, ...]
    regions: dict[str, RegionPlace]
    skill: IntervalScores  # by product, each by day
    unavailable: dict[str, str]  # what the products lack, each as a sentence
    long_lasting: tuple[LongLastingChance, ...]
    days: DayKind = "lead"
    rules: tuple[WarningRule, ...] = ()
    alerts: AlertsConfig = AlertsConfig()
    long_lasting_skill: tuple[LongLastingSkill, ...] = ()
    level_scores: IntervalScores | None = None  # each is (level, day)
    reliability: IntervalScores | None = None  # each is by tenth of the chance
    temperatures: Unit | None = added(None)
    has_territory: bool = added(False)  # if so, `stored/territory.py` reads it from beside the store
