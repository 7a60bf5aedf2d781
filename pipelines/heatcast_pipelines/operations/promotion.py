"""The gate in front of the `champion` alias, and the record of who held it."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from heatcast.errors import UserError, suggestion
from heatcast.runtime import tracking
from heatcast.runtime.locks import exclusive_everywhere
from heatcast.runtime.tracking import CHAMPION
from heatcast.verify.intervals import interval
from heatcast.verify.table import resampled_metrics
from heatcast.verify.tally import Tally
from heatcast_pipelines.experiments.schema import Criterion, PromotionConfig

_FORMER_TAG = "heatcast.former_champions"


class Finding(NamedTuple):
    criterion: Criterion
    reference: float  # the second system's score
    difference: float  # the first's minus that
    low: float
    high: float

    def __str__(self) -> str:
        own = self.criterion
        verdict = "better" if self.high < 0 else "worse" if self.low > 0 else "no clear difference"
        name = " ".join(part for part in (own.variable, own.metric, own.threshold, own.region) if part)
        return f"{name}: {self.difference:+.4g} [{self.low:+.4g}, {self.high:+.4g}] on {self.reference:.4g}, {verdict}"


def finding(tally: Tally, criterion: Criterion) -> Finding:
    """The paired difference of `first` from `second`, averaged over the leads."""
    labels = [threshold.label for threshold in tally.thresholds.get(criterion.variable, ())]
    wanted = [
        (criterion.variable, list(tally.thresholds)),
        (criterion.region, tally.regions),
        *([(criterion.threshold, labels)] if criterion.threshold else []),
    ]
    for name, choices in wanted:
        if name not in choices:
            raise UserError(
                f"The promotion settings name '{name}', which was not scored. {suggestion(name, choices)}"
            )
    means = []
    for system in ("first", "second"):
        values = resampled_metrics(tally.sums[system, criterion.variable]).get(criterion.metric)
        if values is None or (values.ndim == 4) != bool(criterion.threshold):
            raise UserError(
                f"Cannot judge by {criterion.metric}: twcrps and brier need a threshold, "
                "the others take none, and a fair score needs two members."
            )
        values = values[:, :, list(tally.regions).index(criterion.region)]
        means.append(
            (values[..., labels.index(criterion.threshold)] if criterion.threshold else values).mean(axis=1)
        )
    return Finding(
        criterion, float(means[1][0]), *map(float, interval(means[0] - means[1], len(tally.starts)))
    )


def judge(tally: Tally, config: PromotionConfig) -> tuple[bool, list[str]]:
    """Whether `first` is significantly better on the heat score and not significantly worse on any guard, and why."""
    main, guards = finding(tally, config.score), [finding(tally, guard) for guard in config.guards]
    passed = main.high < 0 and all(guard.low <= 0 for guard in guards)
    reasons = [f"score {main}", *(f"guard {guard}" for guard in guards)]
    return passed, reasons + ([] if np.isfinite(main.high) else ["There are too few starts for an interval."])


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
    """The alias points at one ensemble version, so all its checkpoints and its calibration move at once."""
    with exclusive_everywhere(f"champion-{name}", "promote"):
        if str(champion(name)) != str(judged_against):
            raise UserError(f"The champion of {name} changed during the comparison. Run the command again.")
        version = challenger if challenger.name == name else challenger.copied_to(name)
        record(version, "promoted", reasons)
        if judged_against:
            tracking.client().set_registered_model_tag(
                name, _FORMER_TAG, json.dumps([*_former(name), judged_against.version][-100:])
            )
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
