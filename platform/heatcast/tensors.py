"""Named arrays in the safetensors format, which holds no code."""

from collections.abc import Mapping

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from heatcast.arrays import Array
from heatcast.runtime import storage
from heatcast.runtime.stages import damaged


def save_arrays(uri: str, arrays: Mapping[str, Array]) -> None:
    storage.write_bytes(
        uri, safetensors.numpy.save({name: np.asarray(own, order="C") for name, own in arrays.items()})
    )


def load_arrays(uri: str) -> dict[str, Array]:
    try:
        return safetensors.numpy.load(storage.read_bytes(uri))
    except (FileNotFoundError, SafetensorError) as error:
        raise damaged(uri, error) from error
