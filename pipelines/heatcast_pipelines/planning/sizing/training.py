"""What a round of training needs."""

import math

from heatcast.config import chosen
from heatcast.data.climate.climatology import stored_fields
from heatcast_pipelines.planning.classifier import classifier_spec, emulator_layout
from heatcast_pipelines.planning.fields import calendar_of, layout_of, samples_in
from heatcast_pipelines.planning.plan import Round
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_training.config import TrainingConfig
from heatcast_training.feeding import feeding_bytes, mean_runs, network_calls, sample_bytes, window_hours
from heatcast_training.network_size import NetworkSize, measured, network_size

_OPTIMISER_COPIES = 5  # of the weights: themselves, their gradients, Adam's two moments and its update
_SNAPSHOT_COPIES = 4  # the weights, Adam's two moments and the best weights
_KEPT_SNAPSHOTS = 2
_ADVICE = (
    "Raise training.accumulation_steps or spatial_ranks, set training.activation_checkpointing, "
    "or shrink model.options."
)


def _samples_per_epoch(training: TrainingConfig, held: int) -> int:
    wanted = chosen(training.samples_per_epoch)
    return wanted if isinstance(wanted, int) else held


def _device_bytes(network: NetworkSize, training: TrainingConfig, runs: int, calls: int) -> float:
    """For so many runs of the network side by side, each of so many calls in a row."""
    shards = training.workers if training.sharded else 1
    weights = _OPTIMISER_COPIES * network.weight_bytes / shards + network.table_bytes
    activations = network.training_bytes + (calls - 1) * network.kept_bytes
    return weights + runs * activations / training.spatial_ranks


def training_needs(stage: str, planned: Round, checkpoints: int) -> ResourceNeeds:
    """For so many checkpoints, if none stops early."""
    experiment, analysis = planned.experiment, planned.analysis
    training, loss = experiment.training, experiment.training.loss
    layout, calendar = layout_of(experiment, analysis), calendar_of(experiment, analysis)
    network = network_size(layout, checkpointing=training.activation_checkpointing)
    calls = network_calls(layout, loss)
    members = loss.members if loss.name == "crps" else 1

    variables = {channel.variable for channel in (*layout.inputs, *layout.outputs)}
    field_bytes = 4 * math.prod(layout.grid.shape)
    at_once, shards = training.samples_at_once, training.workers if training.sharded else 1

    trained = _samples_per_epoch(training, samples_in("train", calendar, layout, loss))
    validated = min(training.validation_samples, samples_in("validation", calendar, layout, loss))
    passes = 4 if training.activation_checkpointing else 3  # the backward pass costs two forward ones
    runs = passes * trained * mean_runs(layout, loss) + validated * calls * members
    flops = network.flops * training.epochs * runs

    # Each worker reads the record once if its cache holds that, and otherwise each of its samples.
    times = int((calendar.inside("train") | calendar.inside("validation")).sum())
    record_bytes = times * len(variables) * field_bytes
    read = (
        training.epochs
        * (trained + validated)
        * len(window_hours(layout, loss))
        * len(variables)
        * field_bytes
    )
    if record_bytes <= 1e9 * training.cache_gb:
        read = min(read, training.workers * record_bytes)

    snapshot_bytes = _SNAPSHOT_COPIES * network.weight_bytes
    # A worker keeps its share of the best weights. The first also gathers them at the end.
    kept_bytes = network.weight_bytes * (1 / shards + training.sharded)
    model_bytes = network.weight_bytes + _encoding_bytes(planned)
    return ResourceNeeds(
        stage,
        "training",
        host_bytes=feeding_bytes(layout, training, times) + kept_bytes + _encoding_bytes(planned),
        device_bytes=_device_bytes(network, training, at_once * members, calls)
        + 2 * at_once * sample_bytes(layout, loss) / training.spatial_ranks,
        workers=min(checkpoints, experiment.jobs_at_once) * training.workers,
        together=training.workers,
        read_bytes=checkpoints * read,
        # The registry keeps a copy of each model.
        written_bytes=checkpoints
        * (2 * model_bytes + min(training.epochs, _KEPT_SNAPSHOTS) * snapshot_bytes),
        flops=checkpoints * flops,
        memory_advice=_ADVICE,
        disk_advice="Lower training.checkpoints.",
    )


def _encoding_bytes(planned: Round) -> int:
    """A saved model carries its constant fields, and the climate of each variable that it sees as an anomaly."""
    layout, recipe = layout_of(planned.experiment, planned.analysis), planned.experiment.data
    climate_fields = stored_fields(24 // layout.step_hours, recipe.harmonics, None)
    return (
        4 * math.prod(layout.grid.shape) * (len(layout.constants) + len(layout.with_climate) * climate_fields)
    )


def classifier_needs(stage: str, planned: Round, training: TrainingConfig) -> ResourceNeeds:
    """Each fold turns the record into spectra once, and then each of its networks trains on those."""
    experiment, analysis = planned.experiment, planned.analysis
    settings = experiment.classifier
    spec = classifier_spec(experiment, analysis)
    channels, size = 2 * len(settings.variables), settings.spectrum_size
    network = measured(lambda: spec.network().eval(), (1, channels, size, size))
    field_bytes = 4 * math.prod(analysis.grid.shape)
    variables, networks = len(settings.variables), len(spec.slots())

    days = len(analysis.times) * min(12, len(experiment.event.months) + 1) / 12
    spectra_bytes = 4 * days * channels * size**2
    climate_bytes = variables * field_bytes * stored_fields(1, experiment.data.harmonics, None)
    samples = training.epochs * _samples_per_epoch(training, round(days))
    device_bytes = _device_bytes(network, training, min(training.batch_size, samples), 1)
    flops = 3 * network.flops * samples * networks
    if emulator := settings.emulator:
        layout, loss = emulator_layout(experiment, analysis), emulator.training.loss
        stepper, season_days = network_size(layout), 31 * len(experiment.event.months)
        spectra_bytes += 4 * emulator.seasons * season_days * channels * size**2
        runs = emulator.training.batch_size * loss.members
        device_bytes = max(device_bytes, _device_bytes(stepper, emulator.training, runs, loss.calls))
        trained = emulator.training.epochs * _samples_per_epoch(emulator.training, len(analysis.times))
        run_days: float = emulator.seasons * (emulator.spin_up_days + season_days)
        run_days += emulator.members * experiment.event.duration_days * days / len(spec.folds)
        calls = 3 * trained * mean_runs(layout, loss) + run_days / layout.model.output_times
        flops += len(spec.folds) * calls * stepper.flops
    return ResourceNeeds(
        stage,
        "training",
        host_bytes=3 * spectra_bytes + 4 * climate_bytes,
        device_bytes=device_bytes,
        workers=networks,
        read_bytes=len(spec.folds) * 3 * len(analysis.times) * variables * field_bytes,
        written_bytes=len(spec.folds) * (spectra_bytes + 3 * climate_bytes)
        + 2 * networks * network.weight_bytes,
        flops=flops,
        memory_advice="Lower training.batch_size or classifier.spectrum_size.",
        disk_advice="Lower classifier.trials.",
    )
