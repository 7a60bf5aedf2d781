"""Flows that set ensembles against each other."""

from collections.abc import Sequence
from contextlib import suppress

from prefect import flow

from heatcast.data.prepared.splits import Period
from heatcast.errors import UserError
from heatcast.runtime import in_use, storage, tracking
from heatcast.runtime.stages import NotDoneError, Stage, only_looking
from heatcast.verify.results import Scores
from heatcast_pipelines.chain.commands import inference_chain
from heatcast_pipelines.chain.records import attach_report
from heatcast_pipelines.chain.stage import Chain, Given, Outcome
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.flows.common import FlowLauncher, narrated, publish_to, say_all
from heatcast_pipelines.operations import promotion
from heatcast_pipelines.planning.comparison import plan_comparison
from heatcast_pipelines.planning.inference import InferencePlan
from heatcast_pipelines.running import registry, steps
from heatcast_serving.report.comparison import (
    PAGE_FILE,
    SCORECARD_FILE,
    Pairing,
    comparison_page,
    verdict,
    verdict_lines,
)


def _forecast_chain(plan: InferencePlan) -> Chain:
    """The run that trained the ensemble has often made this very forecast, from its own prepared store."""
    ensemble = plan.model.ensemble
    is_same_source = ensemble.trained_on.source_fingerprint == plan.analysis.fingerprint
    if is_same_source and storage.exists(ensemble.store_uri):
        with suppress(NotDoneError, UserError), only_looking():  # that store may not hold these starts
            forecast = steps.forecast(steps.Inference.of(plan.experiment, ensemble.store_uri, ensemble))
            in_use.note(forecast.folder)
            return Chain([Given(forecast)], [f"{plan.model.version}: the forecast of its own run is reused."])
    return inference_chain(plan, scored=False)


def _compared(
    experiment: Experiment, models: Sequence[registry.Registered], period: str | None
) -> list[Pairing]:
    """The first against each of the others, all from the same starts."""
    plans = plan_comparison(experiment, models, period)
    chains = list(map(_forecast_chain, plans))
    for chain in chains:
        chain.estimate.require_fit()
    launcher = FlowLauncher(execution=experiment.execution)
    for chain in chains:
        say_all(chain.notes)
        chain.run(launcher)
    first, *others = (chain.stages[-1].result for chain in chains)
    return [
        Pairing(
            str(models[0].version),
            str(model.version),
            Scores(launcher.step(steps.compare, first, other, plans[0].experiment.scores)),
            sizes_differ=len(first.members) != len(other.members),
        )
        for model, other in zip(models[1:], others, strict=True)
    ]


def _log(pairings: Sequence[Pairing], folder: str) -> None:
    """A run of its own, with curves by lead in hours under names such as `against heat/3/t2m/crps_change_percent`."""
    first, others = pairings[0], ", ".join(pairing.second for pairing in pairings)
    tags = {
        "heatcast.kind": "compare",
        "data_kind": first.data_kind,
        "mlflow.note.content": verdict(pairings),
    }
    parameters = {"first": first.first, "against": others, "starts": len(first.tally.starts)}
    run = tracking.Run.keyed(Stage.at(folder).key, f"{first.first} against {others}", parameters, tags)
    with run.active():
        for pairing in pairings:
            curves = {}
            for change in pairing.changes:
                name = "/".join(
                    filter(None, [change.variable, f"{change.metric}_change_percent", change.threshold])
                )
                curves[f"against {pairing.second}/{name}"] = {
                    lead: 100 * cell.value for lead, cell in change.by_lead.items() if cell.value is not None
                }
            run.log_curves(curves)
        run.attach(f"{folder}/{SCORECARD_FILE}")
        attach_report(run, f"{folder}/{PAGE_FILE}")


@flow(name="compare", persist_result=False)
def compare(
    experiment: str,
    first: str,
    second: str,
    period: str | None = None,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
    more: list[str] | None = None,
) -> Outcome:
    """Set a registered ensemble against a second one, and against any more, on the same cases."""
    with narrated():
        models = [registry.scorable_ensemble(reference) for reference in (first, second, *(more or ()))]
        pairings = _compared(load(experiment, sources or (), overrides or ())[-1], models, period)
        folder = comparison_page(pairings)
        _log(pairings, folder)
        outputs = {name: f"{folder}/{name}" for name in (SCORECARD_FILE, PAGE_FILE)}
        for number, pairing in enumerate(pairings, 2):
            suffix = f"-{number}" if number > 2 else ""
            outputs |= {
                f"{name}{suffix}.csv": f"{pairing.scores.uri}/{name}.csv"
                for name in ("scores", "comparisons")
            }
        return publish_to(out, Outcome(outputs if out else {}, list(verdict_lines(pairings))))


@flow(name="promote", persist_result=False)
def promote(
    experiment: str,
    challenger: str,
    period: str | None = None,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
) -> Outcome:
    """Make the challenger the experiment's champion, if it earns that."""
    with narrated():
        settings = load(experiment, sources or (), overrides or ())[-1]
        model, holder = registry.scorable_ensemble(challenger), promotion.champion(settings.name)
        passed, reasons = True, ["There was no champion."]
        if holder:
            (pairing,) = _compared(settings, [model, registry.scorable_ensemble(str(holder))], period)
            tally = pairing.tally
            passed, reasons = promotion.judge(tally, settings.promotion, sizes_differ=pairing.sizes_differ)
            cases = f"{len(tally.starts)} starts in {Period.spanning(tally.starts)}"
            reasons.insert(0, f"Against {holder}, from {cases}:")
        if not passed:
            promotion.record(model.version, "refused", reasons)
            return Outcome(lines=[*reasons, f"Refused: {holder} stays the champion."], refused=True)
        champion = promotion.crown(settings.name, model.version, holder, reasons)
        return Outcome(lines=[*reasons, f"Promoted: {champion} is the champion."])
