"""The maps of a published model's cubed sphere, whose faces may lie otherwise than ours.

A grid names its maps by their checksum. They are kept under it in the storage, where every worker finds them.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import safetensors.numpy
from scipy import sparse

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.sphere.latlon import LatLonGrid
from heatcast.tensors import load_arrays

_MATRICES = ("to_cube", "from_cube")


@dataclass(frozen=True)
class CubeMaps:
    """The matrices are (target cell, source cell), and latitudes ascend."""

    latitude: Array  # of each cell, as (face, y, x)
    longitude: Array
    source_grid: LatLonGrid
    to_cube: sparse.csr_array
    from_cube: sparse.csr_array

    def store(self) -> str:
        """Put them into the storage, and return their checksum."""
        arrays = {"latitude": self.latitude, "longitude": self.longitude}
        arrays["source_latitude"] = np.array(self.source_grid.latitude)
        arrays["source_longitude"] = np.array(self.source_grid.longitude)
        for name in _MATRICES:
            matrix = getattr(self, name)
            arrays |= {f"{name}.{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")}
        content = safetensors.numpy.save(
            {name: np.ascontiguousarray(values) for name, values in arrays.items()}
        )
        checksum = hashlib.sha256(content).hexdigest()[:16]
        storage.write_bytes(stored_uri(checksum), content)
        return checksum


def stored_uri(checksum: str) -> str:
    return f"{Settings().storage_root}/maps/{checksum}.safetensors"


def install(checksum: str, uri: str) -> None:
    """Take them from a saved model, if this storage does not have them yet."""
    if not storage.exists(stored_uri(checksum)):
        storage.write_bytes(stored_uri(checksum), storage.read_bytes(uri))


@lru_cache(maxsize=2)
def load(checksum: str) -> CubeMaps:
    if not storage.exists(stored_uri(checksum)):
        raise UserError(f"No imported model has the maps {checksum}. Leave data.cube_maps unset.")
    arrays = load_arrays(stored_uri(checksum))
    source_grid = LatLonGrid.at(arrays["source_latitude"], arrays["source_longitude"])
    shape = arrays["latitude"].size, math.prod(source_grid.shape)
    to_cube, from_cube = (
        sparse.csr_array(
            tuple(arrays[f"{name}.{part}"] for part in ("data", "indices", "indptr")), matrix_shape
        )
        for name, matrix_shape in zip(_MATRICES, (shape, shape[::-1]), strict=True)
    )
    return CubeMaps(arrays["latitude"], arrays["longitude"], source_grid, to_cube, from_cube)
