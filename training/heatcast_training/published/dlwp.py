"""Reads NVIDIA's DLWP, which has seven variables and its own maps to and from the cubed sphere."""

import hashlib
import io
import json
import re
import tarfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from heatcast.errors import UserError
from heatcast.runtime.settings import without_password
from heatcast.sphere.cube import CubedSphere
from heatcast.sphere.cube_maps import CubeMaps
from heatcast.sphere.latlon import LatLonGrid
from heatcast_training.config import ModelConfig
from heatcast_training.published.package import Package, read_moments, read_variables, reading
from heatcast_training.published.torch_files import LazyTensor, TorchFile
from heatcast_training.spec import NetworkLayout, Published

MARK = "dlwp.mdlus"
_LICENCE = (
    "DLWP by NVIDIA, after Weyn et al. (2021). The licence of the weights is not known; check it on NGC."
)
_VARIABLES = ("t850", "z1000", "z700", "z500", "z300", "tcwv", "t2m")
_SOURCE_GRID, _FACE_SIZE = LatLonGrid.regular(721, 1440, poles=True), 64
_OROGRAPHY_MEAN, _OROGRAPHY_STD = 3724.0, 8349.0
_MOST_MEMBER_BYTES = 1 << 30
_SETTINGS = {"activation_fn": "leaky_relu", "clamp_activation": [None, 10.0]}
# Theirs has the sun after each time's variables. Ours has all variables first.
_INPUT_ORDER = [*range(7), *range(8, 15), 7, 15, 16, 17]
_LAYER = re.compile(
    r"(?P<faces>equatorial|polar)_(?P<part>[a-z_]+)(?:\.(?P<number>[0-9]+))?\.(?P<kind>weight|bias)"
)


def _member(path: Path, name: str) -> bytes:
    """An .mdlus file is a tar or a zip. A tar is tried first, since the zip inside one can pass for the whole."""
    if tarfile.is_tarfile(path):
        with tarfile.open(path) as tar:
            member = next((entry for entry in tar if Path(entry.name).name == name and entry.isfile()), None)
            if not (file := member and tar.extractfile(member)):
                raise KeyError(name)
            return file.read(_MOST_MEMBER_BYTES)
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        return file.read(_MOST_MEMBER_BYTES)


def _our_name(theirs: str) -> str:
    if not (layer := _LAYER.fullmatch(theirs)):
        return theirs
    level, place = divmod(int(layer["number"] or 0), 2)
    half = ("first", "second")[place]
    blocks = {
        "downsample": f"encoder.{level}.{half}",
        "mid_layers": f"bottom.{half}",
        "upsample": f"decoder.{level}.{half}",
        "last": "output",
    }
    return f"{blocks.get(layer['part'], layer['part'])}.{layer['faces']}.{layer['kind']}"


def _our_weights(uri: str, theirs: Mapping[str, LazyTensor]) -> dict[str, LazyTensor]:
    ours = {_our_name(name): tensor for name, tensor in theirs.items()}
    first, last = ours["encoder.0.first.polar.weight"], ours["output.polar.weight"]
    if (first.shape[1], last.shape[0]) != (len(_INPUT_ORDER), 2 * len(_VARIABLES)):
        raise UserError(
            f"{uri} reads {first.shape[1]} channels and predicts {last.shape[0]}. "
            f"NVIDIA's DLWP reads {len(_INPUT_ORDER)} and predicts {2 * len(_VARIABLES)}."
        )
    for name in (f"encoder.0.first.{faces}.weight" for faces in ("equatorial", "polar")):
        ours[name] = ours[name].mapped(lambda weight: weight[:, _INPUT_ORDER], ours[name].shape)
    return ours


def _widths(weights: Mapping[str, LazyTensor]) -> list[int]:
    levels = sum(bool(re.fullmatch(r"encoder\.[0-9]+\.first\.polar\.bias", name)) for name in weights)
    blocks = [*(f"encoder.{level}" for level in range(levels)), "bottom"]
    return [weights[f"{block}.first.polar.bias"].shape[0] for block in blocks]


def _matrix(uri: str, *, to_cube: bool) -> sparse.csr_array:
    """The file counts cells from 1, and its latitudes descend."""
    rows, columns, weights = read_variables(uri, "row", "col", "S")
    ascending = np.arange(np.prod(_SOURCE_GRID.shape)).reshape(_SOURCE_GRID.shape)[::-1].ravel()
    shape = 6 * _FACE_SIZE**2, len(ascending)
    with reading(uri):
        if to_cube:
            return sparse.csr_array((weights, (rows - 1, ascending[columns - 1])), shape)
        return sparse.csr_array((weights, (ascending[rows - 1], columns - 1)), shape[::-1])


def _on_cube(uri: str, *names: str) -> list[Any]:
    fields = read_variables(uri, *names)
    if any(field.shape != CubedSphere(_FACE_SIZE).shape for field in fields):
        raise UserError(f"{uri} is not on six faces of {_FACE_SIZE} x {_FACE_SIZE} cells.")
    return [field.astype(np.float64) for field in fields]


def _cube(folder: str) -> CubedSphere:
    latitude, longitude = _on_cube(f"{folder}/latlon_grid_field_rs_cs.nc", "latgrid", "longrid")
    to_cube = _matrix(f"{folder}/map_LL721x1440_CS64.nc", to_cube=True)
    from_cube = _matrix(f"{folder}/map_CS64_LL721x1440.nc", to_cube=False)
    return CubedSphere(
        _FACE_SIZE, CubeMaps(latitude, longitude % 360, _SOURCE_GRID, to_cube, from_cube).store()
    )


@contextmanager
def opened(folder: str) -> Iterator[Package]:
    uri = f"{folder}/{MARK}"
    with reading(uri) as path:
        try:
            arguments, content = json.loads(_member(path, "args.json"))["__args__"], _member(path, "model.pt")
        except (tarfile.TarError, zipfile.BadZipFile) as error:
            raise EOFError(error) from error
        weights = _our_weights(uri, TorchFile(io.BytesIO(content), uri).tensors())
        widths, checksum = _widths(weights), hashlib.sha256(path.read_bytes()).hexdigest()
    for key, value in _SETTINGS.items():
        if arguments.get(key, value) != value:
            raise UserError(f"{uri} is another network than NVIDIA's DLWP: its {key} is {arguments[key]!r}.")
    (land,) = _on_cube(f"{folder}/land_sea_mask_rs_cs.nc", "lsm")
    (height,) = _on_cube(f"{folder}/geopotential_rs_cs.nc", "z")
    fields = {"published_land": land, "published_orography": (height - _OROGRAPHY_MEAN) / _OROGRAPHY_STD}
    model = ModelConfig(
        name="nvidia-dlwp",
        options={"widths": widths},
        inputs=_VARIABLES,
        outputs=_VARIABLES,
        forcings=("daylight",),
        own_fields=tuple(fields),
    )
    moments = read_moments(folder, _VARIABLES)
    layout = NetworkLayout(model=model, grid=_cube(folder), step_hours=6, static=())
    published = Published(
        origin=without_password(folder), sha256=checksum, licence=_LICENCE, source_grid=_SOURCE_GRID
    )
    package = Package(layout, moments, published, fields, weights)
    package.check_weights()
    yield package
