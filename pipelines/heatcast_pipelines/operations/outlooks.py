"""Makes an outlook, and keeps a record of it for the hindcast to score."""

import datetime as dt
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from heatcast import progress
from heatcast.config import Config, check_format
from heatcast.data.canonical.axes import MEMBER
from heatcast.data.feeds.cycles import LATEST, named_cycle
from heatcast.data.feeds.host import Host
from heatcast.data.feeds.providers import ENSEMBLES, feed_named
from heatcast.data.feeds.reader import Reader
from heatcast.data.prepared.store import shared_store
from heatcast.data.preparing.stage import prepare
from heatcast.errors import UserError
from heatcast.parallel import thread_map
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import label
from heatcast_pipelines.experiments.messages import validated
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.climate import plan_climate
from heatcast_pipelines.planning.products import check_alerts, check_warnings
from heatcast_serving.api import catalogue
from heatcast_serving.config import ForecastConfig
from heatcast_serving.outlook.members import ExternalEnsemble, planned_forecast, store_members
from heatcast_serving.outlook.offers import feed_offer, files_offer
from heatcast_serving.products.delivery.export import exported
from heatcast_serving.products.making.sources import product_set_of
from heatcast_serving.products.making.stage import products, unavailable
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_serving.stored_forecast import StoredForecast

OUTLOOK_FORMAT = 1


class StoredOutlook(Config):
    format: int = OUTLOOK_FORMAT
    feed: str
    start: dt.datetime
    lead_hours: tuple[int, ...]
    forecast_uri: str

    @property
    def name(self) -> str:
        return f"{self.feed}-{self.start:%Y%m%d%H}"

    def forecast(self) -> StoredForecast:
        dataset = open_forecast(self.forecast_uri)
        return StoredForecast(
            uri=self.forecast_uri,
            role="comparison",
            start_times=(self.start,),
            lead_hours=self.lead_hours,
            variables=tuple(map(str, dataset.data_vars)),
            members=tuple(dataset[MEMBER].values.tolist()),
            grid=LatLonGrid.of(dataset),
            attrs=dataset.attrs,
        )


def _folder() -> str:
    return f"{Settings().storage_root}/outlooks"


def stored_outlooks() -> Iterator[StoredOutlook]:
    """The latest that was made of each feed and start, if its members are still there."""
    for name in sorted(name for name in storage.names_in(_folder()) if name.endswith(".json")):
        stored = storage.read_json(f"{_folder()}/{name}")
        check_format(name, stored["format"], OUTLOOK_FORMAT)
        if storage.exists((own := StoredOutlook.model_validate(stored)).forecast_uri):
            yield own


def remove_outlooks(before: dt.date) -> list[str]:
    """Deletes the members of the outlooks that started before this day, and says so. Their products stay."""
    old = [own for own in stored_outlooks() if own.start.date() < before]
    for own in old:
        Stage.at(own.forecast_uri.rsplit("/", 1)[0]).remove()
    return [f"{own.name}: members deleted" for own in old]


@contextmanager
def _offered(
    settings: Experiment, feed: str | None, files: Sequence[str], start: str, days: int | None
) -> Iterator[ExternalEnsemble]:
    if bool(feed) == bool(files):
        raise UserError("An outlook needs either --feed or forecast files, and not both.")
    if feed:
        chosen, cycle = feed_named(feed, ENSEMBLES), named_cycle(start)
        with Host(chosen.root) as host:
            yield feed_offer(Reader(chosen, host), cycle, days)
        return
    time = None
    if start != LATEST:
        starts = validated(ForecastConfig, {"starts": [start]}, "--start: ").starts
        time = starts[0] if isinstance(starts, tuple) else None
    yield files_offer(
        [storage.absolute(uri) for uri in files], time, days, settings.data.names, settings.data.units
    )


def _prepared_climate(settings: Experiment) -> str:
    notes: list[str] = []
    recipe, analysis = plan_climate(settings, notes)
    for note in notes:
        progress.say(note)
    return prepare(recipe, analysis, thread_map)


def make_outlook(
    settings: Experiment,
    feed: str | None,
    files: Sequence[str] = (),
    start: str = LATEST,
    days: int | None = None,
) -> dict[str, str]:
    """Returns the URI of each result, by its name. The climate is that of `data.sources`, if there are any."""
    check_warnings(settings.products)
    with _offered(settings, feed, files, start, days) as ensemble:
        check_alerts(settings.products, ensemble.data_kind)
        progress.say(
            f"Outlook: {ensemble.data_kind} from {label(ensemble.start)} UTC, "
            f"{len(ensemble.members)} members, {ensemble.days} days"
        )
        climate_uri = _prepared_climate(settings) if settings.data.sources else None
        store = shared_store(climate_uri) if climate_uri else None
        check_alerts(settings.products, store.spec.data_kind if store else "")
        planned = planned_forecast(ensemble, climate_uri)
        lacking = unavailable(planned, product_set_of(planned, settings.products))
        for line in (*lacking.values(), *filter(None, [ensemble.credit])):
            progress.say(line)
        forecast = store_members(ensemble, climate_uri)
    forecast_uri = forecast.uri
    products_uri = products(forecast, settings.products.model_copy(update={"event": None}), thread_map)
    catalogue.add(ensemble.name, ensemble.name, products_uri, None)
    if feed:
        record = StoredOutlook(
            feed=feed, start=ensemble.start, lead_hours=ensemble.lead_hours, forecast_uri=forecast_uri
        )
        storage.write_json(f"{_folder()}/{record.name}.json", record)
    return {"forecast.zarr": forecast_uri, **exported(products_uri, 1, thread_map)}
