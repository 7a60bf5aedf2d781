"""The list of stages for an outlook."""

from dataclasses import dataclass

from heatcast import progress
from heatcast.data.prepared.saved_climate import load_climate, save_climate
from heatcast_pipelines.chain.delivery import Delivery, delivery_stages, published
from heatcast_pipelines.chain.forecasting import StoreMembers
from heatcast_pipelines.chain.stage import AnyStage, Chain, ChainStage, Given, Launcher
from heatcast_pipelines.chain.training import Prepare, days_before
from heatcast_pipelines.planning.outlook import OutlookPlan
from heatcast_serving.stored_forecast import Role


@dataclass
class SaveClimate(ChainStage[str]):
    """Gives the store that later runs will get from the file, so that they find this run's products done."""

    store: ChainStage[str]
    uri: str

    def run(self, launcher: Launcher) -> str:
        save_climate(self.store.result, self.uri)
        progress.say(f"The climate is saved as {self.uri}")
        return load_climate(self.uri)


def _climate_stages(plan: OutlookPlan) -> list[ChainStage[str]]:
    """The last gives the climate's store."""
    if plan.climate is None:
        return [Given(plan.climate_store_uri)] if plan.climate_store_uri else []
    prepared = Prepare("prepare", *plan.climate)
    return [prepared, SaveClimate(prepared, plan.climate_kept_as)] if plan.climate_kept_as else [prepared]


def outlook_chain(
    plan: OutlookPlan, name: str, role: Role, out: str | None, climate_file: str | None = None
) -> Chain:
    climates, observed = _climate_stages(plan), days_before(plan.observed)
    climate = climates[-1] if climates else None
    saved = SaveClimate(climate, climate_file) if climate and climate_file else None
    members = StoreMembers(plan.ensemble, climate, role, observed)
    delivery = Delivery(name, plan.size.product_set.config, notify=plan.notify)
    stages: list[AnyStage] = [*climates, *filter(None, [saved, observed]), members]
    stages += delivery_stages(members, delivery, plan.size, role)
    return Chain(published(stages, out), plan.notes, out=out, has_services=False)
