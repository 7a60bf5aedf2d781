"""What `--dry-run` prints: the plan, with the bytes that it reads and writes and the memory that it needs."""

import math
from collections.abc import Iterator

from heatcast.config import chosen
from heatcast.data.analysis import open_analysis
from heatcast.data.derived import ingredients
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.fields import calendar_of, layout_of
from heatcast_pipelines.planning.forecast import output_bytes
from heatcast_pipelines.planning.inference import InferencePlan
from heatcast_pipelines.planning.plan import Plan, Round
from heatcast_serving.engine.request import lead_hours_of
from heatcast_serving.engine.starts import forecast_starts
from heatcast_serving.ensemble.members import Roster
from heatcast_training.networks import activation_values, check_network
from heatcast_training.saved import SavedModel
from heatcast_training.spec import Layout

_SERVICES_BYTES = 2e9  # Ray, Prefect, MLflow and the driver
_PROCESS_BYTES = 5e8  # a worker with torch loaded


def _size(count: float) -> str:
    power = min(4, max(0, int(math.log10(max(count, 1)) // 3)))
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def _prepare(own: Round) -> str:
    data, analysis = own.experiment.data, own.analysis
    cells, times = math.prod(analysis.grid.shape), len(analysis.times)
    raw = {part for name in data.variables for part in ingredients(name, analysis.source.fields)}
    read = 4 * times * analysis.times_per_step * len(raw) * cells
    on_source = len(chosen(data.targets)) * cells if data.grid == "cube" else 0
    written = 4 * times * (len(data.variables) * math.prod(data.model_grid(analysis.grid).shape) + on_source)
    return f"prepare: reads {_size(read)}, writes {_size(written)}; memory {_size(_PROCESS_BYTES + 2e3 * cells)} a task"


def estimate(plan: Plan) -> Iterator[str]:
    yield from plan.notes
    yield f"Estimates, before compression. The services take about {_size(_SERVICES_BYTES)} of memory besides."
    yield from dict.fromkeys(map(_prepare, plan.rounds))
    experiment, analysis = plan.experiment, plan.rounds[-1].analysis
    if experiment.is_classifier:
        return
    layout, training = layout_of(experiment, analysis), experiment.training
    parameters, activations = check_network(layout), 4 * activation_values(layout)
    samples = (
        training.batch_size
        // (training.workers * training.accumulation_steps)
        * (training.loss.calls if layout.model.task == "stepper" else 1)
    )
    data_bytes = 4 * len(analysis.times) * len(layout.inputs) * math.prod(layout.grid.shape)
    memory = (
        20 * parameters / (training.workers if training.sharded else 1)
        + samples * activations
        + min(data_bytes, 1e9 * training.cache_gb)
    )
    yield (
        f"train: reads up to {_size(data_bytes)} an epoch, writes "
        f"{_size(36 * parameters * training.checkpoints)}; memory {_size(_PROCESS_BYTES + memory)} a worker"
    )
    starts = len(forecast_starts(calendar_of(experiment, analysis), layout, experiment.forecast))
    yield from _forecast(experiment, layout, training.checkpoints, starts, analysis.grid)


def estimate_inference(plan: InferencePlan) -> Iterator[str]:
    experiment, checkpoints = plan.experiment, plan.model.ensemble.checkpoints
    yield from plan.notes
    yield _prepare(Round(experiment, open_analysis(experiment.data)))
    starts = experiment.forecast.starts
    count = starts if isinstance(starts, int) else len(starts)
    yield from _forecast(
        experiment, SavedModel(checkpoints[0].uri).spec, len(checkpoints), count, plan.analysis.grid
    )


def _forecast(
    experiment: Experiment, layout: Layout, checkpoints: int, starts: int, grid: LatLonGrid
) -> Iterator[str]:
    config = experiment.forecast
    roster = Roster(checkpoints, config.vectors, config.perturbation.method)
    written = output_bytes(config, len(roster), starts, grid, layout.step_hours)
    fields = len(lead_hours_of(config, layout.step_hours)) * len(config.variables) * math.prod(grid.shape)
    held = 2 * 4 * config.bins * fields if config.output == "summary" else 0
    memory = (
        4 * check_network(layout)
        + len(roster.blocks(config.batch_size)[0]) * activation_values(layout)
        + held
    )
    yield f"forecast: writes {_size(written)}; memory {_size(_PROCESS_BYTES + memory)} an actor"
    yield f"score: reads {_size(2 * written)}"
