"""The gate in front of the `champion` alias, and the record of who held it."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.errors import UserError, suggestion
from heatcast.runtime import tracking
from heatcast.runtime.locks import exclusive_everywhere
from heatcast.runtime.tracking import CHAMPION
from heatcast.verify.intervals import interval
from heatcast.verify.metrics import FAIR_FORMS
from heatcast.verify.table import resampled_metrics
from heatcast.verify.tally import Tally
from heatcast_pipelines.experiments.schema import Criterion, PromotionConfig

_FORMER_TAG = "heatcast.former_champions"


def verdict(low: float, high: float) -> str | None:
    """What the interval of a difference says, where lower is better. None if it spans zero."""
    if high < 0:
        return "better"
    return "worse" if low > 0 else None


class GateCheck(NamedTuple):
    criterion: Criterion
    reference: float  # the second system's score
    difference: float  # the first's minus that
    low: float
    high: float

    def __str__(self) -> str:
        criterion = self.criterion
        name = " ".join(
            part
            for part in (criterion.variable, criterion.metric, criterion.threshold, criterion.region)
            if part
        )
        difference = f"{self.difference:+.4g} [{self.low:+.4g}, {self.high:+.4g}]"
        return f"{name}: {difference} on {self.reference:.4g}, {verdict(self.low, self.high) or 'no clear difference'}"


def _position(name: str, scored: Sequence[str]) -> int:
    if name not in scored:
        raise UserError(
            f"The promotion settings name '{name}', which was not scored. {suggestion(name, scored)}"
        )
    return scored.index(name)


def _mean_over_leads(tally: Tally, system: str, criterion: Criterion) -> Array:
    """A system's score: (resample,), where the first is that of the starts as they are."""
    _position(criterion.variable, list(tally.thresholds))
    at = [_position(criterion.region, list(tally.regions))]
    if criterion.threshold:
        labels = [threshold.label for threshold in tally.thresholds[criterion.variable]]
        at.append(_position(criterion.threshold, labels))
    # (resample, lead, region), with a last axis for the threshold if the metric has one.
    metrics = resampled_metrics(tally.sums[system, criterion.variable])
    values = metrics.get(criterion.metric)
    if values is None and "variance" not in tally.sums[system, criterion.variable]:
        values = metrics.get(criterion.metric.removesuffix("_fair"))  # a single run is no sample of anything
    if values is None or values.ndim != 2 + len(at):
        raise UserError(
            f"Cannot judge by {criterion.metric}: twcrps and brier need a threshold, and the others take none."
        )
    for position in at:
        values = values[:, :, position]
    return np.asarray(values.mean(axis=1))


def finding(tally: Tally, criterion: Criterion, systems: tuple[str, str] = ("first", "second")) -> GateCheck:
    """The paired difference of the first system from the second, averaged over the leads."""
    first, second = (_mean_over_leads(tally, system, criterion) for system in systems)
    difference, low, high = map(float, interval(first - second, len(tally.starts)))
    return GateCheck(criterion, float(second[0]), difference, low, high)


def _fair(criterion: Criterion) -> Criterion:
    return criterion.model_copy(update={"metric": FAIR_FORMS.get(criterion.metric, criterion.metric)})


def judge(tally: Tally, config: PromotionConfig, *, sizes_differ: bool = False) -> tuple[bool, list[str]]:
    """Whether `first` is significantly better on the heat score and not significantly worse on any guard, and why.

    Ensembles of different sizes are judged by the fair scores, so that neither wins by its members alone.
    """
    criteria = [
        _fair(criterion) if sizes_differ else criterion for criterion in (config.score, *config.guards)
    ]
    main, *guards = (finding(tally, criterion) for criterion in criteria)
    passed = main.high < 0 and all(guard.low <= 0 for guard in guards)
    reasons = [f"score {main}", *(f"guard {guard}" for guard in guards)]
    if not np.isfinite(main.high):
        reasons.append("There are too few starts for an interval.")
    return passed, reasons


def champion(name: str) -> tracking.Version | None:
    try:
        return tracking.resolve(f"{name}@{CHAMPION}")
    except UserError:
        return None


def _former(name: str) -> list[int]:
    return list(json.loads(tracking.client().get_registered_model(name).tags.get(_FORMER_TAG, "[]")))


def record(version: tracking.Version, decision: str, reasons: Sequence[str]) -> None:
    text = f"{decision} on {datetime.now(UTC):%Y-%m-%d %H:%M} UTC. {' | '.join(reasons)}"
    tracking.client().set_model_version_tag(
        version.name, str(version.version), f"promotion.{decision}", text[:4900]
    )


def crown(
    name: str, challenger: tracking.Version, judged_against: tracking.Version | None, reasons: Sequence[str]
) -> tracking.Version:
    """Makes the challenger the champion. The alias names one ensemble, so all its parts move at once."""
    with exclusive_everywhere(f"champion-{name}", "promote"):
        if str(champion(name)) != str(judged_against):
            raise UserError(f"The champion of {name} changed during the comparison. Run the command again.")
        version = challenger if challenger.name == name else challenger.copied_to(name)
        record(version, "promoted", reasons)
        if judged_against:
            former = [*_former(name), judged_against.version]
            tracking.client().set_registered_model_tag(name, _FORMER_TAG, json.dumps(former[-100:]))
        tracking.client().set_registered_model_alias(name, CHAMPION, str(version.version))
        return version


def roll_back(name: str) -> tracking.Version:
    with exclusive_everywhere(f"champion-{name}", "roll back"):
        current = champion(name)
        former = [number for number in _former(name) if number != current.version] if current else []
        if not (current and former):
            raise UserError(f"{name} has no former champion to go back to.")
        tracking.client().set_registered_model_alias(name, CHAMPION, str(former[-1]))
        tracking.client().set_registered_model_tag(name, _FORMER_TAG, json.dumps(former[:-1]))
        record(current, "rolled_back", [f"{name}/{former[-1]} is the champion again"])
        return tracking.resolve(f"{name}/{former[-1]}")
