"""Works out the calibration's offset and scale for each start, lead and cell, from the control runs."""

from functools import partial

import numpy as np
from numcodecs import BitRound

from heatcast.arrays import Array, has_values
from heatcast.parallel import Mapper, for_cpu_work
from heatcast.runtime.stages import Stage
from heatcast.sphere.tiles import as_slice, bands
from heatcast.times import hours
from heatcast_serving.engine.location import stored_corrections
from heatcast_serving.engine.memory import correction_chunk, correction_tiling
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.store.forecast_store import Frame, StoreWriter
from heatcast_serving.store.stored import StoredMembers

# Of float32's 23. They leave the corrected member as precise as it is stored, and halve the store.
_SCALE_BITS, _OFFSET_BITS = 12, 18


def centre_of(controls: Array) -> Array:
    """The mean of the control runs (checkpoint, row, column) that were not dropped."""
    kept = controls[has_values(controls)]
    return np.asarray((kept if len(kept) else controls).mean(axis=0, dtype=np.float64))


def store_corrections(request: ForecastRequest, controls_uri: str, mapper: Mapper) -> None:
    writer = StoreWriter(stored_corrections(request).uri)
    shape, leads = request.grid.shape, request.computed_lead_hours

    def build() -> None:
        frame = Frame(request.starts, leads, request.grid, {"data_kind": request.store.spec.data_kind})
        writer.begin_members(frame, request.corrected, 2, correction_chunk(shape, len(leads)), {})
        tiling = correction_tiling(shape, len(leads), len(request.ensemble.checkpoints))
        tasks = [(position, rows) for position in range(len(request.starts)) for rows in tiling.tiles]
        write = partial(_write_tile, request, controls_uri, writer.uri)
        list(for_cpu_work(mapper)(write, tasks, "corrections", memory_bytes=tiling.memory_bytes))
        writer.finish()

    Stage.at(writer.uri.rsplit("/", 1)[0]).run(build, quiet=True)


def _rounded(values: Array, bits: int) -> Array:
    codec = BitRound(bits)
    return np.asarray(codec.decode(codec.encode(values.astype(np.float32)))).reshape(values.shape)


def _write_tile(request: ForecastRequest, controls_uri: str, uri: str, task: tuple[int, range]) -> None:
    position, rows = task
    start, lead_hours = request.starts[position], request.computed_lead_hours
    for name in request.corrected:
        array = StoreWriter(uri).array(name)
        climate = request.record.within(rows).climate(name)
        correction = request.ensemble.corrections[name]
        controls = StoredMembers(controls_uri, [name], rows).rollout(start, lead_hours)
        for leads in bands(len(lead_hours), array.chunks[1]):
            by_lead = []
            for lead in lead_hours[as_slice(leads)]:
                valid, centre = start + hours([lead]), centre_of(next(controls)[name])
                new_centre, scale = correction.at(lead, centre, climate.mean(valid)[0], climate.std(valid)[0])
                scale = _rounded(scale, _SCALE_BITS)
                by_lead.append([_rounded(new_centre - scale * centre, _OFFSET_BITS), scale])
            array[position, as_slice(leads), :, as_slice(rows)] = np.array(by_lead)
