"""Plans a round of training for a model that predicts fields, and the forecast that follows it."""

import math

import numpy as np

from heatcast.config import chosen
from heatcast.data.prepared.samples import window_index
from heatcast.data.prepared.splits import describe
from heatcast.data.preparing.analysis import Analysis
from heatcast.errors import UserError
from heatcast.sphere.cube import CubedSphere
from heatcast.sphere.latlon import EARTH_RADIUS_KM, LatLonGrid
from heatcast.times import year_fraction
from heatcast_pipelines.experiments.loading import merged
from heatcast_pipelines.experiments.messages import validated
from heatcast_pipelines.experiments.schema import Experiment, OnDailyData
from heatcast_pipelines.planning import data as planned_data
from heatcast_pipelines.planning.channels import fitted_channels, with_outputs
from heatcast_pipelines.planning.data import ordered_union
from heatcast_pipelines.planning.periods import with_periods
from heatcast_serving.engine.starts import Calendar
from heatcast_training import transfer
from heatcast_training.config import LossConfig, ModelConfig
from heatcast_training.networks import ALSO_ON_A_REGION, NEEDED_GRID, check_network, check_splittable
from heatcast_training.spec import NetworkLayout
from heatcast_training.tasks.fields import window_hours

_MOST_INPUT_TIMES = 4
_MOST_SOURCE_CELLS = 12_000  # 2.5 degrees. A laptop trains on no more
_FEWEST_STEPS_A_PASS = 100
_SPANS_IN_A_RECORD = 5  # at least, of each that a network remembers
_USUAL_LEVELS = 3  # of a U-Net
_TRAINING_SHARE = 0.4  # of a record short enough for this to matter


def layout_of(experiment: Experiment, analysis: Analysis) -> NetworkLayout:
    data = experiment.data
    return NetworkLayout(
        model=experiment.model,
        grid=data.model_grid(analysis.grid),
        step_hours=chosen(data.step_hours),
        static=data.static,
    )


def calendar_of(experiment: Experiment, analysis: Analysis) -> Calendar:
    return planned_data.calendar_for(analysis, chosen(experiment.data.splits))


def _fitted_to_daily_data(
    experiment: Experiment, step_hours: int, parent: NetworkLayout | None
) -> Experiment:
    """With the section `on_daily_data`. A parent that was built without it goes on without it."""
    changes = experiment.on_daily_data
    experiment = experiment.model_copy(update={"on_daily_data": OnDailyData()})
    is_built_without = parent and parent.model.output_times != changes.model.get(
        "output_times", parent.model.output_times
    )
    if step_hours < 24 or is_built_without:
        return experiment
    given = experiment.model_dump(include={"model", "training"}, exclude_unset=True)
    changed = validated(Experiment, merged(given, changes.model_dump()), "In on_daily_data: ")
    return experiment.model_copy(update={"model": changed.model, "training": changed.training})


def _fitted_to_step(experiment: Experiment, step_hours: int) -> Experiment:
    """Unless told otherwise, a daily stepper predicts one day a call, and its loss covers three calls."""
    model, loss = experiment.model, experiment.training.loss
    if model.call_hours:
        steps = math.ceil(model.call_hours / step_hours)
        times = {"input_times": min(max(steps, 2), _MOST_INPUT_TIMES), "output_times": steps}
        if model.task != "stepper":
            times = {}
        unset = {key: value for key, value in times.items() if key not in model.model_fields_set}
        return experiment.with_("model", call_hours=None, **unset)
    if step_hours < 24 or model.task != "stepper" or "output_times" in model.model_fields_set:
        return experiment
    loss = loss if "calls" in loss.model_fields_set else loss.model_copy(update={"calls": 3})
    return experiment.with_("model", output_times=1).with_("training", loss=loss)


def _with_noise_if_learnt(experiment: Experiment) -> Experiment:
    """Only the CRPS teaches a network to use its noise. With another loss, it is made without any."""
    return experiment if experiment.training.loss.name == "crps" else experiment.with_("model", noise_km=())


def fitted_to_domain(experiment: Experiment, analysis: Analysis, parent: NetworkLayout | None) -> Experiment:
    """A region, or any record with gaps, is learnt on its own cells."""
    model, grid = experiment.model, analysis.grid
    experiment = experiment.with_("model", noise_cells=())
    if grid.is_global and not experiment.data.has_gaps:
        return experiment
    name = (parent.model if parent else model).name
    needed_grid = None if name in ALSO_ON_A_REGION and not grid.is_global else NEEDED_GRID.get(name)
    if needed_grid:
        planned_data.require_global(analysis, name)
    if not grid.is_global and "grid" not in experiment.data.model_fields_set:
        experiment = experiment.with_("data", grid="auto")
    if needed_grid == "cube" or experiment.data.grid not in ("auto", "source"):
        raise UserError(
            "A region, or a record with gaps, is learnt on the source's own grid. Set data.grid to auto, "
            "with a network that does not need the cubed sphere."
        )
    if model.noise_km and model.noise_cells and not grid.is_global:
        cell_km = EARTH_RADIUS_KM * np.sqrt(grid.areas().mean())
        experiment = experiment.with_(
            "model",
            noise_km=tuple(float(np.clip(round(cells * cell_km), 10, 10_000)) for cells in model.noise_cells),
        )
    return experiment.with_("data", grid="source", has_gaps=True)


def _grid(
    experiment: Experiment, model: ModelConfig, analysis: Analysis, parent: NetworkLayout | None
) -> str:
    data = experiment.data
    if data.grid != "auto":
        return data.grid
    if parent and isinstance(parent.grid, LatLonGrid):
        return (
            "source"
            if parent.grid.matches(analysis.grid) or not _is_regular_model_grid(parent.grid)
            else "latlon"
        )
    if parent or model.name != "noisy-unet":
        return "cube" if parent else NEEDED_GRID.get(model.name, "cube")
    is_small = math.prod(analysis.grid.shape) <= _MOST_SOURCE_CELLS
    return "source" if is_small and data.face_size == "auto" else "latlon"


def _is_regular_model_grid(grid: LatLonGrid) -> bool:
    rows = grid.shape[0]
    return rows % 2 == 0 and grid.matches(LatLonGrid.regular(rows, 2 * rows))


def _face_size(
    experiment: Experiment, model: ModelConfig, analysis: Analysis, parent: NetworkLayout | None
) -> int:
    if experiment.data.face_size != "auto":
        return experiment.data.face_size
    if parent and isinstance(parent.grid, CubedSphere):
        return parent.grid.face_size
    if experiment.data.grid == "latlon":
        rows = (
            parent.grid.shape[0]
            if parent
            else min(analysis.grid.shape[0], math.isqrt(_MOST_SOURCE_CELLS // 2))
        )
        return rows // 2 if parent else max(4, rows // 8 * 4)
    training = experiment.training
    most_samples = training.max_passes * _TRAINING_SHARE * len(analysis.times)
    levels = len(model.options.get("widths") or ()) or _USUAL_LEVELS
    return planned_data.face_size_for(analysis, levels, training.budget_cells / most_samples)


def _with_learnable_memory(experiment: Experiment, analysis: Analysis) -> Experiment:
    """Without the spans that the record is too short to teach."""
    held_days = len(analysis.times) * analysis.step_hours / 24
    spans = tuple(days for days in experiment.model.memory_days if _SPANS_IN_A_RECORD * days <= held_days)
    return experiment.with_("model", memory_days=spans)


def _with_splits(experiment: Experiment, analysis: Analysis, layout: NetworkLayout) -> Experiment:
    """Automatic periods are each long enough for a training sample and for a forecast."""
    window = window_hours(layout, experiment.training.loss)
    span_hours = max(window[-1], 24 * experiment.forecast.days) - window[0]
    data = with_periods(experiment.data, analysis.times, math.ceil(span_hours / 24) + 1)
    return experiment.model_copy(update={"data": data})


def samples_in(split: str, calendar: Calendar, layout: NetworkLayout, loss: LossConfig) -> int:
    """How many samples a period holds. One that holds none is refused."""
    window = window_hours(layout, loss)
    count = len(window_index(calendar.times, calendar.inside(split), layout.step_hours, window))
    if not count:
        raise UserError(
            f"The {split} period ({describe(calendar.splits.periods(split))}) is too short or too broken: one sample "
            f"needs {(window[-1] - window[0]) / 24:g} unbroken days. Lengthen it in data.splits."
        )
    return count


def _with_batch_size(experiment: Experiment, cells: int, held_samples: int) -> Experiment:
    """A small grid doubles its batch up to `batch_cells`, while a pass over the record still takes many steps."""
    size, most_cells = experiment.training.batch_size, experiment.training.batch_cells or 0
    while 2 * size * cells <= most_cells and held_samples >= 2 * size * _FEWEST_STEPS_A_PASS:
        size *= 2
    return experiment.with_("training", batch_size=size, batch_cells=None)


def _with_epoch_size(experiment: Experiment, layout: NetworkLayout, held_samples: int) -> Experiment:
    experiment = _with_batch_size(experiment, math.prod(layout.grid.shape), held_samples)
    training = experiment.training
    if training.samples_per_epoch != "auto":
        return experiment
    affordable = training.budget_cells / math.prod(layout.grid.shape)
    total = min(affordable, training.max_passes * held_samples)
    return experiment.with_(
        "training", samples_per_epoch=max(training.batch_size, round(total / training.epochs))
    )


def _with_training(
    experiment: Experiment, calendar: Calendar, layout: NetworkLayout, parameters: int
) -> tuple[Experiment, str]:
    """With the size of an epoch, and the words that describe the training."""
    samples_in("validation", calendar, layout, experiment.training.loss)
    held_samples = samples_in("train", calendar, layout, experiment.training.loss)
    experiment = _with_epoch_size(experiment, layout, held_samples)
    training = experiment.training
    per_epoch = held_samples if training.samples_per_epoch == "all" else training.samples_per_epoch
    return experiment, (
        f"{parameters:,} parameters; checkpoints: {training.checkpoints}, "
        f"each up to {training.epochs} epochs of {per_epoch} samples ({training.loss.name} loss)"
    )


def _period_notes(calendar: Calendar, *, trains: bool) -> list[str]:
    splits = ("train" if trains else "climatology", "validation", "test")
    return [f"{split.capitalize()}: {describe(calendar.splits.periods(split))}" for split in splits]


def _knows_test_seasons(calendar: Calendar) -> bool:
    month = (year_fraction(calendar.times) * 12).astype(int)
    return bool(np.isin(month[calendar.inside("test")], month[calendar.inside("climatology")]).all())


def plan_round(
    experiment: Experiment, analysis: Analysis, parent: NetworkLayout | None, notes: list[str]
) -> Experiment:
    """Returns the experiment with every automatic setting chosen, or refuses it."""
    experiment = _fitted_to_daily_data(experiment, analysis.step_hours, parent)
    experiment = _with_noise_if_learnt(_fitted_to_step(experiment, analysis.step_hours))
    experiment = fitted_to_domain(experiment, analysis, parent)
    noise_km = experiment.model.noise_km
    variables = planned_data.present_variables(experiment.data, analysis, notes)
    model = fitted_channels(experiment.model, variables, experiment.data.variables, parent)
    if parent and not analysis.grid.is_global and len(noise_km) == len(model.noise_km):
        model = model.model_copy(update={"noise_km": noise_km}) if parent.grid != analysis.grid else model
    experiment = experiment.with_("data", grid=_grid(experiment, model, analysis, parent))
    face_size = _face_size(experiment, model, analysis, parent)
    if parent and isinstance(parent.grid, CubedSphere):
        experiment = experiment.with_("data", cube_maps=parent.grid.maps)
    if model.own_fields and not parent:
        raise UserError(
            "model.own_fields come with an imported model. Name it as the parent, and leave them unset."
        )
    static = planned_data.present_static(experiment.data, analysis)
    experiment = experiment.model_copy(update={"model": model})
    experiment = experiment.with_("data", variables=variables, static=static, face_size=face_size)

    if not parent:
        experiment = _with_learnable_memory(experiment, analysis)

    layout = layout_of(experiment, analysis)
    if parent:
        transfer.check_parent(parent, layout)
    parameters = check_network(layout, experiment.training.freeze) if experiment.trains else 0
    if experiment.trains:
        check_splittable(layout, experiment.training.spatial_ranks)

    experiment = _with_splits(experiment, analysis, layout)
    calendar = calendar_of(experiment, analysis)
    planned_data.check_splits(calendar.splits, analysis)
    described = f"{experiment.pretrained}, as it was trained"
    if experiment.trains:
        experiment, described = _with_training(experiment, calendar, layout, parameters)
    notes += [
        f"Variables: {', '.join(variables)}; static fields: {', '.join(static) or 'none'}; "
        f"time step: {analysis.step_hours} hours",
        *_period_notes(calendar, trains=experiment.trains),
        f"Model: {model.name} on a {layout.grid}, {described}",
    ]
    if not _knows_test_seasons(calendar):
        notes.append(
            "The test period holds seasons that the climatology does not. There, the nearest season's climate is used."
        )
    outputs = ordered_union([channel.variable for channel in layout.outputs])
    return _with_derived(with_outputs(experiment, outputs), analysis, outputs)


def _with_derived(experiment: Experiment, analysis: Analysis, outputs: tuple[str, ...]) -> Experiment:
    """What a daily model's members derive, the truth derives too, even where the source has it ready."""
    targets = chosen(experiment.data.targets) if analysis.is_daily else ()
    held = [name for name in targets if name not in outputs and name in analysis.source.fields]
    return experiment.with_("data", derived=ordered_union(experiment.data.derived, held))
