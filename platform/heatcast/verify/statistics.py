"""The weighted sums behind every score, for one forecast field or a tile of it. They merge with `+`."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.summary import Summary
from heatcast.verify.blocks import Fields
from heatcast.verify.fused import ANOMALY_BINS, ANOMALY_LIMIT, Totals, tile_totals
from heatcast.verify.kernels import crps_from
from heatcast.verify.thresholds import rounded_down

# Each is (region), (region, threshold), (region, bin) or (region, threshold, bin), after any leading dimensions.
Sums: TypeAlias = dict[str, Array]

ANOMALY_EDGES = np.linspace(-ANOMALY_LIMIT, ANOMALY_LIMIT, ANOMALY_BINS + 1)
EFI_BINS = 101
SKILL_SCORES = ("crps", "twcrps", "brier")  # that are also given relative to the climatology's
_MOST_RANK_BINS = 64
_MOST_PROBABILITY_BINS = 101


@dataclass(frozen=True)
class Normal:
    """The climate at the valid time."""

    mean: Array
    std: Array
    # Percentiles of the standardised anomaly: (threshold, cell), and NaN for an absolute threshold.
    extremes: Array


@dataclass(frozen=True)
class Case:
    """What the systems are compared on. Only cells that all of them cover are here, flattened."""

    truth: Array
    weights: Array  # (cell, region); quickest as the transpose of a contiguous array
    thresholds: Array  # (threshold, cell)
    normal: Normal | None = None


def _kernel_fields(forecast: Array | Summary, case: Case, precision: Any) -> Fields:
    """The arrays in just the form that the kernel is compiled for, so that it is compiled only once."""
    nothing = np.empty((0, len(case.truth)))
    members, moments, above = forecast, nothing, nothing
    if isinstance(forecast, Summary):
        members = forecast.distribution
        moments = np.stack([forecast.mean, forecast.variance])
        if forecast.exceedances is not None:
            above = forecast.exceedances
            if above.size and not 0 <= above.min() <= above.max() <= forecast.members:
                raise UserError(
                    "A summary's counts do not fit its number of members. Make the forecast again."
                )

    def plain(values: Any, dtype: Any = precision) -> Array:
        return np.asarray(np.require(values, dtype, ["C", "W"]))

    return Fields(
        members=plain(members),
        truth=plain(case.truth[None]),
        limits=plain(rounded_down(case.thresholds, precision)),
        normal=plain([case.normal.mean, case.normal.std] if case.normal else nothing),
        extremes=plain(case.normal.extremes if case.normal else nothing),
        weights=plain(case.weights.T, np.float64),
        moments=plain(moments, np.float64),
        above=plain(above, np.int32),
    )


def field_sums(forecast: Array | Summary, case: Case, nominal_size: int, *, is_drawn: bool = True) -> Sums:
    """Sum the scores of finite (member, cell), or of a summary, over the cells.

    `nominal_size` counts dropped members too, so that all cases share their bins. Members that are not
    drawn at random, such as a climate's quantiles, have no sampling error for the fair scores to take away.
    """
    values = forecast.distribution if isinstance(forecast, Summary) else forecast
    members = forecast.members if isinstance(forecast, Summary) else len(values)
    has_counts = isinstance(forecast, Summary) and forecast.exceedances is not None
    voters = members if has_counts else len(values)

    is_single = values.dtype == case.truth.dtype == np.float32
    totals = tile_totals(_kernel_fields(forecast, case, np.float32 if is_single else np.float64), voters)
    if is_single and np.isinf(totals.errors).any():  # a huge value's square overflowed
        totals = tile_totals(_kernel_fields(forecast, case, np.float64), voters)

    weight, error, absolute_error, squared_error, variance, distance, pairs = totals.errors.T
    events, warnings, hits, wrong_votes, tail_distance, tail_pairs = np.moveaxis(totals.events, -1, 0)
    crps_terms = distance / len(values), pairs / len(values) ** 2
    tail_terms = tail_distance / len(values), tail_pairs / len(values) ** 2
    sums = {
        "weight": weight,
        "error": error,
        "absolute_error": absolute_error,
        "squared_error": squared_error,
        "crps": crps_from(*crps_terms, members, fair=False),
        "twcrps": crps_from(*tail_terms, members, fair=False),
        "brier": wrong_votes / voters**2,
        "events": events,
        "warnings": warnings,
        "hits": hits,
    }
    if nominal_size > 1:
        sums["crps_fair"] = crps_from(*crps_terms, members, fair=is_drawn)
        sums["twcrps_fair"] = crps_from(*tail_terms, members, fair=is_drawn)
        sums["brier_fair"] = sums["brier"] - is_drawn * _sampling_variance(totals.votes, members)
        sums["variance"] = variance
        sums["expected_squared_error"] = variance * (members + is_drawn) / members
        sums["ranks"] = _rebinned(totals.ranks, min(nominal_size + 1, _MOST_RANK_BINS))
        sums |= _by_probability(totals.votes, min(nominal_size + 1, _MOST_PROBABILITY_BINS))
    if case.normal is not None:
        sums |= _anomaly_sums(totals, len(values))
    return sums


def _sampling_variance(votes: Array, members: int) -> Array:
    """(region, threshold): what a share of so many members adds to the Brier score, by Ferro (2014)."""
    share = np.linspace(0, 1, votes.shape[-1])
    return np.asarray(votes.sum(axis=2) @ (share * (1 - share)) / (members - 1))


def _rebinned(ranks: Array, count: int) -> Array:
    """(region, rank) in so many equal bins. A rank that straddles two bins is shared between them."""
    if ranks.shape[1] == count:
        return ranks
    running = np.pad(ranks.cumsum(axis=1), ((0, 0), (1, 0)))
    old_edges, new_edges = np.linspace(0, 1, running.shape[1]), np.linspace(0, 1, count + 1)
    return np.diff([np.interp(new_edges, old_edges, row) for row in running])


def _by_probability(votes: Array, count: int) -> Sums:
    """From (region, threshold, no event or event, members above) to so many bins of probability."""
    voters = votes.shape[-1] - 1
    probability = np.arange(voters + 1) / voters
    bins = np.rint(probability * (count - 1)).astype(np.int64)

    def binned(weights: Array) -> Array:
        result = np.zeros((*weights.shape[:-1], count))
        np.add.at(result.T, bins, weights.T)
        return result

    others, events = votes[:, :, 0], votes[:, :, 1]
    return {
        "events_by_probability": binned(events),
        "others_by_probability": binned(others),
        "probabilities": binned((events + others) * probability),
    }


def _anomaly_sums(totals: Totals, size: int) -> Sums:
    sums = dict(zip(("ff", "oo", "fo", "standardised_error"), totals.anomalies.T, strict=True))
    sums["forecast_anomalies"] = totals.forecast_anomalies / size
    sums["observed_anomalies"] = totals.observed_anomalies
    for number, condition in enumerate(("observed", "either")):
        for position, moment in enumerate(("n", "f", "o", "ff", "oo", "fo")):
            sums[f"{condition}_{moment}"] = totals.when_hot[:, :, number, position]
    return sums


def efi_sums(index: Array, case: Case) -> Sums:
    """The weight of events and of other cells in each bin of the extreme forecast index. A NaN counts as -1."""
    shares = np.clip(np.nan_to_num((index + 1) / 2), 0, 1)
    bins = np.rint(shares * (EFI_BINS - 1)).astype(np.int64)
    counts = np.zeros((case.weights.shape[1], len(case.thresholds), 2 * EFI_BINS))
    for threshold, limits in enumerate(case.thresholds):
        slots = bins + EFI_BINS * (case.truth > limits)
        for region, weights in enumerate(case.weights.T):
            counts[region, threshold] = np.bincount(slots, weights, 2 * EFI_BINS)
    return {"events_by_efi": counts[..., EFI_BINS:], "others_by_efi": counts[..., :EFI_BINS]}


def warm_up() -> None:
    """Compile the scoring kernel, or load it from the cache that its first use left."""
    members = np.zeros((2, 2), np.float32)
    field_sums(members, Case(members[0], np.ones((2, 1)), members), 2)
