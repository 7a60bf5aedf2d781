"""Paired differences between two runs' uncalibrated ensembles, from the sums that their score stages kept.

python benchmarks/paired_raw.py extnet-small gennet-small [REGION of the hot days, or else summer_land]

A run without products is named by the folder of its score stage, under stages/ in the home.
"""

import sys

import numpy as np

from heatcast.verify.intervals import interval
from heatcast.verify.results import Scores
from heatcast.verify.table import resampled_metrics
from heatcast_serving.api import catalogue

entries = sorted(
    (catalogue.find(forecast_id) for forecast_id in catalogue.ids()), key=lambda entry: entry.created
)
folders = {entry.name: entry.scores_uri for entry in entries}
first, second = (Scores(folders.get(name, name)).tally() for name in sys.argv[1:3])
assert np.array_equal(first.starts, second.starts)
ours, theirs = (resampled_metrics(tally.sums["ensemble_raw", "t2m"]) for tally in (first, second))
region = (*sys.argv, "summer_land")[3]
hot = (
    ...,
    first.regions.index(region),
    [threshold.label for threshold in first.thresholds["t2m"]].index("p95"),
)
rows = {
    f"debiased RMSE on hot days of {region}, difference": (
        ours["rmse_debiased_observed"] - theirs["rmse_debiased_observed"]
    )[hot],
    "the same where either the truth or the forecast is hot": (
        ours["rmse_debiased_either"] - theirs["rmse_debiased_either"]
    )[hot],
    "global CRPS, change in per cent": 100 * (ours["crps_fair"] / theirs["crps_fair"] - 1)[..., 0],
    "global RMSE, change in per cent": 100 * (ours["rmse"] / theirs["rmse"] - 1)[..., 0],
    "global bias of the first, K": ours["bias"][..., 0],
}
for title, resampled in rows.items():
    days = np.transpose(interval(resampled, len(first.starts)))[:14]
    print(title, *(f"{value:+.3f} [{low:+.3f}, {high:+.3f}]" for value, low, high in days), sep="\n  ")
