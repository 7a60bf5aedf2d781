"""Whether a registered ensemble's control runs stay finite and within the climate's range for 28 days.

python benchmarks/stability.py quick hens-small
"""

import argparse

import numpy as np

from heatcast.data.prepared.store import shared_store
from heatcast.runtime.offline import switch_off_reporting
from heatcast_pipelines.running.registry import registered_ensemble
from heatcast_serving.config import ForecastConfig
from heatcast_serving.engine.starts import Calendar, starts_in
from heatcast_serving.ensemble.members import Member
from heatcast_serving.forecasters.network import NeuralForecaster
from heatcast_training.saved import SavedModel

LEAD_HOURS = list(range(24, 28 * 24 + 1, 24))

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("versions", nargs="+")
parser.add_argument("--split", choices=["validation", "test"], default="test")
arguments = parser.parse_args()

switch_off_reporting()
for reference in arguments.versions:
    ensemble = registered_ensemble(reference).ensemble
    store, spec = shared_store(ensemble.store_uri), SavedModel(ensemble.checkpoints[0].uri).spec
    starts = starts_in(arguments.split, 24, Calendar.of(store), spec, ForecastConfig())
    names = ("t2m", "z500")
    extremes = np.array([
        [[fields[name].min(), fields[name].max()] for name in names]
        for start in starts
        for checkpoint in range(len(ensemble.checkpoints))
        for fields in NeuralForecaster(ensemble, store, [Member(checkpoint, 0, 0)], names).rollout(start, LEAD_HOURS)
    ])  # fmt: skip
    for name, daily in zip(names, extremes.swapaxes(0, 1), strict=True):
        record = store.at(name, store.times, "source")
        outside = np.sum(~((daily[:, 0] >= record.min()) & (daily[:, 1] <= record.max())))
        ranges = (
            f"{daily.min():.5g} to {daily.max():.5g}; the record {record.min():.5g} to {record.max():.5g}"
        )
        print(
            f"{reference} {name}: {ranges}; {outside} of {len(daily)} daily fields pass it",
            flush=True,
        )
