"""The daily forecast's last jobs: its products, its entry in a ledger, and the outlooks beside it."""

from heatcast.data.feeds.providers import ENSEMBLES, feed_named
from heatcast.data.prepared.recipe import DataConfig
from heatcast.errors import UserError
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.operations.ledger import Day, Ledger
from heatcast_pipelines.operations.outlooks import make_outlook
from heatcast_pipelines.operations.settling import publish_day
from heatcast_pipelines.running import steps
from heatcast_pipelines.running.dispatch import live_step


@live_step("cpu")
def publish_live(
    experiment: Experiment,
    model: str,
    inference: steps.Inference,
    made: steps.ForecastFiles,
    classifier_uri: str | None,
) -> dict[str, str]:
    """Returns the URI of each result. Of several forecasts from one start, the ledger keeps the first."""
    start = inference.request.starts[0].astype("datetime64[s]").item()
    ledger, day = Ledger.of_live(experiment.name, experiment.live.feed, start.hour), start.date()
    classifier_uri = classifier_uri if inference.products.enabled else None
    record = Day(
        model=model, inference=inference, made=made, classifier_uri=classifier_uri, is_published=True
    )
    is_first = day not in ledger.days()
    outputs = publish_day(ledger, day, record, is_in_ledger=is_first or ledger.read(day).made == made)
    if is_first:
        ledger.write(day, record)
    return outputs


@live_step("cpu")
def store_outlooks(experiment: Experiment, days: int) -> list[str]:
    """A line for each. A feed that is late or away does not undo the forecast."""
    lines, without_climate = [], experiment.model_copy(update={"data": DataConfig()})
    for name in experiment.live.outlooks:
        try:
            make_outlook(without_climate, name, days=min(days, feed_named(name, ENSEMBLES).reach_hours // 24))
            lines.append(f"Outlook of {name}: stored.")
        except UserError as error:
            lines.append(f"Outlook of {name}: not made. {error}")
    return lines
