"""What a case is made from. It means the same after a round trip through JSON."""

from datetime import timedelta
from typing import Literal

import shapely

from heatcast.arrays import Array
from heatcast.config import Config
from heatcast.data.prepared.splits import Period
from heatcast.errors import UserError
from heatcast.sphere.area import box_around
from heatcast.sphere.coverage import outside_share, shape_fraction
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.layers import ProductSet
from heatcast_serving.report.framing import Focus, shape_of
from heatcast_serving.stored_forecast import StoredForecast

CASE_FILES = PAGE_FILE, STARTS_FILE, DAYS_FILE = "case.html", "case.csv", "case-days.csv"
_DAYS_AROUND = 21  # a spell may begin so long before the named dates, or end so long after them
_POINT_DEGREES = 1e-4


class Place(Config):
    """A region, or a point, which stands for its cell. A city's is the nearest cell on land."""

    region: Region
    kind: Literal["region", "point", "city"] = "region"
    outline: str | None = None  # a district's, as hexadecimal WKB. The region is then the box round it

    @classmethod
    def at(cls, name: str, latitude: float, longitude: float, kind: Literal["point", "city"]) -> "Place":
        south, west = min(latitude, 90 - _POINT_DEGREES), (longitude + 180) % 360 - 180
        box = Box(south=south, north=south + _POINT_DEGREES, west=west, east=west + _POINT_DEGREES)
        return cls(region=Region(name=name, box=box), kind=kind)

    @classmethod
    def within(cls, name: str, shape: shapely.Geometry) -> "Place":
        return cls(
            region=Region(name=name, box=box_around(shape, 0)), outline=shapely.to_wkb(shape, hex=True)
        )

    @property
    def shape(self) -> shapely.Geometry:
        return shapely.from_wkb(self.outline) if self.outline else shape_of(self.region)

    def focus(self, grid: LatLonGrid) -> Focus:
        return Focus.around(self.region.name, self.shape, grid)

    def fraction(self, grid: LatLonGrid, land: Array | None = None) -> Array:
        """The share of each cell inside."""
        return shape_fraction(self.shape, grid) if self.outline else self.region.fraction(grid, land)

    def outside_share(self, grid: LatLonGrid) -> float:
        if grid.is_global or self.point:
            return 0.0
        return outside_share(self.shape, grid) if self.outline else self.region.outside_share(grid)

    @property
    def point(self) -> tuple[float, float] | None:
        """Its latitude and longitude."""
        box = self.region.box
        return (box.south, box.west) if box and self.kind != "region" else None


class Case(Config):
    place: Place
    dates: Period
    truth_uri: str | None = (
        None  # a prepared store, for forecasts whose own record does not know what happened
    )
    notes: tuple[str, ...] = ()  # that the reader must see


class IssuedForecast(Config):
    """Members from one start or more, with the products that were made of them."""

    forecast: StoredForecast
    config: ProductsConfig
    products_uri: str


def days_around(dates: Period, forecast_days: int) -> Period:
    """The days whose truth a case reads."""
    margin = timedelta(max(_DAYS_AROUND, forecast_days + 1))
    return Period(first=dates.first - margin, last=dates.last + margin)


def event_product(product_set: ProductSet) -> str:
    """The chance that a case follows: that of a hot day, or with no climate that of a fixed limit of t2m."""
    if product_set.has_climate:
        return "hot_day"
    for product, (variable, _) in product_set.exceedances.items():
        if variable == "t2m":
            return product
    raise UserError(
        "A case needs a climate, or a limit of t2m in products.thresholds, to say which days are hot."
    )
