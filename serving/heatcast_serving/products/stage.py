"""The products stage: a forecast becomes products.zarr, in members mode and in summary mode alike."""

import json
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
from heatcast_serving.engine.request import ForecastJob
from heatcast_serving.engine.running_total import Partial
from heatcast_serving.products.counting import HEAT_VARIABLES, Counter
from heatcast_serving.products.layers import PLUME_LEVELS, Layer, layers
from heatcast_serving.products.long_lasting import long_lasting
from heatcast_serving.products.skill import Skill, skill_of, verification_sums
from heatcast_serving.store.forecast_store import Frame, StoredMembers, StoreWriter

_FEWEST_STARTS_TO_VERIFY = 4


def _counted(counter: Counter, position: int) -> Partial:
    job = counter.job
    if job.config.output == "summary":
        return Partial.load(job.counts_uri(position))[0]
    counter.count_all(StoredMembers(job.uri, counter.variables), len(job.roster))
    return Partial(counter.peaks, counter.counts)


def _layers(
    job: ForecastJob, extremes_uri: str | None, position: int
) -> tuple[Counter, Partial, dict[str, Layer]]:
    counter = Counter(job, job.starts[position])
    merged = _counted(counter, position)
    found = layers(counter, merged)
    for name in (name + EFI_SUFFIX for name in counter.variables if extremes_uri):
        steps = np.stack(
            [
                fields[name][0]
                for fields in StoredMembers(str(extremes_uri), [name]).rollout(counter.start, job.lead_hours)
            ]
        )
        title = (
            f"Extreme forecast index of {name.removesuffix(EFI_SUFFIX)}, the day's highest, "
            "against the model's climate"
        )
        found[name] = found[name]._replace(
            values=steps.reshape(job.config.days, -1, *steps.shape[1:]).max(axis=1), title=title
        )
    return counter, merged, found


def _write_start(
    job: ForecastJob, extremes_uri: str | None, uri: str, position: int
) -> tuple[dict[str, Array], Array | None]:
    counter, merged, found = _layers(job, extremes_uri, position)
    writer = StoreWriter(uri)
    for name, layer in found.items():
        writer.array(name)[position] = layer.values
    return verification_sums(counter, found), merged.counts.get("event_anomalies")


def _unavailable(job: ForecastJob) -> dict[str, str]:
    reasons = {}
    if "heat_index" not in job.variables:
        cause = (
            "it is not in forecast.variables"
            if "d2m" in job.ensemble.outputs
            else "the model has no dewpoint (d2m)"
        )
        reasons["heat_index"] = f"There is no heat index: {cause}."
    if job.store.step_hours == 24:
        reasons["hot_night"] = "There are no hot nights: the data has one value a day."
    return reasons


def _skill(job: ForecastJob, sums: list[dict[str, Array]]) -> Skill:
    """From this ensemble's largest run on its test period, which may be this one."""
    assert job.products is not None
    events = job.products.model_dump(
        exclude={"warnings", "level_names", "regions", "event", "classifier", "exported_starts"}
    )
    uri = f"{Settings().storage_root}/skill/{fingerprint(job.ensemble.identity(), events, job.config.region)}.json"
    unseen = job.store.in_split("test")[np.searchsorted(job.store.times, job.starts)]
    verified = [
        own
        for own, is_test in zip(sums, unseen, strict=True)
        if is_test and any(part.any() for part in own.values())
    ]
    known: dict[str, Any] = storage.read_json(uri) if storage.exists(uri) else {"cases": 0, "skill": {}}
    if len(verified) >= _FEWEST_STARTS_TO_VERIFY and len(verified) * job.config.days >= known["cases"]:
        storage.write_json(
            uri, known := {"cases": len(verified) * job.config.days, "skill": skill_of(verified)}
        )
    skill: Skill = known["skill"]
    return skill


def products(
    job: ForecastJob,
    mapper: Mapper = serial_map,
    extremes_uri: str | None = None,
    classifier_uri: str | None = None,
) -> str:
    """The URI of the products of a finished forecast."""
    config = job.products
    assert config is not None
    stage = Stage.keyed(
        "products", FORECAST_FORMAT, job.uri, job.truth_uri, config.identity(), extremes_uri, classifier_uri
    )
    writer = StoreWriter(f"{stage.uri}/products.zarr")

    def build() -> None:
        attrs = {**job.frame().attrs, "title": f"heatcast heat products from {job.store.spec.data_kind} data"}
        frame = Frame(job.starts, list(range(24, 24 * job.config.days + 1, 24)), job.grid, attrs)
        writer.begin(frame, {"quantile": np.array(PLUME_LEVELS)})
        found = _layers(job, extremes_uri, 0)[2]
        for name, layer in found.items():
            _add(writer, name, layer, frame)
        results = list(
            mapper(partial(_write_start, job, extremes_uri, writer.uri), range(len(job.starts)), "products")
        )
        described: dict[str, Any] = {
            "layers": list(found),
            "skill": _skill(job, [sums for sums, _ in results]),
            "unavailable": _unavailable(job),
            "level_names": config.level_names,
            "variables": [name for name in HEAT_VARIABLES if name in job.variables],
            "regions": {
                region.name: _sparse(region.fraction(job.grid, job.record.land()))
                for region in config.regions
            },
            "long_lasting": long_lasting(job, [anomalies for _, anomalies in results], classifier_uri),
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
