"""The daily forecast: a registered ensemble from today's weather."""

from prefect import flow

from heatcast.data.feeds.cycles import LATEST
from heatcast_pipelines.chain.stage import Outcome
from heatcast_pipelines.experiments.loading import load, setting
from heatcast_pipelines.flows.common import carry_out, narrated
from heatcast_pipelines.operations.live import planned_live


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
