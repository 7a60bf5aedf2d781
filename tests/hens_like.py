"""Writes a package with random weights in the form that the huge ensemble is published in, at any size."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import xarray as xr

from heatcast_training.published import hens

WEIGHTS = "training_checkpoints/best_ckpt_mp0.tar"
CHANNELS = {"t2m": (285, 12), "2d": (278, 12), "z500": (55_000, 1500)}  # with mean and deviation
FREQUENCIES = 16
LEVELS = (50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000)
SURFACE = ("u10m", "v10m", "u100m", "v100m", "t2m", "sp", "msl", "tcwv", "2d")
ALL_CHANNELS = dict.fromkeys([*SURFACE, *(f"{name}{level}" for name in "uvztq" for level in LEVELS)], (0, 1))


def random_weights(outputs, inputs, width, blocks, degrees, seed):
    """Near to persistence, so that its forecasts stay within the climate."""
    torch.manual_seed(seed)

    def mixing(rows, columns, size=1.0):
        return size * torch.randn(rows, columns, 1, 1) / columns**0.5

    state = {
        "encoder.fwd.0.weight": mixing(width, inputs),
        "encoder.fwd.0.bias": torch.zeros(width),
        "encoder.fwd.2.weight": mixing(width, width),
        "decoder.fwd.0.weight": mixing(width, width),
        "decoder.fwd.0.bias": torch.zeros(width),
        "decoder.fwd.2.weight": mixing(outputs, width, 0.02),
        "residual_transform.weight": torch.eye(outputs, inputs)[..., None, None],
    }
    for block in range(blocks):
        layers = {
            "filter.filter.weight": torch.randn(width, width, degrees, dtype=torch.complex64).div_(
                width**0.5
            ),
            "mlp.fwd.0.weight": mixing(2 * width, width),
            "mlp.fwd.0.bias": torch.zeros(2 * width),
            "mlp.fwd.3.weight": mixing(width, 2 * width),
            "mlp.fwd.3.bias": torch.zeros(width),
            "outer_skip.weight": mixing(width, width),
        }
        for norm in ("norm0", "norm1"):
            layers |= {f"{norm}.weight": torch.ones(width), f"{norm}.bias": torch.zeros(width)}
        state |= {f"blocks.{block}.{name}": tensor for name, tensor in layers.items()}
    return {f"model.{name}": tensor for name, tensor in state.items()}


def write_package(folder, shape=(13, 24), channels=CHANNELS, width=8, blocks=2, seed=0):
    folder, (rows, columns) = Path(folder), shape
    (folder / WEIGHTS).parent.mkdir(parents=True)
    config = {
        "nettype": "SFNO",
        "channel_names": list(channels),
        "img_shape_x": rows,
        "img_shape_y": columns,
        "scale_factor": 2,
        "embed_dim": width,
        "num_layers": blocks,
        "grid_num_frequencies": FREQUENCIES,
    }
    (folder / "config.json").write_text(json.dumps(config))
    for name, values in zip(("means", "stds"), np.transpose(list(channels.values())), strict=True):
        np.save(folder / f"global_{name}.npy", values.reshape(1, -1, 1, 1).astype("float32"))
    height = np.random.default_rng(0).random((1, *shape), dtype="float32")
    xr.Dataset({"Z": (("time", "y", "x"), 3000 * height)}).to_netcdf(folder / "orography.nc")
    xr.Dataset({"LSM": (("time", "y", "x"), height.round())}).to_netcdf(folder / "land_mask.nc")
    state = random_weights(len(channels), len(channels) + 2 * FREQUENCIES + 4, width, blocks, rows // 2, seed)
    torch.save({"model_state": state}, folder / WEIGHTS, _use_new_zipfile_serialization=False)
    return folder


def write_amplitudes(path, errors):
    values = np.outer([0.5, 1], list(errors.values()))
    coords = {"lead_time": [24, 48], "channel": list(errors)}
    xr.Dataset({"value": (("lead_time", "channel"), values)}, coords).to_netcdf(path)
    return path


def describe_large(folder):
    """The URI of an imported model that claims the published size, and holds no weights."""
    package = write_package(folder / "package", (721, 1440), ALL_CHANNELS, width=2, blocks=1)
    with hens.opened(str(package)) as small:
        model = small.layout.model.model_copy(update={"options": {"preset": "large"}})
        large = replace(small, layout=small.layout.model_copy(update={"model": model}), weights={})
        large.save(f"{folder}/model", "large")
    return f"{folder}/model"
