"""The daily runs from today's weather: a registered ensemble's forecast, and a centre's outlook."""

from prefect import flow

from heatcast.data.feeds.cycles import LATEST
from heatcast_pipelines.chain.stage import Outcome
from heatcast_pipelines.experiments.loading import load, setting
from heatcast_pipelines.flows.common import carry_out, narrated
from heatcast_pipelines.operations.live import planned_live
from heatcast_pipelines.operations.outlooks import make_outlook
from heatcast_pipelines.operations.planned import results_folder
from heatcast_serving.products.delivery.issue import service_folder


@flow(name="daily-forecast", persist_result=False)
def daily_forecast(
    experiment: str,
    model: str | None = None,
    feed: str | None = None,
    start: str = LATEST,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
) -> Outcome:
    """Forecast from a feed's analyses. The hindcast scores it when the truth arrives.

    Args:
        model: A registered ensemble; by default the experiment's champion.
        feed: ifs or gfs; by default live.feed.
        start: A cycle in UTC, or latest.
    """
    with narrated():
        overrides = [*(overrides or ()), *([setting("live.feed", feed)] if feed else [])]
        settings = load(experiment, sources or (), overrides)[-1]
        return carry_out(planned_live(settings, model or settings.champion, start, out))


@flow(name="daily-outlook", persist_result=False)
def daily_outlook(
    experiment: str,
    feed: str | None = None,
    start: str = LATEST,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
) -> Outcome:
    """A service's bulletin, alerts and messages from a centre's ensemble. It needs no model.

    Args:
        experiment: The service's file.
        feed: ifs-ens, aifs-ens or gefs; by default outlook.feed.
        start: A cycle in UTC, or latest.
        sources: The climate; by default data.sources.
        out: Where the results go; by default outlook.out, or else services/NAME/latest in the storage.
    """
    with narrated():
        settings = load(experiment, sources or (), overrides or ())[-1]
        folder = results_folder(out or settings.outlook.out or f"{service_folder(settings.name)}/latest")
        return Outcome(outputs=make_outlook(settings, feed, start=start, out=folder))
