"""The flows that start from an experiment: the whole of it, or its first stages."""

from prefect import flow

from heatcast_pipelines.chain.stage import Outcome
from heatcast_pipelines.experiments.loading import load, setting, with_starts
from heatcast_pipelines.flows.common import carry_out, narrated
from heatcast_pipelines.operations.planned import planned_inference, planned_run
from heatcast_pipelines.planning.plan import Until
from heatcast_pipelines.running.importing import import_if_absent


def _carry_out(
    experiment: str, sources: list[str] | None, overrides: list[str] | None, out: str | None, until: Until
) -> Outcome:
    with narrated():
        rounds = load(experiment, sources or (), overrides or ())
        import_if_absent(rounds[0])
        return carry_out(planned_run(rounds, until, out))


@flow(name="train", persist_result=False)
def train(
    experiment: str,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
    until: Until = "report",
) -> Outcome:
    """Prepare, train, register, forecast, score and report. Stages that are done already are skipped.

    Args:
        experiment: A packaged experiment's name, or the URI of a YAML file.
        sources: Data to use in place of the experiment's.
        overrides: Settings to change, each as key=value.
        out: A folder to copy the results to.
        until: The last stage to run.
    """
    return _carry_out(experiment, sources, overrides, out, until)


@flow(name="finetune", persist_result=False)
def finetune(
    experiment: str,
    parent: str,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
    until: Until = "report",
) -> Outcome:
    """As `train`, starting from the weights of `parent`: NAME, NAME/VERSION or NAME@ALIAS."""
    return _carry_out(experiment, sources, [*(overrides or ()), setting("parent", parent)], out, until)


@flow(name="batch-inference", persist_result=False)
def batch_inference(
    experiment: str,
    model: str | None = None,
    starts: list[str] | None = None,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
    scored: bool = True,
) -> Outcome:
    """Forecast with a registered ensemble, and score whatever the source holds the truth for.

    Args:
        model: NAME, NAME/VERSION or NAME@ALIAS; by default the experiment's latest version.
        starts: Dates or times in UTC; by default the experiment's.
    """
    with narrated():
        settings = load(experiment, sources or (), with_starts(overrides, starts))[-1]
        return carry_out(planned_inference(settings, model or settings.name, out, scored=scored))
