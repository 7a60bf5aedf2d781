"""The `forecast`, `calibration`, `model_climate` and `scores` sections of an experiment."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt

from heatcast.config import Auto, Config, added
from heatcast.data.prepared.recipe import Names
from heatcast.heat.temperatures import Kelvin
from heatcast.runtime.actors import ActorsConfig
from heatcast.sphere.regions import Box, Region
from heatcast.times import Time


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _count_or_listed(value: Any) -> Any:
    return value if isinstance(value, int) or (isinstance(value, str) and value == "auto") else _listed(value)


Values = Annotated[tuple[Kelvin, ...], BeforeValidator(_listed)]  # a bare number is in the variable's units
Part = Literal["bias", "slope", "spread"]
Diagnostic = Literal["spectra", "design", "lagged", "free_run", "tails"]


class PerturbationConfig(Config):
    method: Literal["bred", "noise", "learned", "lagged", "none"] = "bred"
    amplitude: PositiveFloat = 0.35  # in deterministic 48-hour errors, unless calibration picks another
    length_scale_km: float = Field(500.0, ge=10, le=10_000)
    cycles: int = Field(3, ge=1, le=100)


class ForecastConfig(Config):
    days: int = Field(7, gt=0, le=3660)
    every_hours: PositiveInt | Auto = "auto"  # the model's step
    # So many, spread over the test period, or these very times.
    starts: Annotated[PositiveInt | tuple[Time, ...] | Auto, BeforeValidator(_count_or_listed)] = 24
    # A count of starts is spread over these months alone. `hottest` is the three that run hottest.
    months: Literal["hottest"] | tuple[Annotated[int, Field(ge=1, le=12)], ...] = added(())
    vectors: int = Field(2, gt=0, le=100_000)  # for each checkpoint; each gives two members, or one if lagged
    perturbation: PerturbationConfig = PerturbationConfig()
    seed: NonNegativeInt = 0
    variables: Auto | Names = "auto"  # data.targets
    region: Box | None = None
    output: Literal["members", "summary"] = "members"
    quantiles: tuple[Annotated[float, Field(ge=0, le=1)], ...] = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
    thresholds: dict[str, Values] = Field(default_factory=dict)  # absolute, beside data.percentiles
    bins: int = Field(128, ge=16, le=4096)  # has no effect, since quantiles are exact
    precision: Literal["float32", "bfloat16"] = "float32"  # of the network's arithmetic
    batch_size: PositiveInt = 16
    max_output_gb: PositiveFloat = 2000.0
    fit_disk: bool = added(False)  # take fewer starts where the disk is too small for so many
    actors: ActorsConfig = ActorsConfig()

    def what_is_made(self) -> dict[str, Any]:
        """Without the settings that only say how the work is run."""
        settings = self.model_dump(mode="json", exclude={"actors", "max_output_gb", "fit_disk"})
        if self.precision == "float32":  # releases without this setting keyed the same forecast without it
            del settings["precision"]
        return settings


class CalibrationConfig(Config):
    enabled: bool = True
    corrects: Annotated[tuple[Part, ...], BeforeValidator(_listed)] = ("bias", "slope", "spread")
    amplitudes: Annotated[tuple[PositiveFloat, ...], BeforeValidator(_listed)] = ()  # to choose from, by CRPS
    starts: PositiveInt | Auto = 24
    vectors: PositiveInt = 4  # at most, for each checkpoint
    chances: bool = added(True)  # also fit the chances of the heat products


class ModelClimateConfig(Config):
    enabled: bool = False
    dates: PositiveInt = 9  # two a week, around the start's date
    years: PositiveInt = 20
    members: int = Field(12, ge=2)


class StationsConfig(Config):
    sources: Annotated[tuple[str, ...], BeforeValidator(_listed)] = Field(min_length=1)
    names: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    shifts: dict[str, Annotated[int, Field(ge=-2, le=2)]] = Field(default_factory=dict)  # in days, by id


def _as_sources(value: Any) -> Any:
    return {"sources": value} if isinstance(value, str | list | tuple) else value


class ScoresConfig(Config):
    regions: Annotated[tuple[Region, ...], BeforeValidator(_listed)] = Field(
        default=("land", "summer_land"), validate_default=True
    )
    diagnostics: Annotated[tuple[Diagnostic, ...], BeforeValidator(_listed)] = ("spectra",)
    stations: Annotated[
        StationsConfig | None,
        BeforeValidator(_as_sources, json_schema_input_type=StationsConfig | str | list[str] | None),
    ] = added(None)
