"""Remaps fields on the device, with the matrices of `heatcast.sphere.remap`."""

from functools import lru_cache

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from heatcast.sphere.remap import Grid, remapper, sharp_remapper
from heatcast_training.device import to_device


class _SparseMatrix:
    """As dense tensors, whose weighted sums are quick on every device and the same from run to run."""

    def __init__(self, matrix: sparse.csr_array, device: torch.device) -> None:
        self._columns = to_device(matrix.indices.astype(np.int32), device)
        self._row_starts = to_device(matrix.indptr[:-1].astype(np.int32), device)
        self._weights = to_device(matrix.data.astype(np.float32), device)

    def __matmul__(self, dense: Tensor) -> Tensor:
        return embedding_bag(
            self._columns, dense, self._row_starts, mode="sum", per_sample_weights=self._weights
        )


class DeviceRemap:
    """Call it on (field, *source.shape) to get (field, *target.shape). `sharp` is as for `sharp_remapper`."""

    def __init__(self, source: Grid, target: Grid, device: torch.device, *, sharp: bool) -> None:
        remap = (sharp_remapper if sharp else remapper)(source, target)
        matrices = [matrix for matrix in (remap.sharpening, remap.matrix) if matrix is not None]
        self._shape = target.shape
        self._matrices = [_SparseMatrix(matrix, device) for matrix in matrices]

    @property
    def is_identity(self) -> bool:
        return not self._matrices

    def __call__(self, fields: Tensor) -> Tensor:
        if self.is_identity:
            return fields
        by_cell = fields.flatten(1).T.contiguous()
        for matrix in self._matrices:
            by_cell = matrix @ by_cell
        return by_cell.T.contiguous().view(len(fields), *self._shape)


device_remap = lru_cache(maxsize=4)(DeviceRemap)
