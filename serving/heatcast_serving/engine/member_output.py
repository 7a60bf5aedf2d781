"""Stores every member. Each block goes from its worker straight into the forecast store."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from heatcast.arrays import Array
from heatcast.parallel import Mapper
from heatcast.runtime.stages import Journal
from heatcast.sphere.tiles import as_slice
from heatcast_serving.engine.member_block import BlockItem, HostFields, make_blocks, run_block
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.ensemble.members import Member
from heatcast_serving.store.forecast_store import StoreWriter, chunk_for
from heatcast_serving.stored_forecast import Failures


def identities(members: list[Member]) -> dict[str, Array]:
    """The coordinates `checkpoint`, `vector` and `sign`."""
    return dict(zip(Member._fields, np.array(members, dtype=np.int32).T, strict=True))


def store_members(request: ForecastRequest, uri: str, scratch: str, mapper: Mapper, title: str) -> Failures:
    """Fill the store at `uri`. The record of finished blocks is kept in the folder `scratch`."""
    journal = Journal(scratch)
    if "layout" not in journal.finished():
        members = [request.roster.member(number) for number in range(len(request.roster))]
        chunk = chunk_for(request.grid.shape, len(request.lead_hours), len(members), request.block_size)
        StoreWriter(uri).begin_members(
            request.frame(), request.variables, len(members), chunk, identities(members)
        )
        journal.record("layout")
    journals = {position: _journal(scratch, position) for position in range(len(request.starts))}
    by_start = make_blocks(request, journals, partial(_write_block, request, uri, scratch), mapper, title)
    return {name: lead for failures in by_start.values() for name, lead in failures.items()}


def _journal(scratch: str, position: int) -> Journal:
    return Journal(f"{scratch}/{position}")


def _write_block(request: ForecastRequest, uri: str, scratch: str, item: BlockItem) -> None:
    writer = StoreWriter(uri)

    def write(first: int, leads: Sequence[HostFields]) -> None:
        values = np.empty((len(leads), len(item.block), *request.grid.shape), dtype=np.float32)
        for name in request.variables:
            for at_lead, fields in zip(values, leads, strict=True):
                fields[name].unpack(out=at_lead)
            writer.array(name)[item.position, first : first + len(leads), as_slice(item.block)] = values

    leads_in_chunk = writer.array(request.variables[0]).chunks[1]
    run_block(request, item, write, leads_in_chunk, _journal(scratch, item.position))
