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
from heatcast.errors import UserError
from heatcast.parallel import thread_map
from heatcast.runtime import relocation, storage
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import label, parse_time
from heatcast_pipelines.chain.delivery import Delivery, delivery_stages, published
from heatcast_pipelines.chain.forecasting import StoreMembers
from heatcast_pipelines.chain.stage import AnyStage, Chain, Launcher
from heatcast_pipelines.chain.training import Prepare
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.climate import plan_climate
from heatcast_pipelines.planning.products import check_alerts, check_warnings, with_limits
from heatcast_pipelines.planning.sizing.results import ForecastSize
from heatcast_serving.outlook.members import ExternalEnsemble, planned_forecast
from heatcast_serving.outlook.offers import feed_offer, files_offer
from heatcast_serving.products.making.stage import unavailable
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_serving.stored_forecast import Role, StoredForecast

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
        stored = relocation.read_record(f"{_folder()}/{name}")
        check_format(name, stored["format"], OUTLOOK_FORMAT)
        if storage.exists((outlook := StoredOutlook.model_validate(stored)).forecast_uri):
            yield outlook


def remove_outlooks(before: dt.date) -> list[str]:
    """Deletes the members of the outlooks that started before this day, and says so. Their products stay."""
    old = [outlook for outlook in stored_outlooks() if outlook.start.date() < before]
    for outlook in old:
        Stage.at(outlook.forecast_uri.rsplit("/", 1)[0]).remove()
    return [f"{outlook.name}: members deleted" for outlook in old]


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
    time = None if start == LATEST else parse_time(start)
    yield files_offer(
        [storage.absolute(uri) for uri in files], time, days, settings.data.names, settings.data.units
    )


def _outlook_chain(settings: Experiment, ensemble: ExternalEnsemble, role: Role, out: str | None) -> Chain:
    notes = [
        f"Outlook: {ensemble.data_kind} from {label(ensemble.start)} UTC, "
        f"{len(ensemble.members)} members, {ensemble.days} days"
    ]
    planned = planned_forecast(ensemble, None)
    is_means = len(ensemble.lead_hours) == ensemble.days and settings.products.daily_values == "means"
    products = with_limits(settings.products, is_means, notes).model_copy(update={"event": None})
    check_warnings(products)
    check_alerts(products, ensemble.data_kind)
    climate = Prepare("prepare", *plan_climate(settings, notes)) if settings.data.sources else None
    if climate:
        check_alerts(products, climate.recipe.label or climate.analysis.source.data_kind)
    size = ForecastSize.of(planned, products)
    notes += [*unavailable(planned, size.product_set).values(), *filter(None, [ensemble.credit])]
    members = StoreMembers(ensemble, climate, role)
    delivered = delivery_stages(members, Delivery(ensemble.name, products), size, role)
    stages: list[AnyStage] = [*filter(None, [climate]), members, *delivered]
    return Chain(published(stages, out), notes, out=out, has_services=False)


def make_outlook(
    settings: Experiment,
    feed: str | None,
    files: Sequence[str] = (),
    start: str = LATEST,
    days: int | None = None,
    *,
    role: Role = "public",
    out: str | None = None,
) -> dict[str, str]:
    """Returns the URI of each result, by its name. The climate is that of `data.sources`, if there are any."""
    with _offered(settings, feed, files, start, days) as ensemble:
        chain = _outlook_chain(settings, ensemble, role, out)
        for note in chain.notes:
            progress.say(note)
        chain.estimate.require_fit()
        outputs = chain.run(Launcher(thread_map)).outputs
    if feed:
        members = next(stage for stage in chain.stages if isinstance(stage, StoreMembers))
        record = StoredOutlook(
            feed=feed, start=ensemble.start, lead_hours=ensemble.lead_hours, forecast_uri=members.result.uri
        )
        relocation.write_record(f"{_folder()}/{record.name}.json", record)
    return outputs
