"""Runs one block of members from one start. This is the work item of every forecast."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

from heatcast.forecaster import Forecaster
from heatcast.parallel import Mapper
from heatcast.runtime.stages import Journal
from heatcast.times import label
from heatcast_serving.engine.location import stored_corrections
from heatcast_serving.engine.memory import block_memory_of
from heatcast_serving.engine.packing import HostPacked, Packed, Rounded, packed
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.forecasters.bounds import Bounded, Survivors
from heatcast_serving.forecasters.derived import Corrected, Cropped, Derived, LowsBelowHighs
from heatcast_serving.forecasters.loaded_model import loaded_model
from heatcast_serving.forecasters.network import NeuralForecaster
from heatcast_serving.stored_forecast import Failures

HostFields: TypeAlias = Mapping[str, HostPacked]
Write: TypeAlias = Callable[[int, Sequence[HostFields]], None]  # the first lead's position, and some leads

_PENDING_WRITES = 2
_DROPPED = "-dropped"  # ends the journal entry of a block that lost members, so that no other need be read
# An actor takes two items at once. One holds this and computes, while the other reads or writes.
computing = threading.Lock()


class _CheckpointTurns:
    """Blocks of one checkpoint may overlap. A block of another waits, since a GPU may not hold the weights of two."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._uris: list[str] = []  # one for each block under way

    @contextmanager
    def turn_of(self, uri: str) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: set(self._uris) <= {uri})
            self._uris.append(uri)
        try:
            yield
        finally:
            with self._changed:
                self._uris.remove(uri)
                self._changed.notify_all()


_checkpoints = _CheckpointTurns()


class BlockItem(NamedTuple):
    position: int  # of the start
    block: range  # the members' numbers


def _checkpoint_uri(request: ForecastRequest, item: BlockItem) -> str:
    return request.ensemble.checkpoints[request.roster.member(item.block.start).checkpoint].uri


def packed_rollout(request: ForecastRequest, item: BlockItem) -> Iterator[dict[str, Packed]]:
    """Each lead's variables as they are stored. Nothing here leaves the device, or waits for it."""
    members = [request.roster.member(number) for number in item.block]
    model = loaded_model(_checkpoint_uri(request, item), request.config.precision)
    survivors, has_gaps = Survivors(len(members), model.device), model.spec.has_gaps
    fields: Forecaster[Tensor] = NeuralForecaster(
        model, request.ensemble, request.store, members, request.predicted, survivors, request.config.seed
    )
    fields = Bounded(fields, survivors, has_gaps)
    if request.config.region:
        fields = Cropped(fields, request.record.rows, request.record.columns)
    if request.corrected:
        fields = Bounded(Corrected(fields, stored_corrections(request)), survivors, has_gaps)
    if request.store.recipe.t2m_is_tasmax and {"t2m", "tasmin"} <= set(request.predicted):
        fields = LowsBelowHighs(fields)
    if request.variables != request.predicted:
        fields = Derived(
            Rounded(fields, has_gaps),
            request.variables,
            request.predicted,
            request.record,
            request.store.step_hours,
        )
    rollout = fields.rollout(request.starts[item.position], request.lead_hours)
    return (
        {name: packed(values, survivors.kept, has_gaps) for name, values in lead.items()} for lead in rollout
    )


def run_block(
    request: ForecastRequest, item: BlockItem, write: Write, leads_at_once: int, journal: Journal
) -> None:
    """Make a block and record it as done. A thread fetches and writes some leads while the next are computed."""
    failures, start = Failures(), label(request.starts[item.position])

    def fetch_and_write(first: int, leads: list[dict[str, Packed]]) -> None:
        on_host = [{name: field.on_host() for name, field in lead.items()} for lead in leads]
        for lead_hours, fields in zip(request.lead_hours[first:], on_host, strict=False):
            dropped = np.logical_or.reduce([field.dropped for field in fields.values()])
            for number in np.array(item.block)[dropped]:
                failures.setdefault(f"{start} member {number}", lead_hours)
        write(first, on_host)

    writes: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as thread, _checkpoints.turn_of(_checkpoint_uri(request, item)):
        rollout = packed_rollout(request, item)
        with computing:
            for first in range(0, len(request.lead_hours), leads_at_once):
                writes.append(thread.submit(fetch_and_write, first, list(islice(rollout, leads_at_once))))
                if len(writes) > _PENDING_WRITES:
                    writes.popleft().result()
            del rollout  # its states and weights leave the device before the next block's arrive
    for pending in writes:
        pending.result()
    journal.record(f"{item.block.start}{_DROPPED if failures else ''}", failures)


def make_blocks(
    request: ForecastRequest,
    journals: Mapping[int, Journal],
    make: Callable[[BlockItem], None],
    mapper: Mapper,
    title: str,
) -> dict[int, Failures]:
    """Hand out the blocks that each start's journal lacks. Returns the members dropped from each start."""
    blocks, items = request.roster.blocks(request.config.batch_size), []
    for position, journal in journals.items():
        done = {int(name.removesuffix(_DROPPED)) for name in journal.finished()}
        items += [BlockItem(position, block) for block in blocks if block.start not in done]
    # By checkpoint and then by start, so that an actor seldom changes its weights or its analyses.
    items.sort(key=partial(_checkpoint_and_start, request))
    list(mapper(make, items, title, memory_bytes=block_memory_of(request).host_bytes))
    return {position: _failures(journal) for position, journal in journals.items()}


def _checkpoint_and_start(request: ForecastRequest, item: BlockItem) -> tuple[int, int]:
    return request.roster.member(item.block.start).checkpoint, item.position


def _failures(journal: Journal) -> Failures:
    entries = [journal.read(name) for name in journal.finished() if name.endswith(_DROPPED)]
    return dict(sorted(failure for entry in entries for failure in entry.items()))
