"""Stores a summary: members go to scratch, tasks reduce one tile each, and the scratch is deleted."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array, has_values
from heatcast.parallel import Mapper, for_cpu_work
from heatcast.runtime import storage
from heatcast.runtime.stages import Journal
from heatcast.sphere.tiles import as_slice, bands
from heatcast.times import HOUR
from heatcast.verify.thresholds import threshold_fields
from heatcast_serving.engine.location import Byproduct
from heatcast_serving.engine.memory import summary_chunk, summary_tiling
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.scratch import ScratchStart, fill_scratch, start_bytes, waves
from heatcast_serving.engine.statistics import statistics
from heatcast_serving.store.forecast_store import StoreWriter
from heatcast_serving.store.summary_store import begin_summary
from heatcast_serving.stored_forecast import Failures


class _Task(NamedTuple):
    slot: int  # the position on the store's time axis
    leads: range
    rows: range


def _positions(request: ForecastRequest, slot: int) -> range:
    """The starts behind one time of the store: all of them, if they are pooled."""
    return range(slot, slot + 1) if request.pooled_as is None else range(len(request.starts))


def store_summaries(
    request: ForecastRequest, uri: str, scratch: str, mapper: Mapper, title: str, byproduct: Byproduct | None
) -> Failures:
    """Fill the store at `uri`, a few starts at a time. Their members pass through the folder `scratch`."""
    frame, journal = request.frame(), Journal(scratch)
    slots, starts_in_slot = range(len(frame.starts)), len(_positions(request, 0))
    finished = journal.finished()
    if "layout" not in finished:
        chunk = summary_chunk(
            request.grid.shape, len(request.lead_hours), starts_in_slot * len(request.roster)
        )
        begin_summary(StoreWriter(uri), frame, request.thresholds, request.config.quantiles, chunk)
        journal.record("layout")
    remaining = [slot for slot in slots if str(slot) not in finished]
    for slot in set(slots) - set(remaining):  # a run may have been killed before it deleted these
        _remove_members(request, scratch, slot)
    for wave in waves(remaining, starts_in_slot * start_bytes(request)):
        positions = [position for slot in wave for position in _positions(request, slot)]
        members, failures = fill_scratch(request, scratch, positions, mapper, title)
        _summarise(request, uri, wave, members, for_cpu_work(mapper))
        if byproduct:
            byproduct.take(request, uri.rsplit("/", 1)[0], members, for_cpu_work(mapper))
        for slot in wave:
            dropped = [failures[position] for position in _positions(request, slot)]
            journal.record(str(slot), {name: lead for in_block in dropped for name, lead in in_block.items()})
            _remove_members(request, scratch, slot)
    return {name: lead for slot in slots for name, lead in journal.read(str(slot)).items()}


def _remove_members(request: ForecastRequest, scratch: str, slot: int) -> None:
    for position in _positions(request, slot):
        storage.remove(ScratchStart.of(request, scratch, position).uri)


def _summarise(
    request: ForecastRequest,
    uri: str,
    slots: Sequence[int],
    members: Mapping[int, ScratchStart],
    mapper: Mapper,
) -> None:
    shape, lead_count = request.grid.shape, len(request.lead_hours)
    size = len(_positions(request, 0)) * len(request.roster)
    tiling = summary_tiling(shape, lead_count, size)
    lead_bands = bands(lead_count, summary_chunk(shape, lead_count, size).leads)
    tasks = [_Task(slot, leads, rows) for slot in slots for leads in lead_bands for rows in tiling.tiles]
    results = mapper(
        partial(_summarise_tile, request, uri, members), tasks, "summary", memory_bytes=tiling.memory_bytes
    )
    kept = {slot: np.zeros(lead_count, dtype=np.int32) for slot in slots}
    for task, counts in zip(tasks, results, strict=True):
        at_leads = kept[task.slot][as_slice(task.leads)]
        np.maximum(at_leads, counts, out=at_leads)  # a tile outside the domain has none
    for slot, counts_by_lead in kept.items():
        StoreWriter(uri).array("members")[slot] = counts_by_lead


def _summarise_tile(
    request: ForecastRequest, uri: str, members: Mapping[int, ScratchStart], task: _Task
) -> list[int]:
    """Write one tile's statistics at a few leads. Returns how many members were not dropped, at each lead."""
    writer, kept = StoreWriter(uri), dict.fromkeys(task.leads, 0)
    starts = [members[position] for position in _positions(request, task.slot)]
    for name in request.variables:
        by_lead = []
        for lead in task.leads:
            values, numbers = _kept_members(starts, len(request.roster), name, lead, task.rows)
            kept[lead] = max(kept[lead], len(numbers))
            by_lead.append(
                statistics(values, numbers, _limits(request, name, lead, task), request.config.quantiles)
            )
        index = task.slot, as_slice(task.leads), ..., as_slice(task.rows), slice(None)
        for part, first in by_lead[0].items():
            if first.size:
                writer.array(f"{name}_{part}")[index] = np.stack(
                    [lead_statistics[part] for lead_statistics in by_lead]
                )
    return list(kept.values())


def _kept_members(
    starts: Sequence[ScratchStart], size: int, name: str, lead: int, rows: range
) -> tuple[Array, Array]:
    """(member, row, column) of those that were not dropped, and their realization numbers."""
    parts = [start.read(name, range(lead, lead + 1), range(size), rows)[0] for start in starts]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    numbers = np.tile(np.arange(size), len(starts))
    is_kept = has_values(values)
    return (values, numbers) if is_kept.all() else (values[is_kept], numbers[is_kept])


def _limits(request: ForecastRequest, name: str, lead: int, task: _Task) -> Array:
    """(threshold, row, column) at the valid time. Pooled starts share those of the date that they are pooled as."""
    start = request.starts[task.slot] if request.pooled_as is None else request.pooled_as
    record = request.record.within(task.rows)
    climate = record.climate(name) if name in request.store.verifiable else None
    shape = len(task.rows), request.grid.shape[1]
    return threshold_fields(request.thresholds[name], climate, start + request.lead_hours[lead] * HOUR, shape)
