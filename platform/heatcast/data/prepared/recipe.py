"""The `data` section of an experiment: what to read, and what to make of it."""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveInt

from heatcast.config import Auto, Config, added, chosen
from heatcast.data.prepared.splits import Period, Splits
from heatcast.sphere.cube import CubedSphere
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region
from heatcast.sphere.remap import Grid


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _named_if_box(value: Any) -> Any:
    """A region of the data needs no name, and a box no key of its own."""
    if not isinstance(value, dict):
        return value
    return {"name": "region", **({"box": value} if set(value) <= set(Box.model_fields) else value)}


Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]


class PlanetConfig(Config):
    first_day: date = date(2001, 1, 1)
    days: int = Field(1095, gt=0, le=40_000)
    rows: int = Field(32, ge=16, le=128, multiple_of=2)
    seed: int = Field(0, ge=0)


class DataConfig(Config):
    sources: Names = ()
    planet: PlanetConfig | None = None  # simulated in place of sources, if there are none
    label: str | None = None  # what the data is, as reports should name it
    names: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    variables: Names = ("z500", "z1000", "tau300_700", "t2m")
    static: Names = ("lsm", "z_surface")
    targets: Auto | Names = "auto"  # the variables that are forecast on the source's grid and scored
    daily: Names = ()  # statistics of targets over 24 hours that get a climate too, such as t2m_daily_max
    derived: Names = added(())  # made from the other variables, even where a daily source holds them
    skip_absent: bool = False
    region: Annotated[Region | None, BeforeValidator(_named_if_box)] = added(None)  # to cut from the source
    has_gaps: bool = added(False)  # a missing cell then costs no time. Planning sets it for a regional grid
    t2m_is_tasmax: bool = added(False)  # planning sets it where a source has daily highs and no t2m
    period: Period | None = None
    step_hours: PositiveInt | Auto = "auto"
    daily_mean: bool = False
    grid: Literal["cube", "source", "latlon", "auto"] = "cube"
    face_size: Annotated[int, Field(ge=4, le=1024)] | Auto = "auto"
    cube_maps: str | None = added(None, pattern=r"^[0-9a-f]{16}$")  # planning takes it from an imported model
    splits: Splits | Auto = "auto"
    test_years: PositiveInt | Auto = 1  # for automatic splits
    validation_years: PositiveInt | Auto = 1
    train_years: PositiveInt | None = added(None)  # the last so many before the validation; by default all
    harmonics: int = Field(3, ge=0, le=12)
    # Planning settles these two, in `splits` and `harmonics`.
    climate_years: PositiveInt | None = added(None)  # the last so many of the training make the climate
    long_climate_harmonics: int | None = added(None, ge=0, le=12)  # for a climate of 20 years or more
    percentiles: tuple[Annotated[float, Field(gt=0, lt=100)], ...] = (75.0, 95.0)

    def model_grid(self, source_grid: LatLonGrid) -> Grid:
        return source_grid if self.grid == "source" else self.remapped_grid()

    def remapped_grid(self) -> Grid:
        """The grid of a model that does not run on the source's. Four times `face_size` cells go round the equator."""
        size = chosen(self.face_size)
        is_cube = chosen(self.grid) == "cube"
        return CubedSphere(size, self.cube_maps) if is_cube else LatLonGrid.regular(2 * size, 4 * size)
