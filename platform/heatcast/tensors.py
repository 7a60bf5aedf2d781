"""Named arrays in the safetensors format, which holds no code: whole, or in parts where a file is large."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from heatcast.arrays import Array
from heatcast.runtime import remotes, storage
from heatcast.runtime.byte_ranges import ByteRange, read_ranges, write_pieces
from heatcast.runtime.stages import damaged

_LENGTH_BYTES = 8  # a file starts with the length of its JSON header
_DTYPES: dict[str, np.dtype[Any]] = {
    "F32": np.dtype("<f4"),
    "F64": np.dtype("<f8"),
    "I32": np.dtype("<i4"),
    "I64": np.dtype("<i8"),
    "F16": np.dtype("<f2"),
    "BF16": np.dtype("<u2"),  # NumPy has no such type, so these are its bits
    "C64": np.dtype("<c8"),
    "I16": np.dtype("<i2"),
    "I8": np.dtype("i1"),
    "U8": np.dtype("u1"),
    "BOOL": np.dtype("?"),
}


def save_arrays(uri: str, arrays: Mapping[str, Array]) -> None:
    contiguous = {name: np.asarray(values, order="C") for name, values in arrays.items()}
    storage.write_bytes(uri, safetensors.numpy.save(contiguous))


def load_arrays(uri: str) -> dict[str, Array]:
    try:
        return safetensors.numpy.load(storage.read_bytes(uri))
    except (FileNotFoundError, SafetensorError) as error:
        raise damaged(uri, error) from error


class Streamed(NamedTuple):
    """An array to be written, whose pieces hold its values in C order."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Iterable[Array]


def save_streamed(uri: str, arrays: Mapping[str, Streamed]) -> None:
    """Write what `load_arrays` reads, holding one piece at a time. The library needs all arrays at once."""
    codes = {dtype: code for code, dtype in _DTYPES.items()}
    # The widest types come first, so that every array is aligned.
    names = sorted(arrays, key=lambda name: (-arrays[name].dtype.itemsize, name))
    header, offset = {}, 0
    for name in names:
        shape, dtype, _ = arrays[name]
        end = offset + math.prod(shape) * dtype.itemsize
        header[name] = {"dtype": codes[dtype], "shape": shape, "data_offsets": [offset, end]}
        offset = end
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)

    def content() -> Iterator[bytes]:
        yield len(text).to_bytes(_LENGTH_BYTES, "little") + text
        for name in names:
            for piece in arrays[name].pieces:
                yield piece.tobytes()

    write_pieces(uri, content())


class TensorHeader(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    first_byte: int


@dataclass(frozen=True)
class ArrayFile:
    """A safetensors file of which only the header has been read."""

    uri: str
    version: str  # differs once the file has been replaced
    entries: Mapping[str, TensorHeader]

    @classmethod
    def open(cls, uri: str) -> "ArrayFile":
        try:
            info = storage.filesystem(uri).info(uri)
            entries = _read_header(uri, info["size"])
        except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
            raise damaged(uri, error) from error
        return cls(uri, str(remotes.version_in(info) or (info.get("ino"), info.get("mtime"))), entries)

    def read_runs(self, name: str, starts: Sequence[int], length: int) -> Array:
        """(run, value): so many values from each of these positions in the flattened array."""
        _, dtype, first_byte = self.entries[name]
        offsets = [first_byte + start * dtype.itemsize for start in starts]
        run_bytes = length * dtype.itemsize
        try:
            runs = read_ranges([ByteRange(self.uri, offset, offset + run_bytes) for offset in offsets])
            return np.frombuffer(b"".join(runs), dtype).reshape(len(starts), length)
        except (FileNotFoundError, ValueError) as error:
            raise damaged(self.uri, error) from error

    def read(self, name: str) -> Array:
        shape = self.entries[name].shape
        return self.read_runs(name, [0], math.prod(shape)).reshape(shape)


def _read_header(uri: str, size: int) -> dict[str, TensorHeader]:
    if size < _LENGTH_BYTES:
        raise ValueError("it is cut short")
    (length,) = read_ranges([ByteRange(uri, 0, _LENGTH_BYTES)])
    data_start = _LENGTH_BYTES + int.from_bytes(length, "little")
    if data_start > size:
        raise ValueError("its header is longer than the file")
    (text,) = read_ranges([ByteRange(uri, _LENGTH_BYTES, data_start)])
    header = {name: entry for name, entry in dict(json.loads(text)).items() if name != "__metadata__"}
    if data_start + max((entry["data_offsets"][1] for entry in header.values()), default=0) != size:
        raise ValueError("its size is not what its header says")
    return {
        name: TensorHeader(
            tuple(entry["shape"]), _DTYPES[entry["dtype"]], data_start + entry["data_offsets"][0]
        )
        for name, entry in header.items()
    }
