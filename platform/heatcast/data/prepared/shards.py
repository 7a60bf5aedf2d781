"""The fields of a prepared store: one sharded Zarr array (time, variable, *grid).

A shard is one file with all variables at a few times, so a training sample takes one request for each. Inside it,
a chunk is a band of rows of one variable, so a tile is cheap to read too. Any Zarr 3 reader opens the array. It is
read and written here because zarr-python holds several copies of a shard, which can be 300 MB, and fetches a
shard's chunks one after another.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from numcodecs import CRC32C, Blosc
from zarr.codecs import BloscCodec, ShardingCodec

from heatcast.arrays import Array
from heatcast.data.canonical.variables import cf_attributes
from heatcast.runtime.byte_ranges import ByteRange, read_ranges, write_pieces
from heatcast.sphere.remap import Grid
from heatcast.sphere.tiles import as_slice, bands, chunk_rows

ARRAY_NAME = "fields"

_CHUNK_BYTES = 1 << 20
_SHARDS_AT_ONCE = 32
_COMPRESSOR = Blosc("lz4", 5, Blosc.SHUFFLE)
_CHECKSUM = CRC32C(location="end")


def steps_within(limit_bytes: float, step_bytes: int, most: int) -> int:
    """How many time steps fit: a power of two, so that blocks and the chunks of both grids align."""
    fitting = int(limit_bytes // step_bytes)
    return min(most, 1 << max(0, fitting.bit_length() - 1))


def chunk_shape(grid_shape: tuple[int, ...]) -> tuple[int, ...]:
    """(time, row, ...). On the cubed sphere a face counts as a row."""
    steps = steps_within(_CHUNK_BYTES, 4 * math.prod(grid_shape), 64)
    rows = chunk_rows((grid_shape[0], math.prod(grid_shape[1:])))
    return steps, rows, *grid_shape[1:]


@dataclass(frozen=True)
class Shards:
    uri: str
    names: tuple[str, ...]
    grid_shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]  # (time, row, ...)

    @classmethod
    def of(cls, uri: str, array: "zarr.Array[Any]") -> "Shards":
        """The shards of the array at this URI."""
        variables: Any = array.attrs["variables"]
        steps, _, *band_shape = array.chunks
        return cls(
            uri, tuple(variable["name"] for variable in variables), array.shape[2:], (steps, *band_shape)
        )

    @property
    def steps(self) -> int:
        return self.chunk_shape[0]

    @cached_property
    def bands(self) -> tuple[range, ...]:
        return bands(self.grid_shape[0], self.chunk_shape[1])

    @property
    def index_bytes(self) -> int:
        """A shard starts with each chunk's offset and length, and a checksum of those."""
        return 16 * len(self.names) * len(self.bands) + 4

    def shard_uri(self, number: int) -> str:
        return f"{self.uri}/c/{number}" + "/0" * (1 + len(self.grid_shape))

    def read(self, names: Sequence[str], positions: Array, rows: range | None = None) -> Array:
        """(time, name, *tile). A damaged shard raises FileNotFoundError, RuntimeError or ValueError."""
        rows = rows or range(self.grid_shape[0])
        slots = defaultdict(list)  # where each variable goes in the result
        numbered = {name: variable for variable, name in enumerate(self.names)}
        for slot, name in enumerate(names):
            slots[numbered[name]].append(slot)
        touched = [
            at for at, band in enumerate(self.bands) if band.start < rows.stop and rows.start < band.stop
        ]
        wanted = [(variable, band) for variable in slots for band in touched]

        result = np.empty((len(positions), len(names), len(rows), *self.grid_shape[1:]), dtype=np.float32)
        chunk = np.empty(self.chunk_shape, dtype=np.float32)
        numbers, steps = np.divmod(positions, self.steps)
        for number, contents in self._fetch(np.unique(numbers).tolist(), wanted):
            (at,) = np.nonzero(numbers == number)
            into, taken = _slice_if_run(at), _slice_if_run(steps[at])
            for (variable, band), content in zip(wanted, contents, strict=True):
                _COMPRESSOR.decode(content, chunk)
                in_chunk, in_result = _shared_rows(self.bands[band], rows)
                for slot in slots[variable]:
                    result[into, slot, in_result] = chunk[taken, in_chunk]
        return result

    def _fetch(
        self, numbers: list[int], wanted: list[tuple[int, int]]
    ) -> Iterator[tuple[int, list[memoryview]]]:
        """Each shard's number, and its compressed chunks for the wanted (variable, band) pairs."""
        most_is_wanted = 2 * len(wanted) > len(self.names) * len(self.bands)
        for first in range(0, len(numbers), _SHARDS_AT_ONCE):
            batch = numbers[first : first + _SHARDS_AT_ONCE]
            uris = [self.shard_uri(number) for number in batch]
            heads = read_ranges(
                [ByteRange(uri, 0, None if most_is_wanted else self.index_bytes) for uri in uris]
            )
            places = [self._places(head, wanted) for head in heads]
            parts = [{0: head} for head in heads] if most_is_wanted else _read_spans(uris, places)
            for number, shard_parts, shard_places in zip(batch, parts, places, strict=True):
                yield number, [_cut(shard_parts, start, stop) for start, stop in shard_places]

    def _places(self, head: bytes, wanted: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """Where each wanted chunk starts and stops in its shard."""
        if len(head) < self.index_bytes:
            raise ValueError("a shard is cut short")
        index = np.frombuffer(_CHECKSUM.decode(head[: self.index_bytes]), "<u8")
        entries = index.reshape(len(self.names), len(self.bands), 2)
        return [(start, start + length) for start, length in (entries[key].tolist() for key in wanted)]


def _read_spans(uris: list[str], places: list[list[tuple[int, int]]]) -> list[dict[int, bytes]]:
    """For each file, the bytes at its places, by their start. Places that touch are read as one."""
    spans: list[ByteRange] = []
    for uri, shard_places in zip(uris, places, strict=True):
        for start, stop in sorted(shard_places):
            if spans and (spans[-1].uri, spans[-1].stop) == (uri, start):
                start = spans.pop().start
            spans.append(ByteRange(uri, start, stop))
    parts: dict[str, dict[int, bytes]] = {uri: {} for uri in uris}
    for span, content in zip(spans, read_ranges(spans), strict=True):
        parts[span.uri][span.start] = content
    return list(parts.values())


def _cut(parts: dict[int, bytes], start: int, stop: int) -> memoryview:
    """A file's bytes from `start` to `stop`, out of the parts of it that were read."""
    offset = max(offset for offset in parts if offset <= start)
    content = memoryview(parts[offset])[start - offset : stop - offset]
    if len(content) != stop - start:
        raise ValueError("a shard is cut short")
    return content


def _shared_rows(first: range, second: range) -> tuple[slice, slice]:
    """The rows that two tiles share, as positions within each."""
    start, stop = max(first.start, second.start), min(first.stop, second.stop)
    return slice(start - first.start, stop - first.start), slice(start - second.start, stop - second.start)


def _slice_if_run(index: Array) -> Array | slice:
    return slice(index[0], index[-1] + 1) if (np.diff(index) == 1).all() else index


def create_fields(group: zarr.Group, names: Sequence[str], times: int, grid: Grid) -> None:
    """Describe the array, with no shard yet."""
    steps, rows, *row_shape = chunk_shape(grid.shape)
    padded_rows = rows * math.ceil(grid.shape[0] / rows)
    group.create_array(
        ARRAY_NAME,
        shape=(times, len(names), *grid.shape),
        chunks=(steps, len(names), padded_rows, *row_shape),
        serializer=ShardingCodec(
            chunk_shape=(steps, 1, rows, *row_shape),
            codecs=[zarr.codecs.BytesCodec(), BloscCodec(cname="lz4", shuffle="shuffle")],
            index_location="start",
        ),
        compressors=None,
        dtype="float32",
        fill_value=np.nan,
        dimension_names=("time", "variable", *grid.dims),
        attributes={"variables": [{"name": name, **cf_attributes(name)} for name in names]},
    )


class ShardWriter:
    """Takes each variable's fields in the order of time, from the start of a shard on.

    Fields are compressed as soon as they fill their chunks, and a shard is written as soon as it is whole.
    """

    def __init__(self, shards: Shards, first_position: int) -> None:
        self._shards = shards
        self._next_shard = dict.fromkeys(shards.names, first_position // shards.steps)
        self._waiting: dict[str, Array] = {}  # fewer times than fill a chunk
        self._compressed: dict[int, dict[str, list[bytes]]] = defaultdict(dict)  # by shard and variable

    def add(self, name: str, fields: Array) -> None:
        """(time, *grid)."""
        if name in self._waiting:
            fields = np.concatenate([self._waiting.pop(name), fields])
        steps = self._shards.steps
        filling = len(fields) // steps * steps
        for first in range(0, filling, steps):
            self._compress(name, fields[first : first + steps])
        if filling < len(fields):
            self._waiting[name] = fields[filling:].copy()

    def finish(self) -> None:
        """Write the last shard of the record, which need not be full."""
        while self._waiting:
            self._compress(*self._waiting.popitem())

    def _compress(self, name: str, fields: Array) -> None:
        number = self._next_shard[name]
        self._next_shard[name] += 1
        chunks = self._compressed[number][name] = []
        for band in self._shards.bands:
            chunk = np.full(self._shards.chunk_shape, np.nan, dtype=np.float32)
            chunk[: len(fields), : len(band)] = fields[:, as_slice(band)]
            chunks.append(_COMPRESSOR.encode(chunk))
        if len(self._compressed[number]) == len(self._shards.names):
            self._write(number)

    def _write(self, number: int) -> None:
        by_name = self._compressed.pop(number)
        chunks = [chunk for name in self._shards.names for chunk in by_name[name]]
        lengths = np.array([len(chunk) for chunk in chunks])
        offsets = self._shards.index_bytes + np.cumsum(lengths) - lengths
        index = np.column_stack([offsets, lengths]).astype("<u8")
        write_pieces(self._shards.shard_uri(number), [bytes(_CHECKSUM.encode(index)), *chunks])
