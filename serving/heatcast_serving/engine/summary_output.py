"""Reduces members as they are made. Each work item is one checkpoint's members from one start."""

from functools import partial
from itertools import groupby, islice

import numpy as np

from heatcast.parallel import Mapper
from heatcast.runtime import storage
from heatcast.runtime.stages import Journal, Stage
from heatcast.summary import RunningSummary
from heatcast.times import hours
from heatcast.verify.thresholds import threshold_fields
from heatcast_serving.engine.member_block import checked_rollout, computing
from heatcast_serving.engine.request import ForecastJob
from heatcast_serving.engine.running_total import Failures, Partial, RunningTotal
from heatcast_serving.products.counting import Counter
from heatcast_serving.store.forecast_store import StoreWriter


def store_summaries(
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
            total.merged.without(job.variables).save(job.counts_uri(slot))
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
    with computing:
        reduced = {key: RunningSummary.empty(shape, len(own), job.config.bins) for key, own in limits.items()}
        for block in blocks:
            days = counter.days() if counter else None
            for number, (fields, finite) in enumerate(checked_rollout(job, start, block, failures)):
                for name, values in fields.items():
                    reduced[name, number].add(values[finite], np.array(block)[finite], limits[name, number])
                if days:
                    days.add(job.lead_hours[number], fields)
            if counter and days:
                counter.count(days, block)
    return Partial(reduced | (counter.peaks if counter else {}), counter.counts if counter else {}, failures)
