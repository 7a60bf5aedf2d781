"""The scores that are curves rather than numbers: reliability, ROC, economic value and histograms."""

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.verify.metrics import economic_value, share_at_or_above
from heatcast.verify.statistics import ANOMALY_EDGES, EFI_BINS, Sums
from heatcast.verify.tally import Tally

COST_LOSS_RATIOS = np.array(
    [0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
)
_PLAIN = ("lead_hours", "region")
_BY_THRESHOLD = (*_PLAIN, "threshold")


def curves(tally: Tally) -> dict[str, xr.Dataset]:
    """A dataset for each `system/variable`, since their bins differ."""
    datasets = {}
    for (system, variable), per_start in tally.sums.items():
        dataset = _curves({name: values.sum(axis=0) for name, values in per_start.items()})
        coords = {
            "lead_hours": np.array(tally.lead_hours),
            "region": np.array(tally.regions, dtype=object),
            "threshold": np.array(
                [threshold.label for threshold in tally.thresholds[variable]], dtype=object
            ),
        }
        if dataset.data_vars:
            datasets[f"{system}/{variable}"] = dataset.assign_coords(
                {d: coords[d] for d in coords if d in dataset.dims}
            )
    return datasets


def _shares(counts: Array) -> Array:
    return np.asarray(counts / counts.sum(axis=-1, keepdims=True))


@np.errstate(divide="ignore", invalid="ignore")
def _curves(sums: Sums) -> xr.Dataset:
    dataset = xr.Dataset()
    if "ranks" in sums:
        dataset["rank_histogram"] = (*_PLAIN, "rank"), _shares(sums["ranks"])
    if "forecast_anomalies" in sums:
        dataset.coords["anomaly"] = (ANOMALY_EDGES[1:] + ANOMALY_EDGES[:-1]) / 2
        for name in ("forecast_anomalies", "observed_anomalies"):
            dataset[name] = (*_PLAIN, "anomaly"), _shares(sums[name])
    if "probabilities" in sums and sums["probabilities"].size:
        events, others = sums["events_by_probability"], sums["others_by_probability"]
        dataset.coords.update(
            {"probability": np.linspace(0, 1, events.shape[-1]), "cost_loss": COST_LOSS_RATIOS}
        )
        by_probability = {
            "observed_frequency": events / (events + others),
            "mean_probability": sums["probabilities"] / (events + others),
            "share_of_cases": _shares(events + others),
            "hit_rate": share_at_or_above(events),
            "false_alarm_rate": share_at_or_above(others),
        }
        dataset.update(
            {name: ((*_BY_THRESHOLD, "probability"), values) for name, values in by_probability.items()}
        )
        dataset["economic_value"] = (
            (*_BY_THRESHOLD, "cost_loss"),
            economic_value(events, others, COST_LOSS_RATIOS),
        )
    if "events_by_efi" in sums:
        dataset.coords["efi"] = np.linspace(-1, 1, EFI_BINS)
        dataset["efi_hit_rate"] = (*_BY_THRESHOLD, "efi"), share_at_or_above(sums["events_by_efi"])
        dataset["efi_false_alarm_rate"] = (*_BY_THRESHOLD, "efi"), share_at_or_above(sums["others_by_efi"])
    return dataset
