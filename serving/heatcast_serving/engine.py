"""The forecast stage: work items of (start, checkpoint, block of members), stored or reduced as they are made."""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.forecaster import Fields, Forecaster
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Journal, Stage
from heatcast.summary import RunningSummary
from heatcast.times import hours, label
from heatcast.verify.thresholds import threshold_fields
from heatcast_serving.job import ForecastJob
from heatcast_serving.members import Member
from heatcast_serving.neural import NeuralForecaster
from heatcast_serving.products.counting import Counter
from heatcast_serving.running_total import Failures, Partial, RunningTotal
from heatcast_serving.stores import Frame, StoredMembers, StoredSummary, StoreWriter
from heatcast_serving.wrappers import Corrected, Derived, Selected

_NAMED_FAILURES = 1000
# An actor takes two items at once. One holds this and computes, while the other reads or writes.
_computing = threading.Lock()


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
        fill = _store_members if job.config.output == "members" else _store_summaries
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


def corrections_of(job: ForecastJob) -> StoredMembers:
    stage = Stage.keyed("corrections", job.controls().stage().key, job.ensemble.corrections)
    return StoredMembers(f"{stage.uri}/corrections.zarr", job.corrected)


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


def block_forecaster(job: ForecastJob, block: range) -> Forecaster[Array]:
    members = [job.roster.member(number) for number in block]
    neural = NeuralForecaster(job.ensemble, job.store, members, job.predicted, job.config.seed)
    fields: Forecaster[Array] = Selected(neural, job.record.window)
    if job.corrected:
        fields = Corrected(fields, corrections_of(job))
    return Derived(fields, job.variables, job.predicted, job.record, job.store.step_hours)


def _checked(
    job: ForecastJob, start: np.datetime64, block: range, failures: Failures
) -> Iterator[tuple[Fields, Array]]:
    """Each lead's fields, with which members are finite. Those that are not go into `failures`."""

    def check(lead: int, fields: Fields) -> tuple[Fields, Array]:
        finite = np.logical_and.reduce([np.isfinite(values).all(axis=(1, 2)) for values in fields.values()])
        for number in np.array(block)[~finite]:
            failures.setdefault(f"{label(start)} member {number}", lead)
        return fields, finite

    return map(check, job.lead_hours, block_forecaster(job, block).rollout(start, job.lead_hours))


def identities(members: list[Member]) -> dict[str, Array]:
    return dict(zip(Member._fields, np.array(members, dtype=np.int32).T, strict=True))


def _store_members(
    job: ForecastJob, stage: Stage, writer: StoreWriter, mapper: Mapper, title: str
) -> Failures:
    journal, blocks = Journal(f"{stage.uri}/items"), job.roster.blocks(job.config.batch_size)
    finished = journal.finished()
    if "layout" not in finished:
        members = [job.roster.member(number) for number in range(len(job.roster))]
        writer.begin_members(job.frame(), job.variables, identities(members), len(blocks[0]))
        journal.record("layout")
    # By checkpoint first, so that an actor seldom needs more than one in memory.
    items = [(position, block) for block in blocks for position in range(len(job.starts))]
    earlier = [journal.read(name) for name in sorted(finished - {"layout"})]
    remaining = [
        (position, block) for position, block in items if f"{position}-{block.start}" not in finished
    ]
    results = [*earlier, *mapper(partial(_write_block, job, writer.uri, journal), remaining, title)]
    return dict(sorted((name, lead) for result in results for name, lead in result.items()))


def _write_block(job: ForecastJob, uri: str, journal: Journal, item: tuple[int, range]) -> Failures:
    (position, block), failures, writer = item, Failures(), StoreWriter(uri)
    rollout = _checked(job, job.starts[position], block, failures)
    chunk = writer.array(job.variables[0]).chunks[1]

    def write(first: int, leads: list[Fields]) -> None:
        for name in job.variables:
            at = position, slice(first, first + len(leads)), slice(block.start, block.stop)
            writer.array(name)[at] = np.stack([fields[name] for fields in leads])

    writes: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as thread, _computing:
        for first in range(0, len(job.lead_hours), chunk):
            writes.append(thread.submit(write, first, [fields for fields, _ in islice(rollout, chunk)]))
            if len(writes) > 2:
                writes.popleft().result()
    for pending in writes:
        pending.result()
    journal.record(f"{position}-{block.start}", failures)
    return failures


def counts_uri(job: ForecastJob, position: int) -> str:
    return f"{job.stage().uri}/counts/{position}.safetensors"


def _store_summaries(
    job: ForecastJob, stage: Stage, writer: StoreWriter, mapper: Mapper, title: str
) -> Failures:
    """Items merge in a fixed order, so the result does not depend on which actor was quickest, or on a restart."""
    journal, checkpoints = Journal(f"{stage.uri}/items"), job.roster.checkpoints
    if "layout" not in journal.finished():
        writer.begin_summary(job.frame(), job.thresholds, job.config.quantiles)
        journal.record("layout")
    positions = range(len(job.starts))
    groups = [[position] for position in positions] if job.pooled_as is None else [list(positions)]
    slots = [slot for slot in range(len(groups)) if str(slot) not in journal.finished()]
    total = RunningTotal.resumed(f"{stage.uri}/partial.safetensors", slots[0]) if slots else None
    items = [
        (slot, position, checkpoint)
        for slot in slots
        for position in groups[slot]
        for checkpoint in range(checkpoints)
    ]
    items = items[total.items :] if total else items
    results = mapper(partial(_reduce_checkpoint, job), [item[1:] for item in items], title)
    for slot, merging in groupby(zip(items, results, strict=True), key=lambda pair: pair[0][0]):
        total = (
            total if total and total.slot == slot else RunningTotal(f"{stage.uri}/partial.safetensors", slot)
        )
        for _, part in islice(merging, len(groups[slot]) * checkpoints - total.items):
            total.add(part, is_last=total.items + 1 == len(groups[slot]) * checkpoints)
        for name in job.variables:
            by_lead = [total.merged.reduced[name, lead] for lead in range(len(job.lead_hours))]
            writer.write_summary(slot, name, by_lead, job.config.quantiles)
        if job.products:
            total.merged.without(job.variables).save(counts_uri(job, slot))
        journal.record(str(slot), total.merged.failures)
    storage.remove(f"{stage.uri}/partial.safetensors")
    return {name: lead for slot in range(len(groups)) for name, lead in journal.read(str(slot)).items()}


def _reduce_checkpoint(job: ForecastJob, item: tuple[int, int]) -> Partial:
    (position, checkpoint), failures = item, Failures()
    start, shape = job.starts[position], job.grid.shape
    climates = {name: job.record.climate(name) for name in job.variables if name in job.store.verifiable}
    limits = {
        (name, number): threshold_fields(thresholds, climates.get(name), start + hours(lead), shape)
        for name, thresholds in job.thresholds.items()
        for number, lead in enumerate(job.lead_hours)
    }
    blocks = [
        block
        for block in job.roster.blocks(job.config.batch_size)
        if job.roster.member(block.start).checkpoint == checkpoint
    ]
    counter = Counter(job, start) if job.products else None
    with _computing:
        reduced = {key: RunningSummary.empty(shape, len(own), job.config.bins) for key, own in limits.items()}
        for block in blocks:
            days = counter.days() if counter else None
            for number, (fields, finite) in enumerate(_checked(job, start, block, failures)):
                for name, values in fields.items():
                    reduced[name, number].add(values[finite], np.array(block)[finite], limits[name, number])
                if days:
                    days.add(job.lead_hours[number], fields)
            if counter and days:
                counter.count(days, block)
    return Partial(reduced | (counter.peaks if counter else {}), counter.counts if counter else {}, failures)
