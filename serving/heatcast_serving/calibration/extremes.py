"""How extreme a forecast is against the model's own climate: the extreme forecast index, and the shift of tails."""

from functools import partial

import numpy as np

from heatcast.arrays import Array, has_values
from heatcast.forecaster import Forecaster
from heatcast.parallel import Mapper, for_cpu_work, serial_map
from heatcast.runtime.stages import Stage
from heatcast.sphere.tiles import Tiling, as_slice, bands, tiling
from heatcast.summary import DISTRIBUTION_LEVELS, Summary
from heatcast.verify.pointwise import extreme_forecast_index, upper_tail_shift
from heatcast.verify.scorer import EFI_SUFFIX
from heatcast_serving.calibration.model_climate import PERCENTILES, climate_time, model_climate
from heatcast_serving.config import ModelClimateConfig
from heatcast_serving.engine.location import request_of
from heatcast_serving.store.forecast_store import Chunk, StoreWriter
from heatcast_serving.store.stored import StoredMembers
from heatcast_serving.stored_forecast import StoredForecast

SHIFT_SUFFIX = "_shift_of_tails"


def extremes_tiling(shape: tuple[int, ...], values: int, chunk: Chunk) -> Tiling:
    """For a forecast with so many values in a cell, stored in such chunks. Sorting takes copies in double precision."""
    return tiling(shape, (values + len(PERCENTILES)) * (4 * chunk.leads + 24), chunk.rows)


def extremes(forecast: StoredForecast, config: ModelClimateConfig, mapper: Mapper = serial_map) -> str:
    """The URI of a store with each variable's EFI and shift of tails."""
    request, stage = request_of(forecast), Stage.keyed("extremes", forecast.uri, config)
    writer = StoreWriter(f"{stage.uri}/extremes.zarr")

    def build() -> None:
        climate_uris = [model_climate(request, start, config, mapper) for start in request.starts]
        values = len(request.roster) if request.config.output == "members" else len(DISTRIBUTION_LEVELS)
        chunk = forecast.stored().chunk
        chunk = chunk._replace(rows=min(chunk.rows, _climate(forecast, climate_uris[0]).chunk.rows))
        writer.begin(request.frame(), {})
        for name in request.variables:
            for suffix, what in ((EFI_SUFFIX, "extreme forecast index"), (SHIFT_SUFFIX, "shift of tails")):
                writer.add(
                    name + suffix, request.frame(), {"long_name": f"{what} of {name}", "units": "1"}, chunk
                )
        tiles = extremes_tiling(request.grid.shape, values, chunk)
        tasks = [(position, uri, rows) for position, uri in enumerate(climate_uris) for rows in tiles.tiles]
        write = partial(_write_tile, forecast, writer.uri)
        list(for_cpu_work(mapper)(write, tasks, "extreme forecast index", memory_bytes=tiles.memory_bytes))
        writer.finish()

    stage.run(build, "extreme forecast index")
    return writer.uri


def _climate(
    forecast: StoredForecast, uri: str, name: str | None = None, rows: range | None = None
) -> StoredMembers:
    """A model climate's percentiles of one variable, as if they were members."""
    return StoredMembers(uri, [f"{name or forecast.variables[0]}_quantile"], rows)


def _by_cell(field: Array | Summary) -> Array:
    """(row, column, member), without the dropped members unless all were."""
    values = field.distribution if isinstance(field, Summary) else field
    kept = values[has_values(values)]
    return np.moveaxis(kept if len(kept) else values, 0, -1)


def _write_tile(forecast: StoredForecast, uri: str, task: tuple[int, str, range]) -> None:
    (position, climate_uri, rows), writer = task, StoreWriter(uri)
    start, lead_hours = forecast.starts[position], forecast.lead_hours
    for name in forecast.variables:
        stored: Forecaster[Array | Summary] = forecast.stored([name], rows)
        forecasts = stored.rollout(start, lead_hours)
        climates = _climate(forecast, climate_uri, name, rows).rollout(climate_time(start), lead_hours)
        for leads in bands(len(lead_hours), writer.array(name + EFI_SUFFIX).chunks[1]):
            indices, shifts = [], []
            for _ in leads:
                members = _by_cell(next(forecasts)[name])
                climate = np.moveaxis(next(climates)[f"{name}_quantile"], 0, -1)
                indices.append(extreme_forecast_index(members, climate))
                shifts.append(upper_tail_shift(members, climate))
            index = position, as_slice(leads), as_slice(rows)
            writer.array(name + EFI_SUFFIX)[index] = np.stack(indices)
            writer.array(name + SHIFT_SUFFIX)[index] = np.stack(shifts)
