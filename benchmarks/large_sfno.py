"""Imports a checkpoint of the published size with random weights, takes one step with it, and measures the memory.

python benchmarks/large_sfno.py [--width 620] [--rows 721] [--bfloat16]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import arco_like
import numpy as np
import psutil
import torch

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import hens_like

HEATCAST = str(Path(sys.executable).with_name("heatcast"))
START = np.datetime64(arco_like.FIRST_DAY, "ns")


def peak_bytes() -> int:
    """Of this process, on Linux."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def write_inputs(folder: Path, width: int, rows: int) -> None:
    hens_like.write_package(folder / "package", (rows, 2 * rows - 2), hens_like.ALL_CHANNELS, width, blocks=8)
    arco_like.write(folder / "source.zarr", (*arco_like.SURFACE, *arco_like.ON_LEVELS), 2, rows)


def import_it(folder: Path) -> None:
    from heatcast_pipelines.running.importing import import_model

    began = time.monotonic()
    import_model([str(folder / "package")], "large")
    print(f"Import: {time.monotonic() - began:.0f} s and {peak_bytes() / 1e9:.2f} GB", flush=True)


def planned_bytes(folder: Path) -> float:
    command = [HEATCAST, "forecast", "hens", "--model=large", f"--source={folder / 'source.zarr'}"]
    command += [f"--start={arco_like.FIRST_DAY}", f"--out={folder / 'out'}", "--dry-run", "--json"]
    command += ["--set=forecast={days: 1, output: members, perturbation: {method: none}}"]
    stages = {row["stage"]: row for row in json.loads(subprocess.check_output(command))["stages"]}
    return stages["forecast"]["host_memory_bytes"] + stages["forecast"]["device_memory_bytes"]


def step(with_bfloat16: bool) -> int:
    """From a random state. Returns the peak memory."""
    from heatcast_pipelines.running.registry import registered_ensemble
    from heatcast_serving.forecasters.loaded_model import LoadedModel

    uri = registered_ensemble("large").ensemble.checkpoints[0].uri
    idle_bytes, model = psutil.Process().memory_info().rss, LoadedModel(uri)
    held = sum(tensor.nbytes for tensor in (*model.predictor.parameters(), *model.predictor.buffers()))
    print(f"{len(model.spec.input_names)} inputs. Weights and tables: {held / 1e9:.2f} GB")
    print(f"Loading peaks at {(peak_bytes() - idle_bytes) / held:.2f} times that", flush=True)

    state, began = torch.randn(1, 1, len(model.spec.inputs), *model.spec.grid.shape), time.monotonic()
    predicted = model.call(state, START[None])
    peak = peak_bytes()
    assert predicted.isfinite().all()
    print(f"A step in float32: {time.monotonic() - began:.0f} s", flush=True)
    if with_bfloat16:
        model.precision = "bfloat16"
        error = (model.call(state, START[None]) - predicted).std() / (predicted - state).std()
        print(f"The error of bfloat16 is {error:.2%} of the step's change")
    return peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=620)
    parser.add_argument("--rows", type=int, default=721)
    parser.add_argument("--bfloat16", action="store_true", help="also find its error; slow on most CPUs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["HEATCAST_HOME"] = f"{scratch}/home"
        in_new_process(write_inputs, Path(scratch), options.width, options.rows)
        in_new_process(import_it, Path(scratch))
        planned = planned_bytes(Path(scratch))
        print(f"Planned for the worker: {planned / 1e9:.2f} GB", flush=True)
        measured = in_new_process(step, options.bfloat16)
        print(f"Measured: {measured / 1e9:.2f} GB. The plan is {planned / measured:.2f} times that.")
