"""The sums behind the scores in plain NumPy, straight from their definitions, as an oracle for the kernel."""

import numpy as np

from heatcast.summary import Summary


def crps_terms(values, truth):
    return np.abs(values - truth).mean(axis=0), np.abs(values[:, None] - values).mean(axis=(0, 1)) / 2


def plain_sums(forecast, case, nominal_size):
    truth, limits = case.truth.astype(float), case.thresholds.astype(float)
    is_summary = isinstance(forecast, Summary)
    values = (forecast.distribution if is_summary else forecast).astype(float)
    size = forecast.members if is_summary else len(values)
    mean = forecast.mean if is_summary else values.mean(axis=0)
    chance = (values[:, None] > limits).mean(axis=0)
    if is_summary and forecast.exceedances is not None:
        chance = forecast.exceedances / size
    events, warned = truth > limits, mean > limits
    distance, pairs = crps_terms(values, truth)
    tail_distance, tail_pairs = crps_terms(np.maximum(values[:, None], limits), np.maximum(truth, limits))
    cells = {  # each is (..., cell)
        "weight": np.ones_like(truth),
        "error": mean - truth,
        "absolute_error": np.abs(mean - truth),
        "squared_error": (mean - truth) ** 2,
        "crps": distance - pairs,
        "twcrps": tail_distance - tail_pairs,
        "brier": (chance - events) ** 2,
        "events": events,
        "warnings": warned,
        "hits": warned & events,
    }
    if nominal_size > 1:
        variance = forecast.variance if is_summary else values.var(axis=0, ddof=1)
        count = min(nominal_size + 1, 101)
        in_bin = np.rint(chance * (count - 1))[:, None] == np.arange(count)[:, None]
        cells |= {
            "crps_fair": distance - pairs * size / (size - 1),
            "twcrps_fair": tail_distance - tail_pairs * size / (size - 1),
            "brier_fair": (chance - events) ** 2 - chance * (1 - chance) / (size - 1),
            "variance": variance,
            "expected_squared_error": variance * (size + 1) / size,
            "ranks": rank_shares(values, truth, min(nominal_size + 1, 64)),
            "events_by_probability": in_bin & events[:, None],
            "others_by_probability": in_bin & ~events[:, None],
            "probabilities": in_bin * chance[:, None],
        }
    if case.normal is not None:
        cells |= anomaly_terms(values, mean, truth, case.normal)
    return {name: np.moveaxis(field @ case.weights, -1, 0) for name, field in cells.items()}


def rank_shares(values, truth, count):
    """The truth's place is spread evenly over the ranks that it ties with."""
    low = (values < truth).sum(axis=0) / (len(values) + 1)
    high = ((values <= truth).sum(axis=0) + 1) / (len(values) + 1)
    edges = np.linspace(0, 1, count + 1)[:, None]
    return np.diff(np.clip(edges, low, high), axis=0) / (high - low)


def anomaly_terms(values, mean, truth, normal):
    def shares(rows):
        bins = np.clip(np.floor(4 * (rows - normal.mean) / normal.std) + 32, 0, 63)
        return (bins == np.arange(64)[:, None, None]).mean(axis=1)

    forecast, observed = mean - normal.mean, truth - normal.mean
    f, o = forecast / normal.std, observed / normal.std
    terms = {
        "ff": forecast**2,
        "oo": observed**2,
        "fo": forecast * observed,
        "standardised_error": f - o,
        "forecast_anomalies": shares(values),
        "observed_anomalies": shares(truth[None]),
    }
    for condition, hot in (("observed", o > normal.extremes), ("either", np.maximum(f, o) > normal.extremes)):
        for name, moment in {"n": 1, "f": f, "o": o, "ff": f * f, "oo": o * o, "fo": f * o}.items():
            terms[f"{condition}_{name}"] = hot * moment
    return terms
