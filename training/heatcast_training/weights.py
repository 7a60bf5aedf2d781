"""Writes and reads a network's weights in pieces, so that neither takes a second copy of them."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from heatcast.arrays import Array
from heatcast.runtime.stages import damaged
from heatcast.tensors import ArrayFile, Streamed, save_streamed

_PIECE_VALUES = 1 << 21


def _piece_rows(shape: tuple[int, ...]) -> Iterator[slice]:
    """Runs along the first axis."""
    step = max(1, _PIECE_VALUES // max(1, math.prod(shape[1:])))
    return (slice(first, min(first + step, shape[0])) for first in range(0, shape[0], step))


def _as_array(tensor: Tensor) -> Array:
    tensor = tensor.detach().cpu()
    return (tensor.view(torch.uint16) if tensor.dtype == torch.bfloat16 else tensor).numpy()


def streamed(tensor: Tensor) -> Streamed:
    by_rows = torch.atleast_1d(tensor)
    pieces = (_as_array(by_rows[rows]) for rows in _piece_rows(by_rows.shape))
    return Streamed(tuple(tensor.shape), _as_array(by_rows[:0]).dtype, pieces)


def save_weights(uri: str, weights: Mapping[str, Tensor]) -> None:
    save_streamed(uri, {name: streamed(tensor) for name, tensor in weights.items()})


class _Piece(NamedTuple):
    rows: slice
    values: Tensor


class StoredWeights(Mapping[str, Tensor]):
    """Each tensor is read when it is asked for, and not kept."""

    def __init__(self, uri: str) -> None:
        self._file = ArrayFile.open(uri)

    def __iter__(self) -> Iterator[str]:
        return iter(self._file.entries)

    def __len__(self) -> int:
        return len(self._file.entries)

    def __getitem__(self, name: str) -> Tensor:
        return _as_tensor(self._file.read(name))

    def _pieces(self, name: str) -> Iterator[_Piece]:
        shape = self._file.entries[name].shape or (1,)
        row = math.prod(shape[1:])
        for rows in _piece_rows(shape):
            values = self._file.read_runs(name, [rows.start * row], (rows.stop - rows.start) * row)
            yield _Piece(rows, _as_tensor(values).view(rows.stop - rows.start, *shape[1:]))

    def fill(self, network: nn.Module) -> None:
        state = network.state_dict()
        stored = {name: entry.shape for name, entry in self._file.entries.items()}
        if stored != {name: tuple(tensor.shape) for name, tensor in state.items()}:
            raise damaged(self._file.uri, "its tensors are not those of the network")
        for name, tensor in state.items():
            for rows, values in self._pieces(name):
                torch.atleast_1d(tensor)[rows] = values


def _as_tensor(values: Array) -> Tensor:
    tensor = torch.from_numpy(values.copy())
    return tensor.view(torch.bfloat16) if tensor.dtype == torch.uint16 else tensor
