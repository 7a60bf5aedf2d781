"""The member-by-member correction of bias and spread, and its fit to sums over validation cases."""

from collections.abc import Collection, Sequence

import numpy as np

from heatcast.arrays import Array
from heatcast.config import Config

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

    def at(self, lead_hours: int, centre: Array, normal: Array, std: Array) -> tuple[Array, Array]:
        """The corrected centre, and the scale of each member's distance from the centre."""
        log_std, log_knots = np.log(std), np.log(self.knots)

        def interpolated(table: Table) -> Array:
            at_knots = [np.interp(lead_hours, self.lead_hours, by_lead) for by_lead in np.transpose(table)]
            return np.asarray(np.interp(log_std, log_knots, at_knots))

        corrected_centre = normal + interpolated(self.bias) + interpolated(self.slope) * (centre - normal)
        return corrected_centre, interpolated(self.scale)


def fit_correction(
    moments: Array, lead_hours: Sequence[int], knots: Sequence[float], members: int, parts: Collection[str]
) -> Correction:
    """Fit each lead and knot to the sums (start, lead, knot), for an ensemble of so many members."""
    fitted = np.empty((3, len(lead_hours), len(knots)))
    for lead, knot in np.ndindex(fitted.shape[1:]):
        fitted[:, lead, knot] = _fit(moments[:, lead, knot], members, parts)
    bias, slope, scale = fitted.tolist()
    return Correction(lead_hours=tuple(lead_hours), knots=tuple(knots), bias=bias, slope=slope, scale=scale)


def _fit(by_start: Array, members: int, parts: Collection[str]) -> tuple[float, float, float]:
    """Bias and slope by least squares, and the scale that makes the spread-error ratio 1.

    The scale also stretches the ensemble mean's shift from the centre, so the two fits take turns.
    """
    areas = by_start["products"][:, _ONE, _ONE]
    usable = np.isfinite(by_start["products"]).all(axis=(1, 2)) & (areas > 0)
    if not usable.any():
        return 0.0, 1.0, 1.0
    mean_area = areas[usable].mean()
    products = by_start["products"][usable] / mean_area  # (start, field, field)
    variances = by_start["variance"][usable] / mean_area
    variances = variances[np.isfinite(variances)]  # a start with one member left has none
    # The squared error that a perfect ensemble of this size and spread would have.
    expected_error = variances.mean() * (members + 1) / members if len(variances) else 0.0
    scale = 1.0
    for _ in range(_TURNS):
        slope = _slope(products.mean(axis=0), scale) if "slope" in parts else 1.0
        bias = _bias(products, slope, scale) if "bias" in parts else 0.0
        if expected_error > 0 and "spread" in parts:
            scale = _scale(products.mean(axis=0), bias, slope, expected_error)
    return bias, slope, scale


def _slope(products: Array, scale: float) -> float:
    """The regression, on the centre's anomaly, of the true anomaly less the scaled shift of the mean."""
    means = products[_ONE]
    covariances = products[_CENTRE_ANOMALY] - means[_CENTRE_ANOMALY] * means
    explained = covariances[_TRUE_ANOMALY] - scale * covariances[_SHIFT_OF_MEAN]
    variance = covariances[_CENTRE_ANOMALY]
    return float(np.clip(explained / variance, *_SLOPE_RANGE)) if variance > 0 else 1.0


def _bias(products: Array, slope: float, scale: float) -> float:
    """The mean error that is left. Within its own sampling error it is mostly weather, so it is shrunk towards zero."""
    if len(products) < 2:
        return 0.0
    means = products[:, _ONE]  # (start, field)
    errors = means[:, _TRUE_ANOMALY] - slope * means[:, _CENTRE_ANOMALY] - scale * means[:, _SHIFT_OF_MEAN]
    bias, sampling_variance = errors.mean(), errors.var(ddof=1) / len(errors)
    return float(bias - sampling_variance / bias) if bias**2 > sampling_variance else 0.0


def _scale(products: Array, bias: float, slope: float, expected_error: float) -> float:
    """The scale s at which the spread matches the error: expected s^2 = fixed + 2 cross s + shift^2 s^2."""
    centre_error = np.array([bias, slope, -1, 0])  # as a sum of the four fields
    fixed = centre_error @ products @ centre_error
    cross = centre_error @ products[_SHIFT_OF_MEAN]
    room = expected_error - products[_SHIFT_OF_MEAN, _SHIFT_OF_MEAN]
    scale = (cross + np.sqrt(cross**2 + room * fixed)) / room if room > 0 else np.sqrt(fixed / expected_error)
    return float(np.clip(scale, *_SCALE_RANGE))
