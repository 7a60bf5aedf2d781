"""One folder for each day, with its one forecast and its one set of scores."""

from collections.abc import Mapping
from datetime import date
from typing import Self, TypeAlias

from pydantic import ConfigDict, Field

from heatcast.config import Config, check_format
from heatcast.runtime import relocation, storage
from heatcast.runtime.settings import Settings
from heatcast_pipelines.running.publish import publish
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.location import stored_forecast
from heatcast_serving.stored_forecast import Failures, StoredForecast

LEDGER_FORMAT = 1
_NOT_KEPT = ("comparisons.csv", "diagnostics.zarr")  # which say little of a single start
# variable -> lead in hours -> the global sums of weight, squared error, CRPS and the climatology's CRPS
Sums: TypeAlias = dict[str, dict[int, tuple[float, float, float, float]]]


class ForecastFiles(Config):
    uri: str
    non_finite: Failures
    extremes_uri: str | None = None


class Day(Config):
    model_config = ConfigDict(serialize_by_alias=True)

    format: int = LEDGER_FORMAT
    model: str
    inference: Inference
    files: ForecastFiles = Field(alias="made")  # the stored key
    classifier_uri: str | None = None
    is_published: bool = False
    truth_digest: str | None = None  # of the values that the scores came from
    scores_uri: str | None = None
    scored_on: date | None = None  # a run for an earlier date must not take truth away again
    sums: Sums = {}  # noqa: RUF012
    has_members: bool = True  # without them it cannot be scored again

    @classmethod
    def of(cls, forecast: StoredForecast, inference: Inference, classifier_uri: str | None) -> Self:
        files = ForecastFiles(
            uri=forecast.uri, non_finite=forecast.non_finite, extremes_uri=forecast.extremes_uri
        )
        classifier_uri = classifier_uri if inference.products.enabled else None
        return cls(model=forecast.model, inference=inference, made=files, classifier_uri=classifier_uri)

    def forecast(self) -> StoredForecast:
        forecast = stored_forecast(self.inference.request, self.files.uri, self.files.non_finite)
        return forecast.with_(
            model=self.model,
            truth_uri=self.inference.truth_uri,
            extremes_uri=self.files.extremes_uri,
            observed_uri=self.inference.observed_uri,
        )


class Ledger:
    """Of an experiment's hindcasts, or of its live forecasts from one feed and one hour of the day."""

    def __init__(self, name: str, live: str | None = None) -> None:
        self.name, self.live = name, live
        self.uri = f"{Settings().storage_root}/hindcasts/{name}" + (f"/live/{live}" if live else "")

    @classmethod
    def of_live(cls, name: str, feed: str, hour: int) -> "Ledger":
        return cls(name, f"{feed}-{hour:02}z")

    def with_live(self) -> list["Ledger"]:
        return [self, *(Ledger(self.name, live) for live in sorted(storage.names_in(f"{self.uri}/live")))]

    def forecast_id(self, day: date) -> str:
        return "-".join(filter(None, (self.name, self.live, str(day))))

    def folder(self, day: date) -> str:
        return f"{self.uri}/{day}"

    def fill_folder(self, day: date, outputs: Mapping[str, str]) -> None:
        publish(self.folder(day), {name: uri for name, uri in outputs.items() if name not in _NOT_KEPT})

    def days(self) -> list[date]:
        return [
            date.fromisoformat(name.removesuffix(".json"))
            for name in storage.names_in(f"{self.uri}/ledger")
            if name.endswith(".json")
        ]

    def read(self, day: date) -> Day:
        stored = relocation.read_record(f"{self.uri}/ledger/{day}.json")
        check_format(self.folder(day), stored["format"], LEDGER_FORMAT)
        return Day.model_validate(stored)

    def write(self, day: date, record: Day) -> None:
        relocation.write_record(f"{self.uri}/ledger/{day}.json", record)
