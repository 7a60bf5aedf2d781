"""Reads a checkpoint of the huge ensemble (Mahesh et al. 2024), as makani packages it."""

import hashlib
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.errors import UserError
from heatcast.runtime.downloads import local_file
from heatcast.runtime.settings import without_password
from heatcast.sphere.latlon import LatLonGrid
from heatcast_training.config import ModelConfig
from heatcast_training.published.package import (
    Package,
    our_name,
    read_json,
    read_moments,
    read_variables,
    reading,
)
from heatcast_training.published.torch_files import LazyTensor, TorchFile
from heatcast_training.spec import NetworkLayout, Published

MARK = "config.json"
WEIGHTS = "training_checkpoints/best_ckpt_mp0.tar"
_LICENCE = "HENS by Mahesh et al. (2024). Reported to be CC0; check the terms where you got it."
# Makani has other networks and inputs too. With any other value of these, our SFNO would compute something else.
_SETTINGS = {
    "nettype": "SFNO",
    "filter_type": "linear",
    "operator_type": "dhconv",
    "separable": False,
    "use_mlp": True,
    "mlp_ratio": 2,
    "normalization_layer": "instance_norm",
    "activation_function": "gelu",
    "pos_embed": "none",
    "model_grid_type": "equiangular",
    "sht_grid_type": "legendre-gauss",
    "hard_thresholding_fraction": 1,
    "normalization": "zscore",
    "history_normalization_mode": "none",
    "target": "default",
    "n_history": 0,
    "add_zenith": True,
    "add_grid": True,
    "gridtype": "sinusoidal",
    "add_orography": True,
    "add_landmask": True,
}
_MOST_FIELD_VALUES = 1 << 27  # in half of the constant fields. It allows 0.1 degrees
_RENAMED = (
    (r"^(module\.)?(model\.)?", ""),
    (r"\.fwd\.3\.", ".2."),
    (r"\.fwd\.", "."),
    (r"\.filter\.filter\.weight$", ".spectral"),
    (r"\.norm0\.", ".spectral_norm."),
    (r"\.norm1\.", ".mlp_norm."),
    (r"\.outer_skip\.", ".skip."),
    (r"^residual_transform\.", "input_skip."),
)


def _channels(folder: str, config: Mapping[str, Any]) -> tuple[list[str], list[int]]:
    """Our names for them, and their places in the package's statistics."""
    listed = [str(name) for name in config["channel_names"]]
    places = list(config.get("in_channels") or range(len(listed)))
    if list(config.get("out_channels") or places) != places:
        raise UserError(
            f"{folder} predicts other channels than it reads, so it cannot step forward by itself."
        )
    if len(listed) > len(places):
        listed = [listed[place] for place in places]
    names = [our_name(name) for name in listed]
    if unknown := [name for name in names if not variables.names_its_level(name) or names.count(name) > 1]:
        raise UserError(
            f"{folder} has channels that heatcast does not know, or has twice: {', '.join(unknown[:8])}."
        )
    if len(names) != len(places):
        raise UserError(f"{folder}/{MARK} names {len(names)} channels, but its network reads {len(places)}.")
    return names, places


def _constant_fields(folder: str, config: Mapping[str, Any], grid: LatLonGrid) -> dict[str, Array]:
    """The network's constant inputs in its order, with ascending latitudes."""
    latitude, longitude = np.radians(grid.centres())
    fields: dict[str, Array] = {}
    for k in range(1, config["grid_num_frequencies"] + 1):
        fields |= {f"sin_{k}_latitude": np.sin(k * latitude), f"sin_{k}_longitude": np.sin(k * longitude)}
    (height,), (land,) = (
        read_variables(f"{folder}/orography.nc", "Z"),
        read_variables(f"{folder}/land_mask.nc", "LSM"),
    )
    if height.shape != grid.shape or land.shape != grid.shape:
        raise UserError(f"The orography and the land mask in {folder} are not on its {grid}.")
    height = (height - height.min()) / np.ptp(height.astype(np.float64))
    fields["published_orography"] = ((height - height.mean()) / (height.std() + 1e-6))[::-1]
    is_land = land[::-1] >= 1  # the authors cut the fraction to a whole number
    return fields | {"published_other_than_land": ~is_land, "published_land": is_land}


def _by_degree(weight: torch.Tensor) -> torch.Tensor:
    """From complex (in, out, degree), or from pairs of real numbers, to (degree, in, out, real or imaginary)."""
    pairs = torch.view_as_real(weight) if weight.is_complex() else weight
    return pairs.reshape(pairs.shape[-4:]).permute(2, 0, 1, 3)


def _our_weights(theirs: Mapping[str, LazyTensor]) -> dict[str, LazyTensor]:
    ours = {}
    for name, tensor in theirs.items():
        for pattern, replacement in _RENAMED:
            name = re.sub(pattern, replacement, name, count=1)
        if name.endswith(".spectral") and len(tensor.shape) >= 3:
            width, other_width, degrees = tensor.shape[tensor.shape[0] == 1 :][:3]
            ours[name] = tensor.mapped(_by_degree, (degrees, width, other_width, 2))
        elif not name.endswith(".mlp.2.bias"):  # the norm after it removes it
            shape = tensor.shape[:2] if math.prod(tensor.shape[2:]) == 1 else tensor.shape
            ours[name] = tensor.mapped(partial(torch.reshape, shape=shape), shape)
    for layer in ("encoder.2", "decoder.2"):  # theirs have no bias
        if weight := ours.get(f"{layer}.weight"):
            ours.setdefault(
                f"{layer}.bias", LazyTensor(weight.shape[:1], partial(torch.zeros, weight.shape[0]))
            )
    return ours


def _layout(
    folder: str, config: Mapping[str, Any], names: list[str]
) -> tuple[NetworkLayout, dict[str, Array]]:
    for key, value in _SETTINGS.items():
        if config.get(key, value) != value:
            raise UserError(
                f"{folder} is another network than HENS: its {key} is {config[key]!r}, not {value!r}."
            )
    rows, columns, frequencies = config["img_shape_x"], config["img_shape_y"], config["grid_num_frequencies"]
    if not (min(rows, columns) > 2 and rows * columns * max(frequencies, 16) <= _MOST_FIELD_VALUES):
        raise UserError(
            f"{folder}/{MARK} gives a grid of {rows} x {columns} with {frequencies} frequencies, which no such network "
            "has. HENS has 721 x 1440 with 16."
        )
    grid = LatLonGrid.regular(rows, columns, poles=True)
    if "lat" in config and not grid.matches(
        LatLonGrid.at(np.array(config["lat"][::-1]), np.array(config["lon"]))
    ):
        raise UserError(f"{folder} is not on a grid that runs from 90 N to 90 S and eastward from Greenwich.")
    fields = _constant_fields(folder, config, grid)
    model = ModelConfig(
        name="sfno",
        options={
            "scale_factor": config["scale_factor"],
            "width": config["embed_dim"],
            "blocks": config["num_layers"],
        },
        inputs=tuple(names),
        outputs=tuple(names),
        input_times=1,
        output_times=1,
        forcings=("cos_zenith",),
        own_fields=tuple(fields),
    )
    step_hours = config.get("dhours", 6) * config.get("dt", 1)
    return NetworkLayout(model=model, grid=grid, step_hours=step_hours, static=()), fields


@contextmanager
def opened(folder: str) -> Iterator[Package]:
    """The small files are checked before the large one is fetched."""
    config = read_json(f"{folder}/{MARK}")
    with reading(f"{folder}/{MARK}"):
        names, places = _channels(folder, config)
        layout, fields = _layout(folder, config, names)
    moments = read_moments(folder, names, places)
    with local_file(f"{folder}/{WEIGHTS}").open("rb") as file:
        weights = _our_weights(TorchFile(file, f"{folder}/{WEIGHTS}").tensors("model_state"))
        if (first := weights.get("encoder.0.weight")) and first.shape[-1] != len(layout.input_names):
            raise UserError(
                f"The weights in {folder} read {first.shape[-1]} channels, but its {MARK} gives "
                f"{len(layout.input_names)}: {len(names)} variables, the sun and {len(fields)} constant fields."
            )
        file.seek(0)
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
        assert isinstance(layout.grid, LatLonGrid)
        published = Published(
            origin=without_password(folder), sha256=checksum, licence=_LICENCE, source_grid=layout.grid
        )
        package = Package(layout, moments, published, fields, weights)
        package.check_weights()
        yield package


def read_errors(uri: str) -> dict[str, float]:
    """Each variable's error after 48 hours, in its units. The authors scale their bred vectors by these."""
    import xarray as xr

    with reading(uri) as path, xr.open_dataset(path, decode_timedelta=False) as file:
        errors = file["value"].sel(lead_time=48)
        names = [our_name(str(channel)) for channel in errors["channel"].values.astype(str)]
        return dict(zip(names, errors.values.ravel().tolist(), strict=True))
