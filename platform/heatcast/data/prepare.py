"""The prepare stage: a source becomes one Zarr store on the model's grid, with its climate."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from heatcast import progress
from heatcast.arrays import Array
from heatcast.config import chosen
from heatcast.data.analysis import Analysis, reopen_analysis
from heatcast.data.climatology import Climate, add_tails, fit_climate
from heatcast.data.recipe import DataConfig
from heatcast.data.store import PREPARED_FORMAT, Moments, PreparedStore, Side, StoreSpec
from heatcast.data.variables import cf_attributes
from heatcast.errors import UserError
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Journal, Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import Grid, remapper
from heatcast.times import hours, label

_CHUNK_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 26


def _steps_within(limit_bytes: int, step_bytes: int, most: int) -> int:
    """A power of two, so that blocks and the chunks of both grids align."""
    return min(most, 1 << max(0, (limit_bytes // step_bytes).bit_length() - 1))


def _field_bytes(grid: Grid) -> int:
    return 4 * int(np.prod(grid.shape))


@dataclass(frozen=True)
class _Job:
    uri: str
    spec: StoreSpec
    journal: Journal

    @property
    def sides(self) -> dict[Side, tuple[Grid, tuple[str, ...]]]:
        recipe, source_grid = self.spec.recipe, self.spec.source_grid
        sides: dict[Side, tuple[Grid, tuple[str, ...]]] = {
            "model": (recipe.model_grid(source_grid), recipe.variables)
        }
        if recipe.grid != "source":
            sides["source"] = source_grid, chosen(recipe.targets)
        return sides

    def group(self, mode: Any = "r+") -> zarr.Group:
        return zarr.open_group(
            storage.zarr_store(self.uri, read_only=False), mode=mode, use_consolidated=False
        )

    def array(self, path: str) -> "zarr.Array[Any]":
        return zarr.open_array(storage.zarr_store(self.uri, read_only=False), path=path, mode="r+")


def prepare(
    recipe: DataConfig, analysis: Analysis, mapper: Mapper = serial_map, climate_uri: str | None = None
) -> str:
    """Prepare a planned recipe, or find it done, and return the store's URI.

    With the climate of a trained ensemble nothing is fitted, so a few days to forecast from are enough.
    """
    stage = Stage.keyed("prepared", PREPARED_FORMAT, recipe, analysis.fingerprint, climate_uri)
    spec = StoreSpec(
        recipe=recipe,
        source_grid=analysis.grid,
        source_fingerprint=analysis.fingerprint,
        data_kind=recipe.label or analysis.source.data_kind,
        is_daily=analysis.is_daily,
        moments={},
        climate_uri=climate_uri,
    )
    job = _Job(f"{stage.uri}/store.zarr", spec, Journal(f"{stage.uri}/blocks"))
    stage.run(partial(_build, job, analysis, mapper), "prepare")
    return job.uri


def _build(job: _Job, analysis: Analysis, mapper: Mapper) -> dict[str, Any]:
    recipe, count = job.spec.recipe, len(analysis.times)
    if "layout" not in job.journal.finished():
        _create(job, analysis)
        job.journal.record("layout")
    step_bytes = len(recipe.variables) * _field_bytes(analysis.grid)
    chunk_steps = [_steps_within(_CHUNK_BYTES, _field_bytes(grid), 64) for grid, _ in job.sides.values()]
    steps = max(_steps_within(_BLOCK_BYTES, step_bytes, 512), *chunk_steps)
    blocks = [(start, min(start + steps, count)) for start in range(0, count, steps)]
    finished = job.journal.finished()
    list(
        mapper(
            partial(_write_block, job),
            [block for block in blocks if str(block[0]) not in finished],
            "prepare",
        )
    )

    unusable: dict[str, list[int]] = {name: [] for name in recipe.variables}
    for start, _ in blocks:
        for name, at in job.journal.read(str(start)).items():
            unusable[name] += at
    usable = np.ones(count, dtype=bool)
    for name, at in unusable.items():
        usable[at] = False
        if at:
            dates = ", ".join(label(time) for time in analysis.times[at[:3]]) + (
                ", ..." if len(at) > 3 else ""
            )
            progress.say(
                f"{name} has missing or impossible values at {len(at)} of {count} times ({dates}). "
                "Samples that touch them are skipped."
            )
    job.array("model/usable")[:] = usable
    moments = {} if job.spec.climate_uri else _fit(job, [name for name, at in unusable.items() if at], mapper)
    spec = job.spec.model_copy(update={"moments": moments})
    job.group().attrs.update({"heatcast_prepared": spec.model_dump(mode="json"), "data_kind": spec.data_kind})
    return {"unusable_times": {name: len(at) for name, at in unusable.items()}}


def _fit(job: _Job, faulty: list[str], mapper: Mapper) -> dict[str, Moments | None]:
    store, recipe = PreparedStore(job.uri, job.spec), job.spec.recipe
    for split in ("train", "validation", "test", "climatology"):
        if store.in_split(split).sum() < 2:
            raise UserError(
                f"The {split} period has no usable times: {', '.join(faulty)} is missing or impossible there. "
                "Leave it out of data.variables, or choose other data.splits."
            )

    fields = [(side, name) for side, (_, names) in job.sides.items() for name in names]
    fields += [("source", name) for name in recipe.daily]
    fitted = dict(zip(fields, mapper(partial(_fit_statistics, job), fields, "climatology"), strict=True))
    return {name: fitted["model", name] for name in recipe.variables}


def _create(job: _Job, analysis: Analysis) -> None:
    root = job.group("w")
    seconds = analysis.times.astype("datetime64[s]").astype(np.int64)
    for side, (grid, names) in job.sides.items():
        group = root.create_group(side)

        def put(
            name: str, values: Array, dims: tuple[str, ...], attributes: Any, group: zarr.Group = group
        ) -> None:
            group.create_array(
                name, data=values, chunks=values.shape, dimension_names=dims, attributes=attributes
            )

        put(
            "time",
            seconds,
            ("time",),
            {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"},
        )
        if isinstance(grid, LatLonGrid):
            for name, (dim, values, attributes) in grid.coords.items():
                put(name, values, (dim,), attributes)
        for name in job.spec.recipe.static:
            put(
                name,
                remapper(analysis.grid, grid)(analysis.source.static(name)),
                grid.dims,
                cf_attributes(name),
            )
        if side == "model":
            put("usable", np.zeros(len(seconds), dtype=bool), ("time",), {})
        for name in names:
            group.create_array(
                name,
                shape=(len(seconds), *grid.shape),
                chunks=(_steps_within(_CHUNK_BYTES, _field_bytes(grid), 64), *grid.shape),
                dtype="float32",
                fill_value=np.nan,
                compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
                dimension_names=("time", *grid.dims),
                attributes=dict(cf_attributes(name)),
            )


def _write_block(job: _Job, block: tuple[int, int]) -> None:
    recipe, (start, stop) = job.spec.recipe, block
    analysis = reopen_analysis(recipe.model_dump_json(), job.spec.source_fingerprint)
    fields = analysis.read(recipe.variables, analysis.times[start:stop])
    for side, (grid, names) in job.sides.items():
        for name in names:
            job.array(f"{side}/{name}")[start:stop] = remapper(analysis.grid, grid)(fields[name])
    broken = {
        name: start + np.flatnonzero(np.isnan(values).any(axis=(1, 2))) for name, values in fields.items()
    }
    job.journal.record(str(start), {name: at.tolist() for name, at in broken.items()})


def _fit_statistics(job: _Job, field: tuple[Side, str]) -> Moments | None:
    side, name = field
    store = PreparedStore(job.uri, job.spec)
    times = store.times[store.in_split("climatology")]
    if name in store.recipe.daily:
        times = store.times[store.windows("climatology", [0, store.step_hours - 24])[:, 0]]
    read = partial(store.blocks, name, side=side)
    climate = fit_climate(read, times, store.recipe.harmonics)
    if name in store.verifiable and (side == "source" or store.grid == store.source_grid):
        climate = add_tails(climate, read, times, store.recipe.percentiles)
    climate.save(store.climate_uri(name, side))
    return _moments(store, name, climate, times) if side == "model" else None


def _moments(store: PreparedStore, name: str, climate: Climate, times: Array) -> Moments:
    weights = store.grid.areas() / store.grid.areas().sum()
    sums, changes = np.zeros(4), 0
    last: tuple[Array, Array] | None = None
    for at, block in store.blocks(name, times):
        values = block.astype(np.float64)
        run_times, run = (
            (at, values) if last is None else (np.r_[last[0], at], np.concatenate([last[1], values]))
        )
        steps = np.diff(run, axis=0)[np.diff(run_times) == hours(store.step_hours)]
        sums += [np.sum(weights * x) for x in (values, values**2, (values - climate.mean(at)) ** 2, steps**2)]
        changes, last = changes + len(steps), (at[-1:], values[-1:])
    mean, square, anomaly, change = sums / [len(times), len(times), len(times), max(changes, 1)]
    # A field that never varies is left unscaled.
    std, anomaly_std, change_std = (
        np.sqrt(v) if v > 1e-12 * square else 1.0 for v in (square - mean**2, anomaly, change)
    )
    return Moments(mean=mean, std=std, anomaly_std=anomaly_std, change_std=change_std)
