"""The products stage: a forecast becomes products.zarr, in members mode and in summary mode alike."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr

from heatcast.arrays import Array
from heatcast.config import fingerprint
from heatcast.data.axes import LEAD
from heatcast.data.source import FORECAST_FORMAT
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import Stage
from heatcast.verify.scorer import EFI_SUFFIX
from heatcast_serving.engine.location import Forecast
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.products.config import ProductsConfig
from heatcast_serving.products.counting import HEAT_VARIABLES, Counter
from heatcast_serving.products.layers import PLUME_LEVELS, Layer, layers
from heatcast_serving.products.long_lasting import long_lasting
from heatcast_serving.products.saved_counts import Partial
from heatcast_serving.products.skill import Skill, skill_of, verification_sums
from heatcast_serving.store.forecast_store import Frame, StoreWriter
from heatcast_serving.store.stored import StartMembers, StoredMembers

_FEWEST_STARTS_TO_VERIFY = 4


@dataclass(frozen=True)
class HeatCounts:
    """What a summary counts for the products, while it still has its members."""

    config: ProductsConfig

    def identity(self) -> object:
        return self.config.identity()

    def take(
        self, request: ForecastRequest, folder: str, members: Mapping[int, StartMembers], mapper: Mapper
    ) -> None:
        list(mapper(partial(self._save, request, folder), list(members.items()), "heat counts"))

    def _save(self, request: ForecastRequest, folder: str, item: tuple[int, StartMembers]) -> None:
        counter = Counter(request, self.config, request.record, request.starts[item[0]])
        _counted(counter, item[1]).save(f"{folder}/counts/{item[0]}.safetensors")


def _counted(counter: Counter, members: StartMembers) -> Partial:
    request = counter.request
    leads, rows = range(len(request.lead_hours)), range(request.grid.shape[0])
    for block in request.roster.blocks(request.config.batch_size):
        days, fields = (
            counter.days(),
            {name: members.read(name, leads, block, rows) for name in counter.variables},
        )
        for at, lead in enumerate(request.lead_hours):
            days.add(lead, {name: values[at] for name, values in fields.items()})
        counter.count(days, block)
    return Partial(counter.peaks, counter.counts)


def _layers(
    made: Forecast, config: ProductsConfig, extremes_uri: str | None, position: int
) -> tuple[Counter, Partial, dict[str, Layer]]:
    request = made.request
    counter = Counter(request, config, made.record, request.starts[position])
    if request.config.output == "summary":
        merged = Partial.load(f"{made.folder}/counts/{position}.safetensors")[0]
    else:
        merged = _counted(counter, made.members(position))
    found = layers(counter, merged)
    for name in (name + EFI_SUFFIX for name in counter.variables if extremes_uri):
        steps = np.stack(
            [
                fields[name][0]
                for fields in StoredMembers(str(extremes_uri), [name]).rollout(
                    counter.start, request.lead_hours
                )
            ]
        )
        title = (
            f"Extreme forecast index of {name.removesuffix(EFI_SUFFIX)}, the day's highest, "
            "against the model's climate"
        )
        found[name] = found[name]._replace(
            values=steps.reshape(request.config.days, -1, *steps.shape[1:]).max(axis=1), title=title
        )
    return counter, merged, found


def _write_start(
    made: Forecast, config: ProductsConfig, extremes_uri: str | None, uri: str, position: int
) -> tuple[dict[str, Array], Array | None]:
    counter, merged, found = _layers(made, config, extremes_uri, position)
    writer = StoreWriter(uri)
    for name, layer in found.items():
        writer.array(name)[position] = layer.values
    return verification_sums(counter, found), merged.counts.get("event_anomalies")


def _unavailable(request: ForecastRequest) -> dict[str, str]:
    reasons = {}
    if "heat_index" not in request.variables:
        cause = (
            "it is not in forecast.variables"
            if "d2m" in request.ensemble.outputs
            else "the model has no dewpoint (d2m)"
        )
        reasons["heat_index"] = f"There is no heat index: {cause}."
    if request.store.step_hours == 24:
        reasons["hot_night"] = "There are no hot nights: the data has one value a day."
    return reasons


def _skill(request: ForecastRequest, config: ProductsConfig, sums: list[dict[str, Array]]) -> Skill:
    """From this ensemble's largest run on its test period, which may be this one."""
    events = config.model_dump(
        exclude={"warnings", "level_names", "regions", "event", "classifier", "exported_starts"}
    )
    key = fingerprint(request.ensemble.identity(), events, request.config.region)
    uri = f"{Settings().storage_root}/skill/{key}.json"
    unseen = request.store.in_split("test")[np.searchsorted(request.store.times, request.starts)]
    verified = [
        own
        for own, is_test in zip(sums, unseen, strict=True)
        if is_test and any(part.any() for part in own.values())
    ]
    known: dict[str, Any] = storage.read_json(uri) if storage.exists(uri) else {"cases": 0, "skill": {}}
    if len(verified) >= _FEWEST_STARTS_TO_VERIFY and len(verified) * request.config.days >= known["cases"]:
        storage.write_json(
            uri, known := {"cases": len(verified) * request.config.days, "skill": skill_of(verified)}
        )
    skill: Skill = known["skill"]
    return skill


def products(
    made: Forecast,
    config: ProductsConfig,
    mapper: Mapper = serial_map,
    extremes_uri: str | None = None,
    classifier_uri: str | None = None,
) -> str:
    """The URI of the products of a finished forecast."""
    request = made.request
    stage = Stage.keyed(
        "products", FORECAST_FORMAT, made.uri, made.truth_uri, config.identity(), extremes_uri, classifier_uri
    )
    writer = StoreWriter(f"{stage.uri}/products.zarr")

    def build() -> None:
        attrs = {
            **request.frame().attrs,
            "title": f"heatcast heat products from {request.store.spec.data_kind} data",
        }
        frame = Frame(request.starts, list(range(24, 24 * request.config.days + 1, 24)), request.grid, attrs)
        writer.begin(frame, {"quantile": np.array(PLUME_LEVELS)})
        found = _layers(made, config, extremes_uri, 0)[2]
        for name, layer in found.items():
            _add(writer, name, layer, frame)
        results = list(
            mapper(
                partial(_write_start, made, config, extremes_uri, writer.uri),
                range(len(request.starts)),
                "products",
            )
        )
        described: dict[str, Any] = {
            "layers": list(found),
            "skill": _skill(request, config, [sums for sums, _ in results]),
            "unavailable": _unavailable(request),
            "level_names": config.level_names,
            "variables": [name for name in HEAT_VARIABLES if name in request.variables],
            "regions": {
                region.name: _sparse(region.fraction(request.grid, request.record.land()))
                for region in config.regions
            },
            "long_lasting": long_lasting(
                request, config.event, [anomalies for _, anomalies in results], classifier_uri
            ),
        }
        writer.finish(heatcast_products=json.dumps(described))

    stage.run(build, "products")
    return writer.uri


def _sparse(share: Array) -> dict[str, list[float]]:
    return {"cells": np.flatnonzero(share).tolist(), "shares": share[share > 0].round(4).tolist()}


def _add(writer: StoreWriter, name: str, layer: Layer, frame: Frame) -> None:
    dims = {2: [], 3: [LEAD], 4: [LEAD, "quantile"]}[layer.values.ndim]
    attributes: Any = {
        "long_name": layer.title,
        "units": layer.units,
        "kind": layer.kind,
        "verified_by": layer.verified_by or "",
    }
    zarr.create_array(
        storage.zarr_store(writer.uri, read_only=False),
        name=name,
        shape=(len(frame.starts), *layer.values.shape),
        chunks=(1, *layer.values.shape[:-2], *(min(size, 128) for size in layer.values.shape[-2:])),
        dtype="float32",
        fill_value=np.nan,
        zarr_format=2,
        attributes={**attributes, "_ARRAY_DIMENSIONS": ["time", *dims, *frame.grid.dims]},
    )
