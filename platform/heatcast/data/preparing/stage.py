"""The prepare stage: a source becomes one Zarr store on the model's grid, with its climate.

The driver lays the store out and hands out the work. Only tasks touch a field.
"""

import json
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr

from heatcast import progress
from heatcast.arrays import Array
from heatcast.config import chosen, fingerprint
from heatcast.data.canonical.variables import cf_attributes
from heatcast.data.climate.trend import is_long_enough
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.shards import ShardWriter, chunk_shape, create_fields
from heatcast.data.prepared.splits import within
from heatcast.data.prepared.store import PREPARED_FORMAT, PreparedStore, StoreSpec
from heatcast.data.preparing.analysis import Analysis, derived_from_means, reopen_analysis
from heatcast.data.preparing.climate import fit_climates, once
from heatcast.data.preparing.records import climates_with_records
from heatcast.data.preparing.sizes import PrepareSizes
from heatcast.errors import UserError
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import relocation, storage
from heatcast.runtime.byte_ranges import remove_partial_files
from heatcast.runtime.stages import Journal, Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import Grid, remapper
from heatcast.times import label

NO_CLIMATE = "none"  # as `climate_uri`, for a few days that need none
_IN_RELEASED_KEYS = 1  # never changes: raise the number in result_versions.py instead
_TIME_ATTRIBUTES = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}


@dataclass(frozen=True)
class _Job:
    folder: str
    spec: StoreSpec
    sizes: PrepareSizes

    @property
    def uri(self) -> str:
        return f"{self.folder}/store.zarr"

    @property
    def journal(self) -> Journal:
        return Journal(f"{self.folder}/written-{PREPARED_FORMAT}")

    def grid(self, side: str) -> Grid:
        source_grid = self.spec.source_grid
        return self.spec.recipe.model_grid(source_grid) if side == "model" else source_grid

    def analysis(self) -> Analysis:
        return reopen_analysis(self.spec.recipe.model_dump_json(), self.spec.source_fingerprint)

    def group(self, mode: Any = "r+") -> zarr.Group:
        store = storage.zarr_store(self.uri, read_only=False)
        return zarr.open_group(store, mode=mode, use_consolidated=False)

    def array(self, path: str) -> "zarr.Array[Any]":
        return zarr.open_array(storage.zarr_store(self.uri, read_only=False), path=path, mode="r+")


def sizes_of(recipe: DataConfig, analysis: Analysis) -> PrepareSizes:
    chunk_fields = analysis.chunk_fields(recipe.variables)
    return PrepareSizes(recipe, analysis.grid.shape, len(analysis.times), chunk_fields)


def _revisions(recipe: DataConfig, analysis: Analysis, *, fits_climate: bool) -> list[str]:
    """For the key: how this store differs from the one that release 0.1 made of the same recipe. Most do not."""
    revisions = []
    in_climatology = within(chosen(recipe.splits).periods("climatology"), analysis.times)
    if fits_climate and recipe.targets and is_long_enough(analysis.times[in_climatology]):
        revisions.append("trend")
    if fits_climate and climates_with_records(recipe):
        revisions.append("records")
    if derived_from_means(recipe, analysis):
        revisions.append("derived from means")
    if recipe.region:  # whose file may be edited
        revisions.append(fingerprint(recipe.region.identity()))
    return revisions


def prepare(
    recipe: DataConfig, analysis: Analysis, mapper: Mapper = serial_map, climate_uri: str | None = None
) -> str:
    """Prepare a planned recipe, or find it done, and return the store's URI.

    With the climate of a trained ensemble nothing is fitted, so a few days to forecast from are enough.
    """
    revisions = _revisions(recipe, analysis, fits_climate=climate_uri is None)
    stage = Stage.keyed("prepared", _IN_RELEASED_KEYS, recipe, analysis.fingerprint, climate_uri, *revisions)
    spec = StoreSpec(
        recipe=recipe,
        source_grid=analysis.grid,
        source_fingerprint=analysis.fingerprint,
        data_kind=recipe.label or analysis.source.data_kind,
        is_daily=analysis.is_daily,
        moments={},
        climate_uri=climate_uri,
        credit=str(analysis.source.attrs["credit"]) if "credit" in analysis.source.attrs else None,
    )
    job = _Job(stage.uri, spec, sizes_of(recipe, analysis))
    stage.run(partial(_build, job, analysis.times, mapper), "prepare")
    return job.uri


def _build(job: _Job, times: Array, mapper: Mapper) -> dict[str, Any]:
    once(job.journal, "layout", partial(_create, job, times))
    unusable = _write_fields(job, mapper)
    usable = np.ones(len(times), dtype=bool)
    for name, at in unusable.items():
        usable[at] = False
        if at:
            _report_unusable(name, times, at)
    job.array("model/usable")[:] = usable

    moments = {}
    if not job.spec.climate_uri:
        store = PreparedStore(job.uri, job.spec)
        _require_usable_splits(store, [name for name, at in unusable.items() if at])
        moments = fit_climates(store, job.sizes, job.folder, mapper)
    remove_partial_files(job.folder)
    spec = job.spec.model_copy(update={"moments": moments})
    stored_spec = json.loads(relocation.portable(spec, job.uri))
    job.group().attrs.update({"heatcast_prepared": stored_spec, "data_kind": spec.data_kind})
    return {"unusable_times": {name: len(at) for name, at in unusable.items()}}


def _write_fields(job: _Job, mapper: Mapper) -> dict[str, list[int]]:
    """Write all the fields, and give the positions at which each variable is missing or impossible.

    Finished blocks are handed out too, so that it is the workers who read their records in the journal.
    """
    recipe, memory_bytes = job.spec.recipe, job.sizes.block_task_bytes
    list(mapper(partial(_write_static, job), recipe.static, "static fields", memory_bytes=memory_bytes))
    unusable: dict[str, list[int]] = {name: [] for name in recipe.variables}
    for in_block in mapper(
        partial(_finish_block, job), job.sizes.blocks, "prepare", memory_bytes=memory_bytes
    ):
        for name, at in in_block.items():
            unusable[name] += at
    return unusable


def _report_unusable(name: str, times: Array, at: list[int]) -> None:
    dates = [label(time) for time in times[at[:3]]]
    if len(at) > 3:
        dates.append("...")
    progress.say(
        f"{name} has missing or impossible values at {len(at)} of {len(times)} times ({', '.join(dates)}). "
        "Samples that touch them are skipped."
    )


def _require_usable_splits(store: PreparedStore, faulty: list[str]) -> None:
    for split in ("train", "validation", "test", "climatology"):
        if store.in_split(split).sum() < 2:
            raise UserError(
                f"The {split} period has no usable times: {', '.join(faulty)} is missing or impossible there. "
                "Leave it out of data.variables, or choose other data.splits."
            )


def _create(job: _Job, times: Array) -> None:
    """Write the coordinates, and describe every other array. It replaces whatever was there."""
    root = job.group("w")
    seconds = times.astype("datetime64[s]").astype(np.int64)
    for side, names in job.sizes.sides.items():
        group, grid = root.create_group(side), job.grid(side)
        vectors: dict[str, tuple[str, Array, Any]] = {"time": ("time", seconds, _TIME_ATTRIBUTES)}
        if isinstance(grid, LatLonGrid):
            vectors |= grid.coords
        if side == "model":
            vectors["usable"] = "time", np.zeros(len(times), dtype=bool), {}
        for name, (dim, values, attributes) in vectors.items():
            group.create_array(
                name, data=values, chunks=values.shape, dimension_names=(dim,), attributes=attributes
            )
        for name in job.spec.recipe.static:
            group.create_array(
                name,
                shape=grid.shape,
                chunks=chunk_shape(grid.shape)[1:],
                dtype="float32",
                dimension_names=grid.dims,
                attributes=dict(cf_attributes(name)),
            )
        if names:
            create_fields(group, names, len(times), grid)


def _write_static(job: _Job, name: str) -> None:
    def write() -> None:
        field = job.analysis().static(name)
        for side in job.sizes.sides:
            job.array(f"{side}/{name}")[:] = remapper(job.spec.source_grid, job.grid(side))(field)

    once(job.journal, f"static-{name}", write)


def _finish_block(job: _Job, block: range) -> dict[str, list[int]]:
    return dict(once(job.journal, f"{block.start}-{block.stop}", partial(_write_block, job, block)))


def _write_block(job: _Job, block: range) -> dict[str, list[int]]:
    """Write the shards of a block of times, and give the positions at which a variable is unusable."""
    analysis, store = job.analysis(), PreparedStore(job.uri, job.spec)
    sides = {side: names for side, names in job.sizes.sides.items() if names}
    writers = {side: ShardWriter(store.shards(side), block.start) for side in sides}
    remaps = {side: remapper(analysis.grid, job.grid(side)) for side in sides}
    unusable: dict[str, list[int]] = {}
    steps, is_unusable = job.sizes.read_steps, np.all if job.spec.recipe.has_gaps else np.any
    for start in block[::steps]:
        times = analysis.times[start : min(start + steps, block.stop)]
        for name, fields in analysis.stream(job.spec.recipe.variables, times):
            for side, names in sides.items():
                if name in names:
                    writers[side].add(name, remaps[side](fields))
            for offset in np.flatnonzero(is_unusable(np.isnan(fields), axis=(1, 2))).tolist():
                unusable.setdefault(name, []).append(start + offset)
    for writer in writers.values():
        writer.finish()
    return unusable
