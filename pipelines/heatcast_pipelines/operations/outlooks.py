"""Makes an outlook, and keeps a record of it for the hindcast to score and for cases."""

import datetime as dt
from collections.abc import Iterator, Sequence

from heatcast import progress
from heatcast.config import Config, check_format
from heatcast.data.canonical.axes import MEMBER
from heatcast.data.feeds.cycles import LATEST
from heatcast.data.prepared.saved_climate import SUFFIX
from heatcast.errors import UserError
from heatcast.parallel import thread_map
from heatcast.runtime import relocation, storage
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.chain.forecasting import StoreMembers
from heatcast_pipelines.chain.outlook import outlook_chain
from heatcast_pipelines.chain.stage import Launcher
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.operations.ensembles import opened_ensemble
from heatcast_pipelines.planning.outlook import check_outlook_settings, plan_outlook
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_serving.stored_forecast import Role, StoredForecast

OUTLOOK_FORMAT = 1


class StoredOutlook(Config):
    format: int = OUTLOOK_FORMAT
    feed: str
    start: dt.datetime
    lead_hours: tuple[int, ...]
    forecast_uri: str
    # As it was published. Earlier releases kept neither.
    issued: StoredForecast | None = None
    products: ProductsConfig | None = None
    is_part: bool = False  # of a feed's globe, or from files. The hindcast scores only whole ones

    @property
    def name(self) -> str:
        return f"{self.feed}-{self.start:%Y%m%d%H}" + "-part" * self.is_part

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


def stored_outlooks(*, with_parts: bool = False) -> Iterator[StoredOutlook]:
    """The latest that was made of each feed and start, if its members are still there."""
    for name in sorted(name for name in storage.names_in(_folder()) if name.endswith(".json")):
        stored = relocation.read_record(f"{_folder()}/{name}")
        check_format(name, stored["format"], OUTLOOK_FORMAT)
        outlook = StoredOutlook.model_validate(stored)
        if (with_parts or not outlook.is_part) and storage.exists(outlook.forecast_uri):
            yield outlook


def remove_outlooks(before: dt.date) -> list[str]:
    """Deletes the members of the outlooks that started before this day, and says so. Their products stay."""
    old = [outlook for outlook in stored_outlooks() if outlook.start.date() < before]
    for outlook in old:
        Stage.at(outlook.forecast_uri.rsplit("/", 1)[0]).remove()
    return [f"{outlook.name}: members deleted" for outlook in old]


def make_outlook(
    settings: Experiment,
    feed: str | None,
    files: Sequence[str] = (),
    start: str = LATEST,
    days: int | None = None,
    *,
    observed: Sequence[str] = (),
    role: Role = "public",
    out: str | None = None,
    climate_file: str | None = None,
) -> dict[str, str]:
    """Returns the URI of each result, by its name. The climate is that of `data.sources`, if there are any.

    With `climate_file`, the prepared climate is saved there too.
    """
    check_outlook_settings(settings)
    if climate_file and not (climate_file.endswith(SUFFIX) and settings.data.sources):
        raise UserError(f"--save-climate needs a --climate to save, and a name that ends in {SUFFIX}.")
    feed = feed or (None if files else settings.outlook.feed)
    if "days" in settings.forecast.model_fields_set:
        days = days or settings.forecast.days
    with opened_ensemble(settings, feed, files, start, days) as (ensemble, reader):
        observed = list(map(storage.absolute, observed))
        plan = plan_outlook(settings, ensemble, observed, reader if role == "public" else None)
        name = ensemble.name if settings.name == Experiment().name else settings.name
        chain = outlook_chain(plan, name, role, out, climate_file and storage.absolute(climate_file))
        for note in chain.notes:
            progress.say(note)
        chain.estimate.require_fit()
        outputs = chain.run(Launcher(thread_map)).outputs
    members = next(stage for stage in chain.stages if isinstance(stage, StoreMembers)).result
    whole_feed = (
        None if settings.forecast.region or settings.products.area or settings.outlook.pooled_with else feed
    )
    record = StoredOutlook(
        feed=whole_feed or name,
        start=ensemble.start,
        lead_hours=ensemble.lead_hours,
        forecast_uri=members.uri,
        issued=members,
        products=plan.size.product_set.config,
        is_part=whole_feed is None,
    )
    relocation.write_record(f"{_folder()}/{record.name}.json", record)
    return outputs
