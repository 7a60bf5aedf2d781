"""The forecast stage: the control runs that calibration needs, and then the members."""

from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime.stages import Stage
from heatcast.times import hours
from heatcast_serving.engine.member_block import corrections_of
from heatcast_serving.engine.member_output import store_members
from heatcast_serving.engine.request import ForecastJob
from heatcast_serving.engine.running_total import Failures
from heatcast_serving.engine.summary_output import store_summaries
from heatcast_serving.store.forecast_store import Frame, StoredMembers, StoredSummary, StoreWriter

_NAMED_FAILURES = 1000


@dataclass(frozen=True)
class Forecast:
    job: ForecastJob
    uri: str
    non_finite: Failures

    def stored(self) -> StoredMembers | StoredSummary:
        if self.job.config.output == "members":
            return StoredMembers(self.uri, self.job.variables)
        return StoredSummary(self.uri, self.job.variables)


def forecast(
    job: ForecastJob, mapper: Mapper = serial_map, title: str = "forecast", *, quiet: bool = False
) -> Forecast:
    """Make a forecast, resume it, or find it done."""
    stage, uri = job.stage(), job.uri

    def build() -> Failures:
        make_corrections(job, mapper)
        fill = store_members if job.config.output == "members" else store_summaries
        failures = fill(job, stage, StoreWriter(uri), mapper, title)
        named = dict(islice(failures.items(), _NAMED_FAILURES))
        StoreWriter(uri).finish(
            non_finite_count=len(failures), non_finite_members=[f"{k} from {v} h" for k, v in named.items()]
        )
        return failures

    failures: Failures = stage.run(build, title, quiet=quiet)
    if failures:
        first = "; ".join(f"{name} at {lead} h" for name, lead in islice(failures.items(), 3))
        progress.say(
            f"{title}: {len(failures)} member runs turned non-finite and are left out from there on ({first})."
        )
    return Forecast(job, uri, failures)


def make_corrections(job: ForecastJob, mapper: Mapper) -> None:
    """The calibration's fields depend on the control runs, so those come first."""
    if not job.corrected:
        return
    controls, uri = forecast(job.controls(), mapper, "control runs", quiet=True), corrections_of(job).uri

    def build() -> None:
        frame = Frame(job.starts, job.computed_lead_hours, job.grid, {"data_kind": job.store.spec.data_kind})
        StoreWriter(uri).begin_members(frame, job.corrected, {}, 2)
        list(
            mapper(partial(_write_corrections, job, controls.uri, uri), range(len(job.starts)), "corrections")
        )
        StoreWriter(uri).finish()

    Stage.at(uri.rsplit("/", 1)[0]).run(build, quiet=True)


def centre_of(controls: Array) -> Array:
    """The mean of the control runs that are still finite."""
    finite = controls[np.isfinite(controls[:, 0, 0])]
    return np.asarray((finite if len(finite) else controls).mean(axis=0, dtype=np.float64))


def _write_corrections(job: ForecastJob, controls_uri: str, uri: str, position: int) -> None:
    start, leads = job.starts[position], job.computed_lead_hours
    for name in job.corrected:
        climate, correction, by_lead = job.record.climate(name), job.ensemble.corrections[name], []
        for at, fields in enumerate(StoredMembers(controls_uri, [name]).rollout(start, leads)):
            times = start + hours([leads[at]])
            by_lead.append(
                correction.affine(
                    leads[at], centre_of(fields[name]), climate.mean(times)[0], climate.std(times)[0]
                )
            )
        StoreWriter(uri).array(name)[position] = np.array(by_lead)
