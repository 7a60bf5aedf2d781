"""The member-by-member correction of bias and spread, and its fit to sums over validation cases."""

from collections.abc import Collection, Sequence

import numpy as np

from heatcast.arrays import Array
from heatcast.config import Config
from heatcast.verify.kernels import crps_from, ensemble_terms

_KNOT_LEVELS = (0.03, 0.2, 0.4, 0.6, 0.8, 0.97)
_SCALE_RANGE = 0.05, 100.0
_SLOPE_RANGE = 0.0, 1.5
_TURNS = 8
# The fields whose products are summed. Anomalies are from the climate's mean; the shift is from the centre.
_ONE, _CENTRE_ANOMALY, _TRUE_ANOMALY, _SHIFT_OF_MEAN = range(4)
MOMENTS = np.dtype([("products", float, (4, 4)), ("variance", float), ("crps", float)])

Table = tuple[tuple[float, ...], ...]


class Correction(Config):
    """member -> normal + bias + slope x (centre - normal) + scale x (member - centre).

    The centre is the mean of the checkpoints' control runs, so a member still depends on no other. The three
    numbers vary with the lead and with the climate's local standard deviation: one scale for the whole globe
    would flood the quiet tropics with the spread that the storm tracks need.
    """

    lead_hours: tuple[int, ...]
    knots: tuple[float, ...]  # standard deviations, ascending
    bias: Table  # (lead, knot)
    slope: Table
    scale: Table

    def affine(self, lead_hours: int, centre: Array, normal: Array, std: Array) -> tuple[Array, Array]:
        """The corrected member is the first of these plus the second times the member."""
        shares = knot_shares(self.knots, std)
        bias, slope, scale = (
            np.tensordot(
                [np.interp(lead_hours, self.lead_hours, by_lead) for by_lead in np.transpose(table)],
                shares,
                1,
            )
            for table in (self.bias, self.slope, self.scale)
        )
        return normal + bias + slope * (centre - normal) - scale * centre, scale


def knots_of(std: Array, areas: Array) -> tuple[float, ...]:
    """For (time, *grid): values that part the area into bands of quieter and stormier weather."""
    found = np.quantile(std, _KNOT_LEVELS, weights=np.broadcast_to(areas, std.shape), method="inverted_cdf")
    return tuple(np.unique(found).tolist())


def knot_shares(knots: Sequence[float], std: Array) -> Array:
    """(knot, *grid): the weights of linear interpolation in the logarithm."""
    return np.stack([np.interp(np.log(std), np.log(knots), row) for row in np.eye(len(knots))])


def case_moments(members: Array, centre: Array, truth: Array, normal: Array, weights: Array) -> Array:
    """Sums with each of the weights (knot, *grid)."""
    terms, flat = ensemble_terms(members, truth), weights.reshape(len(weights), -1)
    fields = [np.ones(truth.shape), centre - normal, truth - normal, truth + terms.error - centre]
    stacked = np.stack(fields).reshape(len(fields), -1)
    moments = np.zeros(len(weights), dtype=MOMENTS)
    moments["products"] = (flat[:, None] * stacked) @ stacked.T
    moments["variance"] = flat @ terms.variance.ravel()
    moments["crps"] = (
        flat @ crps_from(terms.distance, terms.pairs, len(members), fair=len(members) > 1).ravel()
    )
    return moments


def fit_correction(
    moments: Array, lead_hours: Sequence[int], knots: Sequence[float], members: int, parts: Collection[str]
) -> Correction:
    """From (start, lead, knot), for an ensemble of so many members."""
    fitted = np.array(
        [[_fit(by_start, members, parts) for by_start in by_knot] for by_knot in moments.transpose(1, 2, 0)]
    )
    bias, slope, scale = np.moveaxis(fitted, -1, 0).tolist()
    return Correction(lead_hours=tuple(lead_hours), knots=tuple(knots), bias=bias, slope=slope, scale=scale)


def _fit(by_start: Array, members: int, parts: Collection[str]) -> tuple[float, float, float]:
    """Bias and slope by least squares, and the scale that makes the spread-error ratio 1.

    The scale also stretches the ensemble mean's shift from the centre, so the two fits take turns.
    """
    by_start = by_start[
        np.isfinite(by_start["products"]).all(axis=(1, 2)) & (by_start["products"][:, _ONE, _ONE] > 0)
    ]
    if not len(by_start):
        return 0.0, 1.0, 1.0
    weight = by_start["products"][:, _ONE, _ONE].mean()
    each = by_start["products"] / weight
    variances = by_start["variance"][np.isfinite(by_start["variance"])] / weight
    expected = variances.mean() * (members + 1) / members if len(variances) else 0.0
    scale = 1.0
    for _ in range(_TURNS):
        bias, slope = _bias_and_slope(each, scale, parts)
        scale = (
            _scale(each.mean(axis=0), bias, slope, expected) if expected > 0 and "spread" in parts else 1.0
        )
    return bias, slope, scale


def _bias_and_slope(each: Array, scale: float, parts: Collection[str]) -> tuple[float, float]:
    products = each.mean(axis=0)
    covariance = (products - np.outer(products[_ONE], products[_ONE]))[_CENTRE_ANOMALY]
    explained, variance = (
        covariance[_TRUE_ANOMALY] - scale * covariance[_SHIFT_OF_MEAN],
        covariance[_CENTRE_ANOMALY],
    )
    slope = float(np.clip(explained / variance, *_SLOPE_RANGE)) if variance > 0 and "slope" in parts else 1.0
    biases = each[:, _ONE] @ np.array([0, -slope, 1, -scale])
    # A bias within its own sampling error is mostly weather, so it is shrunk towards zero.
    noise = biases.var(ddof=1) / len(biases) if len(biases) > 1 and "bias" in parts else np.inf
    return float(biases.mean() - noise / biases.mean()) if biases.mean() ** 2 > noise else 0.0, slope


def _scale(products: Array, bias: float, slope: float, expected: float) -> float:
    """The root of expected s^2 = fixed + 2 cross s + shift^2 s^2."""
    error = np.array([bias, slope, -1, 0])
    fixed, cross = error @ products @ error, error @ products[_SHIFT_OF_MEAN]
    room = expected - products[_SHIFT_OF_MEAN, _SHIFT_OF_MEAN]
    scale = (cross + np.sqrt(cross**2 + room * fixed)) / room if room > 0 else np.sqrt(fixed / expected)
    return float(np.clip(scale, *_SCALE_RANGE))
