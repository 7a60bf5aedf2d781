"""The classifier's forecasts for its test years, pooled over the folds, and their scores beside two baselines."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from heatcast.arrays import Array
from heatcast.config import Config
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.prepared.store import shared_store
from heatcast.data.source import FORECAST_FORMAT
from heatcast.heat.events import distinct_events
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.tensors import load_arrays
from heatcast.times import hours, positions
from heatcast.verify import table
from heatcast.verify.intervals import estimates
from heatcast.verify.metrics import bounds, contingency_metrics
from heatcast.verify.tally import SCORES_FORMAT
from heatcast_training.classifier.baseline import fit_logistic
from heatcast_training.classifier.emulator import log_odds_above
from heatcast_training.classifier.fit import ClassifierJob
from heatcast_training.classifier.folds import season_years
from heatcast_training.classifier.saved import SavedClassifier, Slot

VARIABLE = "long_lasting_heatwave"


class ClassifierSystem(Config):
    """A trained classifier, and its system's name in the table."""

    system: str
    job: ClassifierJob


@dataclass(frozen=True)
class Predictions:
    starts: Array
    labels: Array
    probabilities: dict[str, Array]  # for each system: (trial, start)
    warnings: dict[str, Array]
    reference: Array  # the training years' share of events


def _ensemble_log_odds(job: ClassifierJob, fold: int, region: int, delay: int, starts: Array) -> Array:
    """The emulator's own chance from these positions. Where it cannot start, the chance is the climate's."""
    ensembles, labelling = (
        load_arrays(f"{job.simulated(fold)}/ensembles.safetensors"),
        job.fold_data(fold).labelling,
    )
    later = ensembles["anomalies"][..., region]  # (start, member, day)
    today = np.broadcast_to(
        labelling.anomalies[ensembles["positions"], region, None, None], (*later.shape[:2], 1)
    )
    means = np.concatenate([today, later], axis=2)[..., delay : delay + job.spec.event.duration_days].mean(
        axis=2
    )
    at = positions(ensembles["positions"], starts)
    return np.where(
        at >= 0, log_odds_above(means, labelling.thresholds()[region])[at], logit(job.spec.event.level)
    )


def _predict(item: tuple[ClassifierSystem, int, int]) -> Predictions:
    """All systems warn where the undersampled odds are even, as the paper's network does."""
    entry, region, delay = item
    saved, parts = SavedClassifier(f"{entry.job.stage().uri}/model"), []
    for fold in range(len(entry.job.spec.folds)):
        data = entry.job.fold_data(fold)
        train, test = (data.labelling.samples(split, region, delay) for split in ("train", "test"))
        inputs, anomalies = data.spectra[data.rows(test)[:, 0]], data.labelling.anomalies[:, region]
        trials = [
            saved.logits(Slot(fold, region, delay, trial), inputs, anomalies[test[:, 0]])
            for trial in range(saved.spec.settings.trials)
        ]
        correction = trials[0][1]
        intercept, slope = fit_logistic(anomalies[train[:, 0]], train[:, 1])
        odds = {
            entry.system: np.stack([logits + correction for logits, _ in trials]),
            "logistic": (intercept + slope * anomalies[test[:, 0]])[None],
            "climatology": np.full((1, len(test)), logit(train[:, 1].mean())),
        }
        if (baseline := saved.baseline(Slot(fold, region, delay, 0))) and baseline.pattern.size:
            odds["emulated_pattern"] = baseline.log_odds(inputs, anomalies[test[:, 0]])[None]
        if (emulator := saved.spec.settings.emulator) and emulator.members:
            odds["ensemble"] = _ensemble_log_odds(entry.job, fold, region, delay, test[:, 0])[None]
        parts.append((data.labelling.days[test[:, 0]], test[:, 1], odds, correction))
    odds = {system: np.concatenate([part[2][system] for part in parts], axis=1) for system in parts[0][2]}
    corrections = np.concatenate([np.full(len(part[0]), part[3]) for part in parts])
    return Predictions(
        starts=np.concatenate([part[0] for part in parts]),
        labels=np.concatenate([part[1] for part in parts]),
        probabilities={system: expit(values) for system, values in odds.items()},
        warnings={system: values > corrections for system, values in odds.items()},
        reference=expit(odds["climatology"][0]),
    )


@np.errstate(divide="ignore", invalid="ignore")
def _metrics(predicted: Predictions, system: str, year_index: Array, counts: Array) -> dict[str, Array]:
    """Rates and MCC are means over the trials. The Brier score is that of the trials' mean probability."""
    weights, labels, warned = counts[:, year_index], predicted.labels, predicted.warnings[system]
    events, total = weights @ labels, weights.sum(axis=1)
    by_trial = contingency_metrics(
        weights @ (warned * labels).T, weights @ warned.T, events[:, None], total[:, None]
    )
    brier, reference = (
        weights @ (chance - labels) ** 2
        for chance in (predicted.probabilities[system].mean(axis=0), predicted.reference)
    )
    metrics = {name: by_trial[name].mean(axis=1) for name in ("hit_rate", "false_alarm_rate", "mcc")}
    spread = {"mcc_spread": by_trial["mcc"].std(axis=1, ddof=1)} if len(warned) > 1 else {}
    return metrics | spread | {"brier": brier / total, "brier_skill": 1 - brier / reference}


def _gains(predicted: Predictions, system: str, year_index: Array, counts: Array) -> dict[str, Array]:
    """Its metrics, and for a trained system how far it is ahead of the logistic regression in the same years."""
    metrics = _metrics(predicted, system, year_index, counts)
    if system in ("logistic", "climatology"):
        return metrics
    baseline = _metrics(predicted, "logistic", year_index, counts)
    return metrics | {
        "gain_in_mcc": metrics["mcc"] - baseline["mcc"],
        "gain_in_brier": 1 - metrics["brier"] / baseline["brier"],
    }


def _rows(
    entry: ClassifierSystem, region: int, delay: int, predicted: Predictions
) -> Iterator[tuple[object, ...]]:
    event = entry.job.spec.event
    years, year_index = np.unique(
        season_years(predicted.starts + hours(24 * delay), event.months), return_inverse=True
    )
    where = event.regions[region].name, event.label, 24 * delay
    for system in predicted.probabilities:
        for metric, (value, low, high) in estimates(
            partial(_gains, predicted, system, year_index), len(years), block=1
        ).items():
            least, most = (0, np.inf) if metric == "mcc_spread" else bounds(metric)
            if np.isfinite(value):
                yield (
                    system,
                    VARIABLE,
                    metric,
                    *where,
                    float(value),
                    float(np.maximum(low, least)),
                    float(np.minimum(high, most)),
                )
    begun = predicted.starts[predicted.labels == 1]
    for metric, count in (
        ("days", len(predicted.labels)),
        ("event_days", len(begun)),
        ("distinct_events", distinct_events(begun, event.duration_days)),
    ):
        yield "truth", VARIABLE, metric, *where, count, np.nan, np.nan


def _forecast(
    entry: ClassifierSystem, predictions: Mapping[tuple[int, int], Predictions], data_kind: str
) -> xr.Dataset:
    spec = entry.job.spec
    starts, delays = (
        np.unique(np.concatenate([predicted_cases.starts for predicted_cases in predictions.values()])),
        list(spec.settings.delays_days),
    )
    trials = np.full(
        (len(starts), len(delays), len(spec.event.regions), spec.settings.trials), np.nan, dtype=np.float32
    )
    observed = trials[..., 0].copy()
    for (region, delay), predicted_cases in predictions.items():
        at = np.searchsorted(starts, predicted_cases.starts), delays.index(delay), region
        trials[at], observed[at] = predicted_cases.probabilities[entry.system].T, predicted_cases.labels
    dims = "time", LEAD, "region"
    what = f"that a {spec.event.duration_days}-day heatwave above {spec.event.label} begins after the delay"
    data = {
        "probability": (dims, trials.mean(axis=-1), {"long_name": f"probability {what}", "units": "1"}),
        "probability_by_trial": ((*dims, MEMBER), trials, {"units": "1"}),
        "observed": (dims, observed, {"long_name": f"1 if it turned out {what}", "units": "1"}),
    }
    coords = {
        "time": starts,
        LEAD: hours([24 * delay for delay in delays]),
        "region": np.array([r.name for r in spec.event.regions], dtype=object),
    }
    return xr.Dataset(
        data, coords, {"data_kind": data_kind, "heatcast_format": FORECAST_FORMAT, "heatcast_complete": True}
    )


def score_classifiers(entries: Sequence[ClassifierSystem], mapper: Mapper = serial_map) -> str:
    """A folder with scores.csv for all the entries, and forecast.zarr for the last."""
    stage = Stage.keyed(
        "classifier-scores", SCORES_FORMAT, [(entry.system, entry.job.stage().key) for entry in entries]
    )

    def build() -> None:
        items = [
            (entry, region, delay)
            for entry in entries
            for region, delay in product(
                range(len(entry.job.spec.event.regions)), entry.job.spec.settings.delays_days
            )
        ]
        predicted = list(zip(items, mapper(_predict, items, "score"), strict=True))
        rows = pd.DataFrame(
            [row for item, predicted_cases in predicted for row in _rows(*item, predicted_cases)],
            columns=table.COLUMNS,
        )
        storage.write_bytes(
            f"{stage.uri}/scores.csv",
            table.to_csv(rows.drop_duplicates(list(table.COLUMNS[:6]), keep="last")),
        )
        last = {
            (region, delay): predicted_cases
            for (entry, region, delay), predicted_cases in predicted
            if entry is entries[-1]
        }
        dataset = _forecast(entries[-1], last, shared_store(entries[-1].job.store_uri).spec.data_kind)
        dataset.to_zarr(
            storage.zarr_store(f"{stage.uri}/forecast.zarr", read_only=False), mode="w", zarr_format=2
        )

    stage.run(build, "score")
    return stage.uri
