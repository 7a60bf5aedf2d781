"""Flows that set two ensembles against each other."""

from collections.abc import Iterator

import pandas as pd
from prefect import flow

from heatcast.data.prepared.splits import Period
from heatcast.verify.metrics import FAIR_FORMS
from heatcast.verify.results import Scores
from heatcast_pipelines.chain.commands import inference_chain
from heatcast_pipelines.chain.stage import Outcome
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.flows.common import FlowLauncher, narrated, publish_to, say_all
from heatcast_pipelines.operations import promotion
from heatcast_pipelines.planning.comparison import plan_comparison
from heatcast_pipelines.running import registry, steps

_CARD_METRICS = ("rmse", "crps", "twcrps", "brier", "rmse_debiased_observed")
_CARD_DAYS = (1, 3, 5, 7, 14, 28)


def _compared(
    experiment: Experiment, models: list[registry.Registered], period: str | None
) -> tuple[Scores, bool]:
    """The paired scores, and whether the two ensembles differ in size."""
    plans = plan_comparison(experiment, models, period)
    chains = [inference_chain(plan, scored=False) for plan in plans]
    for chain in chains:
        chain.estimate.require_fit()
    launcher = FlowLauncher(execution=experiment.execution)
    for chain in chains:
        say_all(chain.notes)
        chain.run(launcher)
    first, second = (chain.stages[-1].result for chain in chains)
    scores_uri = launcher.step(steps.compare, first, second, plans[0].experiment.scores)
    return Scores(scores_uri), len(first.members) != len(second.members)


def scorecard(paired: pd.DataFrame, *, sizes_differ: bool = False) -> Iterator[str]:
    """Lines that give the main differences at a few whole days, or at every lead if there is none of those."""
    metrics = list(_CARD_METRICS)
    if sizes_differ and paired["metric"].isin(FAIR_FORMS.values()).any():  # a single run has no fair scores
        metrics = [FAIR_FORMS.get(metric, metric) for metric in metrics]
    rows = paired[paired["metric"].isin(metrics)].fillna({"threshold": ""})
    on_card_days = rows["lead_hours"].isin([24 * day for day in _CARD_DAYS])
    if on_card_days.any():
        rows = rows[on_card_days]
    curves = rows.groupby(["variable", "region", "metric", "threshold"], sort=False)
    for (variable, region, metric, threshold), curve in curves:
        yield f"{variable} {metric} {threshold}".rstrip() + f", {region}"
        for row in curve.itertuples():
            verdict = promotion.verdict(row.ci_low, row.ci_high) or ""
            interval = f"[{row.ci_low:+.4g}, {row.ci_high:+.4g}]"
            yield f"  {row.lead_hours:>4} h {row.value:>+11.4g}  {interval} {verdict}".rstrip()


@flow(name="compare", persist_result=False)
def compare(
    experiment: str,
    first: str,
    second: str,
    period: str | None = None,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
) -> Outcome:
    """Paired differences between two registered ensembles, on the same cases."""
    with narrated():
        models = [registry.scorable_ensemble(reference) for reference in (first, second)]
        scores, sizes_differ = _compared(load(experiment, sources or (), overrides or ())[-1], models, period)
        data_kind = scores.diagnostics().attrs["data_kind"]
        title = (
            f"{models[0].version} minus {models[1].version} on {data_kind}, with 95% intervals. "
            "Negative is better for the first."
        )
        outputs = {name: f"{scores.uri}/{name}" for name in ("scores.csv", "comparisons.csv") if out}
        card = scorecard(scores.table("comparisons"), sizes_differ=sizes_differ)
        return publish_to(out, Outcome(outputs, [title, *card]))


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
            scores, sizes_differ = _compared(
                settings, [model, registry.scorable_ensemble(str(holder))], period
            )
            tally = scores.tally()
            passed, reasons = promotion.judge(tally, settings.promotion, sizes_differ=sizes_differ)
            cases = f"{len(tally.starts)} starts in {Period.spanning(tally.starts)}"
            reasons.insert(0, f"Against {holder}, from {cases}:")
        if not passed:
            promotion.record(model.version, "refused", reasons)
            return Outcome(lines=[*reasons, f"Refused: {holder} stays the champion."], refused=True)
        champion = promotion.crown(settings.name, model.version, holder, reasons)
        return Outcome(lines=[*reasons, f"Promoted: {champion} is the champion."])
