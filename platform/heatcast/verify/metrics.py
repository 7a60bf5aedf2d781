"""Each metric as a function of merged sums. docs/scores.md gives the formulas."""

import numpy as np

from heatcast.arrays import Array
from heatcast.verify.statistics import SKILL_SCORES, Sums

_EMPTY_BIN_SHARE = 1e-7
_NON_NEGATIVE = ("rmse", "mae", "crps", "twcrps", "spread", "kl_divergence")
FAIR_FORMS = {name: f"{name}_fair" for name in ("rmse", *SKILL_SCORES)}
_SHARES = ("hit_rate", "false_alarm_rate", "base_rate", "roc_area")
_CORRELATIONS = ("acc", "ancc", "mcc", "edi", "ets")


def bounds(metric: str) -> tuple[float, float]:
    if "_skill" in metric:
        return -np.inf, 1
    if metric.startswith(_SHARES) or metric in ("brier", "brier_fair"):
        return 0, 1
    if metric.startswith(_CORRELATIONS):
        return -1, 1
    return 0 if metric.startswith(_NON_NEGATIVE) else -np.inf, np.inf


@np.errstate(divide="ignore", invalid="ignore")
def field_metrics(sums: Sums) -> dict[str, Array]:
    """Each is (..., region), or (..., region, threshold). What is undefined is NaN."""
    weight = sums["weight"]
    per_threshold = weight[..., None]
    metrics = {
        "rmse": np.sqrt(sums["squared_error"] / weight),
        "bias": sums["error"] / weight,
        "mae": sums["absolute_error"] / weight,
        "crps": sums["crps"] / weight,
        "twcrps": sums["twcrps"] / per_threshold,
        "brier": sums["brier"] / per_threshold,
        "base_rate": sums["events"] / per_threshold,
    }
    metrics |= _skills({"reference_brier": sums["events"] * (1 - metrics["base_rate"]), **sums})
    metrics |= contingency_metrics(sums["hits"], sums["warnings"], sums["events"], per_threshold)
    if "variance" in sums:
        metrics["crps_fair"] = sums["crps_fair"] / weight
        metrics["twcrps_fair"] = sums["twcrps_fair"] / per_threshold
        error_of_sampling = sums["expected_squared_error"] - sums["variance"]
        metrics["rmse_fair"] = np.sqrt(np.maximum(sums["squared_error"] - error_of_sampling, 0) / weight)
        metrics["spread"] = np.sqrt(sums["variance"] / weight)
        metrics["spread_error_ratio"] = np.sqrt(sums["expected_squared_error"] / sums["squared_error"])
        metrics["roc_area"] = roc_area(sums["events_by_probability"], sums["others_by_probability"])
    if "brier_fair" in sums:
        metrics["brier_fair"] = sums["brier_fair"] / per_threshold
    if "events_by_efi" in sums:
        metrics["roc_area_efi"] = roc_area(sums["events_by_efi"], sums["others_by_efi"])
    if "fo" in sums:
        metrics["acc"] = sums["fo"] / np.sqrt(sums["ff"] * sums["oo"])
        metrics["kl_divergence"] = kl_divergence(sums["observed_anomalies"], sums["forecast_anomalies"])
        metrics |= _conditional_metrics(sums, "observed") | _conditional_metrics(sums, "either")
    return metrics


def _skills(sums: Sums) -> dict[str, Array]:
    """1 - score / the reference's, plain and fair, for the scores that have a reference."""
    return {
        f"{score}_skill{suffix}": 1 - sums[score + suffix] / sums[f"reference_{score}"]
        for score in SKILL_SCORES
        for suffix in ("", "_fair")
        if score + suffix in sums and f"reference_{score}" in sums
    }


def _conditional_metrics(sums: Sums, condition: str) -> dict[str, Array]:
    """Of standardised anomalies. The bias that is removed is that of all cases over the whole domain."""
    f, o, ff, oo, fo = (
        sums[f"{condition}_{name}"] / sums[f"{condition}_n"] for name in ("f", "o", "ff", "oo", "fo")
    )
    bias = (sums["standardised_error"] / sums["weight"])[..., :1, None]
    return {
        f"rmse_debiased_{condition}": np.sqrt(np.maximum(ff - 2 * fo + oo - 2 * bias * (f - o) + bias**2, 0)),
        f"ancc_{condition}": (fo - f * o) / np.sqrt((ff - f * f) * (oo - o * o)),
    }


@np.errstate(divide="ignore", invalid="ignore")
def contingency_metrics(hits: Array, warnings: Array, events: Array, total: Array) -> dict[str, Array]:
    hit_rate, false_alarm_rate = hits / events, np.maximum(warnings - hits, 0) / (total - events)
    by_chance = warnings * events / total
    margins = np.sqrt(warnings * (total - warnings) * events * (total - events))
    log_false, log_hit = np.log(false_alarm_rate), np.log(hit_rate)
    return {
        "hit_rate": hit_rate,
        "false_alarm_rate": false_alarm_rate,
        "ets": (hits - by_chance) / (warnings + events - hits - by_chance),
        "edi": (log_false - log_hit) / (log_false + log_hit),
        # Never warning, or always, has no skill; with no event there is nothing to judge.
        "mcc": np.where(margins > 0, (hits - by_chance) * total / margins, np.where(events > 0, 0.0, np.nan)),
    }


@np.errstate(divide="ignore", invalid="ignore")
def share_at_or_above(counts: Array) -> Array:
    """Along the last axis: the rate of warnings if each bin were the lowest to warn."""
    return np.asarray(np.cumsum(counts[..., ::-1], axis=-1)[..., ::-1] / counts.sum(axis=-1, keepdims=True))


@np.errstate(divide="ignore", invalid="ignore")
def roc_area(events: Array, others: Array) -> Array:
    """The chance that an event got a higher bin than a non-event; a tie counts half."""
    outranked = np.cumsum(others, axis=-1) - others / 2
    return np.asarray((events * outranked).sum(axis=-1) / (events.sum(axis=-1) * others.sum(axis=-1)))


@np.errstate(divide="ignore", invalid="ignore")
def economic_value(events: Array, others: Array, cost_loss: Array) -> Array:
    """(..., cost-loss ratio): the relative value of Richardson (2000), at each ratio's best warning level."""
    base = (events.sum(axis=-1) / (events + others).sum(axis=-1))[..., None, None]
    hit, false_alarm = share_at_or_above(events)[..., None], share_at_or_above(others)[..., None]
    expense = cost_loss * (hit * base + false_alarm * (1 - base)) + (1 - hit) * base
    without_forecast = np.minimum(cost_loss, base)
    return np.asarray(((without_forecast - expense) / (without_forecast - base * cost_loss)).max(axis=-2))


@np.errstate(divide="ignore", invalid="ignore")
def kl_divergence(observed: Array, forecast: Array) -> Array:
    """Of the forecast histogram from the observed one, in nats. An empty bin gets a tiny share, to keep it finite."""
    p, q = (counts / counts.sum(axis=-1, keepdims=True) + _EMPTY_BIN_SHARE for counts in (observed, forecast))
    return np.asarray((p * np.log(p / q)).sum(axis=-1))
