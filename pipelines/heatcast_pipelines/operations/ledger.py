"""One folder for each day, with its one forecast and its one set of scores."""

from datetime import date
from typing import TypeAlias

from heatcast.config import Config, check_format
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast_pipelines.running.steps import ForecastFiles, Inference

LEDGER_FORMAT = 1
# variable -> lead in hours -> the global sums of weight, squared error, CRPS and the climatology's CRPS
Sums: TypeAlias = dict[str, dict[int, tuple[float, float, float, float]]]


class Day(Config):
    format: int = LEDGER_FORMAT
    model: str
    inference: Inference
    made: ForecastFiles
    classifier_uri: str | None = None
    is_published: bool = False
    truth_digest: str | None = None  # of the values that the scores came from
    scores_uri: str | None = None
    scored_on: date | None = None  # a run for an earlier date must not take truth away again
    sums: Sums = {}  # noqa: RUF012
    has_members: bool = True  # without them it cannot be scored again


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

    def days(self) -> list[date]:
        return [
            date.fromisoformat(name.removesuffix(".json"))
            for name in storage.names_in(f"{self.uri}/ledger")
            if name.endswith(".json")
        ]

    def read(self, day: date) -> Day:
        stored = storage.read_json(f"{self.uri}/ledger/{day}.json")
        check_format(self.folder(day), stored["format"], LEDGER_FORMAT)
        return Day.model_validate(stored)

    def write(self, day: date, record: Day) -> None:
        storage.write_json(f"{self.uri}/ledger/{day}.json", record)
