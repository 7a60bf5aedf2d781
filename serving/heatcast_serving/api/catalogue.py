"""The forecasts that the API offers. Callers know them by id alone, never by path."""

import re
from datetime import UTC, datetime

from pydantic import ValidationError

from heatcast.config import Config, added, check_format
from heatcast.data.source import FORECAST_FORMAT
from heatcast.runtime import relocation, storage
from heatcast.runtime.settings import Settings
from heatcast.times import label
from heatcast_serving.store.forecast_store import open_forecast

ID_PATTERN = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,119}")


class CatalogueEntry(Config):
    format: int = FORECAST_FORMAT
    id: str
    name: str
    model: str
    data_kind: str
    starts: tuple[str, ...]
    created: datetime
    products_uri: str
    scores_uri: str | None = None
    issue_folder: str | None = added(None)  # that has its bulletin, and its alerts as they were sent


def _folder() -> str:
    return f"{Settings().storage_root}/catalogue"


def add(
    name: str, model: str, products_uri: str, scores_uri: str | None, forecast_id: str | None = None
) -> CatalogueEntry:
    """Adding the same forecast again changes nothing, except to give it scores."""
    products, forecast_id = (
        open_forecast(products_uri),
        forecast_id or f"{name}-{relocation.lasting_fingerprint(products_uri)[:8]}",
    )
    before = find(forecast_id)
    entry = CatalogueEntry(
        id=forecast_id,
        name=name,
        model=model,
        data_kind=products.attrs["data_kind"],
        starts=tuple(label(start).replace(" ", "T") for start in products["time"].values),
        created=before.created if before else datetime.now(UTC),
        products_uri=products_uri,
        scores_uri=scores_uri or (before.scores_uri if before else None),
        issue_folder=before.issue_folder if before and before.products_uri == products_uri else None,
    )
    relocation.write_record(f"{_folder()}/{entry.id}.json", entry)
    return entry


def note_issue(forecast_id: str, folder: str) -> None:
    """What was issued last counts as the newest."""
    if (entry := find(forecast_id)) and entry.issue_folder != folder:
        entry = entry.model_copy(update={"issue_folder": folder, "created": datetime.now(UTC)})
        relocation.write_record(f"{_folder()}/{forecast_id}.json", entry)


def find(forecast_id: str) -> CatalogueEntry | None:
    if not ID_PATTERN.fullmatch(forecast_id):
        return None
    try:
        stored = relocation.read_record(f"{_folder()}/{forecast_id}.json")
        check_format(forecast_id, stored["format"], FORECAST_FORMAT)
        return CatalogueEntry.model_validate(stored)
    except (FileNotFoundError, ValidationError):
        return None


def remove(forecast_id: str) -> None:
    storage.remove(f"{_folder()}/{forecast_id}.json")


def ids() -> list[str]:
    return [name.removesuffix(".json") for name in storage.names_in(_folder()) if name.endswith(".json")]
