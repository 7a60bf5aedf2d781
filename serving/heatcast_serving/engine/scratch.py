"""Keeps members for a short while, so that workers can write them by block and tasks can read them by tile.

An object holds one variable of one block over a few leads, as int16 (lead, row, member, column). Each row ends
with its centre and step. So a tile of one lead is one range of bytes, and needs no index.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from heatcast.arrays import Array
from heatcast.parallel import Mapper
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import Journal, damaged
from heatcast_serving.engine.member_block import BlockItem, HostFields, make_blocks, run_block
from heatcast_serving.engine.packing import unpacked
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.store.forecast_store import Chunk
from heatcast_serving.stored_forecast import Failures

WAVE_BYTES = 2e9  # starts are made together while their scratch stays under this
_OBJECT_BYTES = 1 << 24
_SCALING_CODES = 4  # two float32 take the room of four int16
_READS_AT_ONCE = 256


def scratch_folder(key: str) -> str:
    """All scratch shares one prefix, so that a bucket's lifecycle rule can clear what a cancelled run left."""
    return f"{Settings().storage_root}/scratch/{key}"


def start_bytes(request: ForecastRequest) -> int:
    """The size of the scratch of one start."""
    fields = len(request.roster) * len(request.lead_hours) * len(request.variables)
    return 2 * fields * math.prod(request.grid.shape)


def waves(items: Sequence[int], bytes_each: float) -> Iterator[Sequence[int]]:
    """Group items so that small ones keep all workers busy together, and a large one is alone on the disk."""
    size = max(1, int(WAVE_BYTES // bytes_each))
    return (items[first : first + size] for first in range(0, len(items), size))


@dataclass(frozen=True)
class ScratchStart:
    """The members from one start."""

    uri: str
    shape: tuple[int, ...]  # of the grid
    chunk: Chunk  # the leads and members of an object; any rows can be read

    @classmethod
    def of(cls, request: ForecastRequest, folder: str, position: int) -> "ScratchStart":
        block = request.block_size
        fitting_leads = _OBJECT_BYTES // (2 * block * math.prod(request.grid.shape))
        leads = int(np.clip(fitting_leads, 1, len(request.lead_hours)))
        return cls(f"{folder}/{position}", request.grid.shape, Chunk(leads, block, 1))

    def _object(self, variable: str, first_lead: int, first_member: int) -> str:
        return f"{self.uri}/{variable}/{first_member}-{first_lead}"

    def write(self, block: range, first_lead: int, leads: Sequence[HostFields]) -> None:
        rows, columns = self.shape
        for variable in leads[0]:
            content = np.empty((len(leads), rows, len(block), columns + _SCALING_CODES), dtype="<i2")
            for at_lead, fields in zip(content, leads, strict=True):
                codes, scaling = fields[variable]
                at_lead[..., :columns] = codes.transpose(1, 0, 2)
                at_lead[..., columns:] = scaling.astype("<f4").view("<i2")
            storage.write_bytes(self._object(variable, first_lead, block.start), content.tobytes())

    def read(self, variable: str, leads: range, members: range, rows: range) -> Array:
        """(lead, member, row, column)."""
        block = self.chunk.members
        firsts = range(
            members.start - members.start % block, members.stop, block
        )  # of the blocks behind them
        values = np.empty((len(leads), len(firsts), block, len(rows), self.shape[1]), dtype=np.float32)
        wanted = [(lead, first) for lead in leads for first in firsts]
        targets = values.reshape(-1, *values.shape[2:])
        for target, content in zip(targets, self._fetch(variable, wanted, rows), strict=True):
            by_member = np.frombuffer(content, "<i2").reshape(len(rows), block, -1).transpose(1, 0, 2)
            scaling = by_member[..., -_SCALING_CODES:].copy().view("<f4")
            unpacked(by_member[..., :-_SCALING_CODES], scaling, out=target)
        skipped = members.start - firsts.start
        return values.reshape(len(leads), -1, *values.shape[3:])[:, skipped : skipped + len(members)]

    def _fetch(self, variable: str, wanted: Sequence[tuple[int, int]], rows: range) -> Iterator[bytes]:
        """The bytes of these rows, for each lead and first member of a block."""
        row_bytes = 2 * self.chunk.members * (self.shape[1] + _SCALING_CODES)
        length = len(rows) * row_bytes
        for done in range(0, len(wanted), _READS_AT_ONCE):
            uris, offsets = [], []
            for lead, first_member in wanted[done : done + _READS_AT_ONCE]:
                lead_in_object = lead % self.chunk.leads
                uris.append(self._object(variable, lead - lead_in_object, first_member))
                offsets.append((lead_in_object * self.shape[0] + rows.start) * row_bytes)
            ends = [offset + length for offset in offsets]
            contents = storage.filesystem(self.uri).cat_ranges(uris, offsets, ends, on_error="return")
            for uri, content in zip(uris, contents, strict=True):
                if isinstance(content, Exception) and not isinstance(content, FileNotFoundError):
                    raise content
                if not isinstance(content, bytes) or len(content) != length:
                    raise damaged(uri, "it is missing or cut short")
                yield content

    def remove(self) -> None:
        storage.remove(self.uri)


def fill_scratch(
    request: ForecastRequest, folder: str, positions: Iterable[int], mapper: Mapper, title: str
) -> tuple[dict[int, ScratchStart], dict[int, Failures]]:
    """Make the members from these starts, or those that a killed run did not finish. Both results are by position."""
    starts = {position: ScratchStart.of(request, folder, position) for position in positions}
    journals = {position: _journal(start) for position, start in starts.items()}
    return starts, make_blocks(request, journals, partial(_write_block, request, folder), mapper, title)


def _journal(start: ScratchStart) -> Journal:
    return Journal(f"{start.uri}/blocks")


def _write_block(request: ForecastRequest, folder: str, item: BlockItem) -> None:
    start = ScratchStart.of(request, folder, item.position)
    run_block(request, item, partial(start.write, item.block), start.chunk.leads, _journal(start))
