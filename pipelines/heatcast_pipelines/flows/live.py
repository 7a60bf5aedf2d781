"""The daily forecast: a registered ensemble from today's weather."""

from prefect import flow

from heatcast.data.feeds.cycles import LATEST
from heatcast.runtime import storage
from heatcast_pipelines.experiments.loading import load, setting
from heatcast_pipelines.flows.common import narrated, run_for, say_all, step_task
from heatcast_pipelines.flows.experiment import published
from heatcast_pipelines.flows.forecasting import Outcome, inference_of, window_store
from heatcast_pipelines.operations.live import publish_live, store_outlooks
from heatcast_pipelines.planning.live import plan_live
from heatcast_pipelines.planning.sizing.runs import estimate_inference
from heatcast_pipelines.running import registry, steps
from heatcast_pipelines.running.publish import RESULT_NAMES, check_out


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
        ensemble, folder = (
            registry.registered_ensemble(model or settings.champion),
            out and storage.absolute(out),
        )
        if folder:
            check_out(folder, RESULT_NAMES)
        planned = plan_live(settings, ensemble, start)
        say_all(planned.notes)
        estimate_inference(planned, folder or None, scored=False).require_fit()

        final, source, version = planned.experiment, planned.analysis.source, str(ensemble.version)
        tags = {"ensemble_version": version}
        with run_for(
            final, "daily-forecast", source.data_kind, source.fingerprint, version, tags=tags
        ).active():
            inference, classifier_uri = inference_of(final, window_store(planned), ensemble.ensemble)
            made = step_task(final, steps.forecast, inference)
            outputs = step_task(final, publish_live, final, version, inference, made, classifier_uri)
            outcome = published(Outcome(outputs), out)
        if final.live.outlooks:
            outcome.lines += step_task(final, store_outlooks, final, inference.forecast.days)
        return outcome
