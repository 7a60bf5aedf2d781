"""The products stage: a forecast becomes products.zarr, one task for each start and tile."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.data.source import FORECAST_FORMAT
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.verify.scorer import EFI_SUFFIX
from heatcast_serving.engine.location import Forecast
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.products.background import Background
from heatcast_serving.products.config import ProductsConfig
from heatcast_serving.products.layer_store import begin_layers, write_layers
from heatcast_serving.products.layers import Layer, Scope
from heatcast_serving.products.long_lasting import long_lasting
from heatcast_serving.products.sizes import Division, division
from heatcast_serving.products.skill import known_skill, verification_sums
from heatcast_serving.products.sources import HeatCounts, TileLayers, band_source, bands_of, daily_frame
from heatcast_serving.products.weights import make_weights, read_weights
from heatcast_serving.store.forecast_store import StoreWriter
from heatcast_serving.store.stored import StoredMembers

__all__ = ["HeatCounts", "products"]


def products(
    made: Forecast,
    config: ProductsConfig,
    mapper: Mapper = serial_map,
    extremes_uri: str | None = None,
    classifier_uri: str | None = None,
) -> str:
    """Make the products of a finished forecast, or find them done. Returns their URI."""
    stage = Stage.keyed(
        "products", FORECAST_FORMAT, made.uri, made.truth_uri, config.identity(), extremes_uri, classifier_uri
    )
    uri = f"{stage.uri}/products.zarr"

    def build() -> None:
        scope = Scope.of(made.request, config)
        divided = division(scope, made.request.grid.shape, len(made.request.roster))
        work = _Work(made, scope, divided, extremes_uri, uri, f"{stage.uri}/weights.zarr")
        _build(work, classifier_uri, mapper)

    stage.run(build, "products")
    return uri


@dataclass(frozen=True)
class _Work:
    """What the tasks share."""

    made: Forecast
    scope: Scope
    divided: Division
    extremes_uri: str | None
    uri: str
    weights_uri: str

    def layers(self) -> dict[str, Layer]:
        layers = dict(self.scope.layers)
        for name in self.scope.variables if self.extremes_uri else ():
            title = f"Extreme forecast index of {name}, the day's highest, against the model's climate"
            layers[name + EFI_SUFFIX] = layers[name + EFI_SUFFIX]._replace(title=title)
        return layers

    def write_tile(self, task: tuple[int, range]) -> tuple[Array, Array]:
        """Write one tile of one start. Returns its part of the verification sums and of the event's anomalies."""
        position, tile = task
        request, gathered = self.made.request, TileLayers(tile)
        source = band_source(self.made, self.divided, position)
        # Only starts that no training saw count towards the skill.
        is_test = request.store.in_split("test")[
            np.searchsorted(request.store.times, request.starts[position])
        ]
        sums, anomalies = (
            np.full((len(self.scope.chances), 4, self.scope.days), 0 if is_test else np.nan, float),
            [],
        )
        for band in bands_of(tile, self.divided.band_rows):
            background = Background(self.scope, self.made.record, request.starts[position], band)
            weights = read_weights(self.weights_uri, band)
            reduced = source(background, weights.event)
            anomalies.append(reduced.event_anomalies)
            if is_test:
                sums += verification_sums(background, reduced.layers, weights.land)
            gathered.add(band, reduced.layers | _references(background) | self._model_indices(background))
        write_layers(StoreWriter(self.uri), position, tile, gathered.layers)
        return sums, np.sum(anomalies, axis=0)

    def _model_indices(self, background: Background) -> dict[str, Array]:
        """Each day's highest extreme forecast index against the model's climate, if there is one."""
        if self.extremes_uri is None:
            return {}
        names = [name + EFI_SUFFIX for name in self.scope.variables]
        stored = StoredMembers(self.extremes_uri, names, background.rows)
        steps = list(stored.rollout(background.start, self.made.request.lead_hours))
        by_lead = {name: np.concatenate([fields[name] for fields in steps]) for name in names}
        return {
            name: values.reshape(self.scope.days, -1, *values.shape[1:]).max(axis=1)
            for name, values in by_lead.items()
        }


def _references(background: Background) -> dict[str, Array]:
    """The layers that a plume is drawn against."""
    found = {}
    for name in background.scope.variables:
        found[f"{name}_normal"] = background.usual_highs[name].mean
        found[f"{name}_threshold"] = background.percentile(name, background.scope.config.heatwave_percentile)
        found[f"{name}_truth"] = background.record.observed(f"{name}_daily_max", background.ends)
    return found


def _build(work: _Work, classifier_uri: str | None, mapper: Mapper) -> None:
    request, scope, config = work.made.request, work.scope, work.scope.config
    writer, layers = StoreWriter(work.uri), work.layers()
    begin_layers(writer, daily_frame(request), layers, work.divided.chunk_rows)
    regions = make_weights(request, config, work.weights_uri, mapper, work.uri)

    tasks = [(position, tile) for position in range(len(request.starts)) for tile in work.divided.tiles]
    results = mapper(work.write_tile, tasks, "products", memory_bytes=work.divided.memory_bytes)
    sums: list[Any] = [0] * len(request.starts)
    anomalies: list[Any] = [0] * len(request.starts)
    for (position, _), (tile_sums, tile_anomalies) in zip(tasks, results, strict=True):
        sums[position] += tile_sums
        anomalies[position] += tile_anomalies

    verified = [dict(zip(scope.chances, own, strict=True)) for own in sums if np.isfinite(own).all()]
    events = []
    if config.event:
        events = long_lasting(request, config.event, anomalies, work.weights_uri, classifier_uri, mapper)
    described = {
        "layers": list(layers),
        "skill": known_skill(request, config, verified),
        "unavailable": _unavailable(request),
        "level_names": config.level_names,
        "variables": scope.variables,
        "regions": regions,
        "long_lasting": events,
    }
    storage.remove(work.weights_uri)
    writer.finish(heatcast_products=json.dumps(described))


def _unavailable(request: ForecastRequest) -> dict[str, str]:
    reasons = {}
    if "heat_index" not in request.variables:
        has_dewpoint = "d2m" in request.ensemble.outputs
        cause = "it is not in forecast.variables" if has_dewpoint else "the model has no dewpoint (d2m)"
        reasons["heat_index"] = f"There is no heat index: {cause}."
    if request.store.step_hours == 24:
        reasons["hot_night"] = "There are no hot nights: the data has one value a day."
    return reasons
