"""The weighted sums behind every score, for one forecast field. They merge with `+`."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from heatcast.arrays import Array
from heatcast.summary import Summary
from heatcast.verify.kernels import Terms, crps_from, ensemble_terms, rank_histogram, weighted_histogram

# Each is (region), (region, threshold), (region, bin) or (region, threshold, bin), after any leading dimensions.
Sums: TypeAlias = dict[str, Array]

ANOMALY_EDGES = np.linspace(-8, 8, 65)
EFI_BINS = 101
_MOST_RANK_BINS = 64
_MOST_PROBABILITY_BINS = 101


@dataclass(frozen=True)
class Normal:
    """The climate at the valid time."""

    mean: Array
    std: Array
    extremes: (
        Array  # percentiles of the standardised anomaly: (threshold, cell); NaN for an absolute threshold
    )


@dataclass(frozen=True)
class Case:
    """What the systems are compared on. Only cells that all of them cover are here, flattened."""

    truth: Array
    weights: Array  # (cell, region)
    thresholds: Array  # (threshold, cell)
    normal: Normal | None = None

    def total(self, values: Array) -> Array:
        """(..., cell) to (region, ...)."""
        return np.asarray((values @ self.weights).T)


def _terms(forecast: Array | Summary, case: Case) -> tuple[Terms, Array, int]:
    """With the equally likely values, and the number of members behind them."""
    if not isinstance(forecast, Summary):
        return ensemble_terms(forecast, case.truth, case.thresholds), forecast, len(forecast)
    terms = ensemble_terms(forecast.distribution, case.truth, case.thresholds)
    terms = terms._replace(error=forecast.mean - case.truth, variance=forecast.variance)
    if forecast.exceedances is not None:
        terms = terms._replace(probability=forecast.exceedances / forecast.members)
    return terms, forecast.distribution, forecast.members


def field_sums(forecast: Array | Summary, case: Case, nominal_size: int) -> Sums:
    """For finite (member, cell). `nominal_size` counts dropped members too, so that all cases share their bins."""
    terms, values, members = _terms(forecast, case)
    mean, events = case.truth + terms.error, case.truth > case.thresholds
    warned = mean > case.thresholds
    pointwise = {
        "weight": np.ones_like(mean),
        "error": terms.error,
        "absolute_error": np.abs(terms.error),
        "squared_error": terms.error**2,
        "crps": crps_from(terms.distance, terms.pairs, members, fair=False),
        "twcrps": crps_from(terms.tail_distance, terms.tail_pairs, members, fair=False),
        "brier": (terms.probability - events) ** 2,
        "events": events,
        "warnings": warned,
        "hits": warned & events,
    }
    sums = {}
    if nominal_size > 1:
        pointwise["crps_fair"] = crps_from(terms.distance, terms.pairs, members, fair=True)
        pointwise["twcrps_fair"] = crps_from(terms.tail_distance, terms.tail_pairs, members, fair=True)
        pointwise["variance"] = terms.variance
        pointwise["expected_squared_error"] = terms.variance * (members + 1) / members
        ranks = min(nominal_size + 1, _MOST_RANK_BINS)
        sums["ranks"] = rank_histogram(terms.below, terms.tied, len(values), ranks, case.weights)
        sums |= _by_probability(
            terms.probability, events, min(nominal_size + 1, _MOST_PROBABILITY_BINS), case
        )
    if case.normal is not None:
        pointwise |= _anomaly_products(mean, case.truth, case.normal)
        sums["forecast_anomalies"] = _anomaly_histogram(values, case.normal, case.weights)
        sums["observed_anomalies"] = _anomaly_histogram(case.truth[None], case.normal, case.weights)
    return sums | {name: case.total(field) for name, field in pointwise.items()}


def _binned(shares: Array, count: int, factors: Array, weights: Array) -> Array:
    """(region, threshold, bin), for shares from 0 to 1 and a factor on the weights, both (threshold, cell)."""
    result = np.zeros((weights.shape[1], len(factors), count))
    for number, (share, factor) in enumerate(zip(shares, factors, strict=True)):
        bins = np.rint(share * (count - 1)).astype(np.int64)
        result[:, number] = weighted_histogram(bins[None], count, weights * factor[:, None])
    return result


def _by_probability(probability: Array, events: Array, count: int, case: Case) -> Sums:
    factors = {
        "events_by_probability": events,
        "others_by_probability": ~events,
        "probabilities": probability,
    }
    return {name: _binned(probability, count, factor, case.weights) for name, factor in factors.items()}


def efi_sums(index: Array, case: Case) -> Sums:
    events = case.truth > case.thresholds
    shares = np.broadcast_to(np.clip((index + 1) / 2, 0, 1), events.shape)
    factors = {"events_by_efi": events, "others_by_efi": ~events}
    return {name: _binned(shares, EFI_BINS, factor, case.weights) for name, factor in factors.items()}


def _anomaly_products(mean: Array, truth: Array, normal: Normal) -> dict[str, Array]:
    forecast, observed = mean - normal.mean, truth - normal.mean
    # Rounding must not give the climatology itself an anomaly to correlate.
    forecast = np.where(np.abs(forecast) > 1e-9 * np.abs(normal.mean), forecast, 0)
    products = {"ff": forecast**2, "oo": observed**2, "fo": forecast * observed}
    f, o = forecast / normal.std, observed / normal.std
    products["standardised_error"] = f - o
    moments = {"n": 1.0, "f": f, "o": o, "ff": f * f, "oo": o * o, "fo": f * o}
    hot = o > normal.extremes
    for condition, chosen in (("observed", hot), ("either", hot | (f > normal.extremes))):
        products |= {f"{condition}_{name}": chosen * moment for name, moment in moments.items()}
    return products


def _anomaly_histogram(values: Array, normal: Normal, weights: Array) -> Array:
    count = len(ANOMALY_EDGES) - 1
    position = ((values - normal.mean) / normal.std - ANOMALY_EDGES[0]) * (count / np.ptp(ANOMALY_EDGES))
    return np.asarray(weighted_histogram(np.clip(position, 0, count - 1).astype(np.int64), count, weights))
