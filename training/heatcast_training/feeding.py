"""What a training sample is made of, and how much main memory a worker needs to keep its device fed."""

import math

from heatcast.data.prepared.samples import CHUNKS_AT_ONCE
from heatcast.data.prepared.shards import chunk_shape
from heatcast_training.config import LossConfig, TrainingConfig
from heatcast_training.spec import NetworkLayout

BATCHES_AHEAD = 2  # that are loaded in the background


def network_calls(layout: NetworkLayout, loss: LossConfig) -> int:
    return loss.calls if layout.model.task == "stepper" else 1


def mean_runs(layout: NetworkLayout, loss: LossConfig) -> float:
    """How often the network runs for one training sample, on average over the phases."""
    calls, members = network_calls(layout, loss), loss.members if loss.name == "crps" else 1
    early = sum(
        phase.share * min(phase.calls, calls) * (1 if phase.single else members) for phase in loss.phases
    )
    return early + (1 - sum(phase.share for phase in loss.phases)) * calls * members


def window_hours(layout: NetworkLayout, loss: LossConfig) -> list[int]:
    """The times of one sample, from its anchor: the inputs, then the targets."""
    steps = network_calls(layout, loss) * layout.model.output_times
    return [*layout.input_hours, *(layout.step_hours * step for step in range(1, steps + 1))]


def _field_bytes(layout: NetworkLayout) -> int:
    return 4 * math.prod(layout.grid.shape)


def _chunk_bytes(layout: NetworkLayout, chunk_steps: int) -> int:
    """Of the encoded channels. Outputs that differ from the inputs are cached apart from them."""
    channels = len(layout.inputs) + (0 if layout.inputs == layout.outputs else len(layout.outputs))
    return chunk_steps * channels * _field_bytes(layout)


def cached_chunks(layout: NetworkLayout, chunk_steps: int, cache_gb: float) -> int:
    return max(1, int(cache_gb * 1e9 // _chunk_bytes(layout, chunk_steps)))


def sample_bytes(layout: NetworkLayout, loss: LossConfig) -> int:
    model, calls = layout.model, network_calls(layout, loss)
    state = len(layout.state_names) * len(layout.inputs)
    target = calls * model.output_times * len(layout.outputs)
    forcings = calls * len(layout.forcing_hours) * len(layout.forcings)
    noise_fields = calls * len(model.noise_km) or len(layout.inputs)
    noise = loss.members * noise_fields if loss.name == "crps" else 0
    return (state + target + forcings + noise) * _field_bytes(layout)


def feeding_bytes(layout: NetworkLayout, settings: TrainingConfig, times: int) -> int:
    """One worker's cache, reads under way and batches, on a store of so many times."""
    steps = chunk_shape(layout.grid.shape)[0]
    cached = min(cached_chunks(layout, steps, settings.cache_gb), math.ceil(times / steps))
    samples = settings.samples_at_once
    batches = BATCHES_AHEAD + 2  # one is in use, and one is being made
    chunks = cached + CHUNKS_AT_ONCE
    return chunks * _chunk_bytes(layout, steps) + batches * samples * sample_bytes(layout, settings.loss)
