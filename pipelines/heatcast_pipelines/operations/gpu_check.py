"""`heatcast doctor --gpu`: each built-in network on this machine's device, beside the CPU and the plan."""

from collections.abc import Iterator, Sequence

import torch

from heatcast.runtime import gpus
from heatcast.sphere.cube import CubedSphere
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import Grid
from heatcast_pipelines.operations.doctor import Check, first_line
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds, size_text
from heatcast_training.config import ModelConfig
from heatcast_training.device import compute_device
from heatcast_training.device_trial import DeviceTrial, Measured
from heatcast_training.network_size import NetworkSize, network_size
from heatcast_training.spec import NetworkLayout

# Of the relative error. On a CPU, bfloat16 gives up to 0.03.
_TOLERANCES = {"float32": 1e-3, "bfloat16": 0.2}
_VARIABLES = ("t2m", "z500", "z1000", "t850")
_PLANNED_WEIGHT_COPIES = 5  # in training: with their gradients, Adam's two moments and its update


def layout_for(name: str, grid: Grid, **model: object) -> NetworkLayout:
    config = ModelConfig.model_validate({"name": name, "inputs": _VARIABLES, "outputs": _VARIABLES, **model})
    return NetworkLayout(model=config, grid=grid, step_hours=6, static=())


def _built_in() -> list[NetworkLayout]:
    """Small enough for the CPU to follow. The SFNO has enough orders to take the FFT, as at full size."""
    return [
        layout_for("dlwp", CubedSphere(48)),
        layout_for("nvidia-dlwp", CubedSphere(32)),
        layout_for("heatnet", CubedSphere(32)),
        layout_for("noisy-unet", CubedSphere(32), noise_km=[1000]),
        layout_for(
            "sfno",
            LatLonGrid.regular(91, 180, poles=True),
            options={"scale_factor": 1, "width": 32, "blocks": 4},
        ),
    ]


def _planned(size: NetworkSize, work: str) -> ResourceNeeds:
    if work == "forecast":
        held = size.weight_bytes + size.inference_bytes
        return ResourceNeeds(work, device_bytes=size.table_bytes + held, flops=size.flops)
    held = _PLANNED_WEIGHT_COPIES * size.weight_bytes + size.training_bytes
    return ResourceNeeds(work, device_bytes=size.table_bytes + held, flops=3 * size.flops)


def _described(measured: Measured, planned: ResourceNeeds) -> str:
    peak = "not measured" if measured.peak_bytes is None else size_text(measured.peak_bytes)
    return (
        f"error {measured.error:.1e}; {1e3 * measured.seconds:.1f} ms a step "
        f"(plan {3.6e6 * planned.gpu_hours:.2f}); peak memory {peak} (plan {size_text(planned.device_bytes)})"
    )


def _network_checks(layout: NetworkLayout, device: torch.device) -> Iterator[Check]:
    trial, size = DeviceTrial(layout), network_size(layout)
    for work, measure in (("forecast", trial.forecasting), ("training", trial.training)):
        for precision, tolerance in _TOLERANCES.items():
            name = f"{layout.model.name} {work} in {precision}"
            try:
                measured = measure(device, precision)
            except RuntimeError as error:  # such as a kernel that is missing, or no memory
                yield Check(name, False, first_line(error))
                continue
            agrees = measured.error <= tolerance
            verdict = (
                ""
                if agrees
                else f". The error should be below {tolerance:g}: do not use this precision here."
            )
            yield Check(name, agrees, _described(measured, _planned(size, work)) + verdict)


def gpu_checks(layouts: Sequence[NetworkLayout] = ()) -> Iterator[Check]:
    device = compute_device()
    if device.type == "cpu":
        reason = gpus.obstacle() or f"torch {torch.__version__} finds none"
        yield Check("GPU", False, f"{reason}. The networks are tried on the CPU.")
    else:
        name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
        yield Check("GPU", True, f"{name}, with torch {torch.__version__}")
    for layout in layouts or _built_in():
        yield from _network_checks(layout, device)
