"""One block of members as they are stored: calibrated, with their derived variables, and checked."""

import threading
from collections.abc import Iterator

import numpy as np

from heatcast.arrays import Array
from heatcast.forecaster import Fields, Forecaster
from heatcast.runtime.stages import Stage
from heatcast.times import label
from heatcast_serving.engine.request import ForecastJob
from heatcast_serving.engine.running_total import Failures
from heatcast_serving.forecasters.derived import Corrected, Derived, Selected
from heatcast_serving.forecasters.network import NeuralForecaster
from heatcast_serving.store.forecast_store import StoredMembers

# An actor takes two items at once. One holds this and computes, while the other reads or writes.
computing = threading.Lock()


def corrections_of(job: ForecastJob) -> StoredMembers:
    stage = Stage.keyed("corrections", job.controls().stage().key, job.ensemble.corrections)
    return StoredMembers(f"{stage.uri}/corrections.zarr", job.corrected)


def block_forecaster(job: ForecastJob, block: range) -> Forecaster[Array]:
    members = [job.roster.member(number) for number in block]
    neural = NeuralForecaster(job.ensemble, job.store, members, job.predicted, job.config.seed)
    fields: Forecaster[Array] = Selected(neural, job.record)
    if job.corrected:
        fields = Corrected(fields, corrections_of(job))
    return Derived(fields, job.variables, job.predicted, job.record, job.store.step_hours)


def checked_rollout(
    job: ForecastJob, start: np.datetime64, block: range, failures: Failures
) -> Iterator[tuple[Fields, Array]]:
    """Each lead's fields, with which members are finite. Those that are not go into `failures`."""

    def check(lead: int, fields: Fields) -> tuple[Fields, Array]:
        finite = np.logical_and.reduce([np.isfinite(values).all(axis=(1, 2)) for values in fields.values()])
        for number in np.array(block)[~finite]:
            failures.setdefault(f"{label(start)} member {number}", lead)
        return fields, finite

    return map(check, job.lead_hours, block_forecaster(job, block).rollout(start, job.lead_hours))
