"""The logistic regression that a classifier is measured against, and that it can start from."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import minimize
from scipy.special import expit

from heatcast.arrays import Array

_RIDGES = np.geomspace(1e-2, 1e2, 9)  # for each sample, in mean variances of an input
_MOST_WAVES = 24  # across the middle of a spectrum. The pattern leaves out the finer ones
_ROWS_AT_ONCE = 4096


def fit_logistic(predictors: Array, labels: Array) -> Array:
    """The intercept and a slope for each column. A ridge is just strong enough to keep them finite."""
    design = np.column_stack([np.ones(len(predictors)), predictors])

    def cost(weights: Array) -> tuple[float, Array]:
        logits = design @ weights
        misfit = np.sum(np.logaddexp(0, logits) - labels * logits)
        return misfit + 1e-3 * weights @ weights, design.T @ (expit(logits) - labels) + 2e-3 * weights

    return np.asarray(minimize(cost, np.zeros(design.shape[1]), jac=True).x)


def pattern_inputs(spectra: Array, region_anomalies: Array) -> Array:
    """(sample, input): the longest waves, and last the region's own anomaly."""
    margin = max(0, spectra.shape[-1] - _MOST_WAVES) // 2
    middle = slice(margin, spectra.shape[-1] - margin)
    return np.column_stack(
        [spectra[..., middle, middle].reshape(len(spectra), -1), region_anomalies.astype(np.float32)]
    )


def fit_pattern(spectra: Array, region_anomalies: Array, outcomes: Array, is_held_out: Array) -> Array:
    """Weights for `pattern_inputs` that predict the event's mean anomaly, by ridge regression.

    Every day teaches it something, and not only the few that begin a heatwave. The held-out days choose the ridge.
    """
    rows = np.flatnonzero(~is_held_out)
    gram, moments = np.zeros(()), np.zeros(())
    for part in np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE)):
        inputs = pattern_inputs(spectra[part], region_anomalies[part])
        gram, moments = gram + inputs.T @ inputs, moments + inputs.T @ outcomes[part]
    penalties = np.r_[
        np.full(len(gram) - 1, np.diag(gram)[:-1].mean()), 1e-9
    ]  # the own anomaly is never shrunk
    candidates = [
        linalg.solve(gram + np.diag(ridge * penalties), moments, assume_a="pos") for ridge in _RIDGES
    ]
    held_out = pattern_inputs(spectra[is_held_out], region_anomalies[is_held_out])
    errors = [np.var(held_out @ weights - outcomes[is_held_out]) for weights in candidates]
    return np.asarray(candidates[int(np.argmin(errors))], dtype=np.float32)


class Baseline(NamedTuple):
    """A logistic regression on the region's own anomaly, or on a pattern that was learnt from simulated years."""

    weights: Array
    pattern: Array  # empty if there is none

    @classmethod
    def fit(cls, spectra: Array, region_anomalies: Array, labels: Array, pattern: Array) -> "Baseline":
        return cls(fit_logistic(_predictor(spectra, region_anomalies, pattern), labels), pattern)

    def log_odds(self, spectra: Array, region_anomalies: Array) -> Array:
        return np.asarray(
            self.weights[0] + self.weights[1] * _predictor(spectra, region_anomalies, self.pattern)
        )


def _predictor(spectra: Array, region_anomalies: Array, pattern: Array) -> Array:
    return pattern_inputs(spectra, region_anomalies) @ pattern if pattern.size else region_anomalies
