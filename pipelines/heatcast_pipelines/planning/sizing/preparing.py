"""What the prepare stage needs."""

import numpy as np
from numcodecs import Blosc

from heatcast.config import chosen
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.preparing.analysis import Analysis
from heatcast.data.preparing.stage import sizes_of
from heatcast_pipelines.planning.chunks import read_bytes
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds

_REMAPPED_SHARE = 0.7  # that compression leaves of a field whose every bit is in use
_SAMPLED_BYTES, _MOST_READ_BYTES = 1 << 20, 1 << 26


def _compressed_share(recipe: DataConfig, analysis: Analysis, field_bytes: int) -> float:
    """How well a source compresses depends on how it was rounded, so a field or a few are tried."""
    name = (*chosen(recipe.targets), *recipe.variables)[0]
    times = analysis.times[len(analysis.times) // 2 :][: max(1, min(8, _SAMPLED_BYTES // field_bytes))]
    if read_bytes(analysis, [name], times) > _MOST_READ_BYTES:
        return _REMAPPED_SHARE
    fields = analysis.read([name], times)[name]
    if not np.isfinite(fields).all():
        return _REMAPPED_SHARE
    return len(Blosc("lz4", 5, Blosc.SHUFFLE).encode(fields)) / fields.nbytes


def ensemble_climate_bytes(recipe: DataConfig, analysis: Analysis) -> int:
    """Of the climates that an ensemble carries: those of what is verified, and the small ones on a model's own grid."""
    sizes = sizes_of(recipe, analysis)
    return sum(
        sizes.climate_bytes(work) for work in sizes.climates if work.has_tails or recipe.grid != "source"
    )


def prepare_needs(
    stage: str, recipe: DataConfig, analysis: Analysis, *, fits_climate: bool = True
) -> ResourceNeeds:
    sizes = sizes_of(recipe, analysis)
    held = {side: sizes.times * len(names) * sizes.field_bytes(side) for side, names in sizes.sides.items()}
    remapped = held.pop("model") if recipe.grid != "source" else 0
    share = _compressed_share(recipe, analysis, sizes.field_bytes("source"))
    written = _REMAPPED_SHARE * remapped + share * sum(held.values())
    task_bytes, scratch = sizes.block_task_bytes, 0
    if fits_climate:
        written += sum(map(sizes.climate_bytes, sizes.climates))
        task_bytes = max(task_bytes, sizes.climate_task_bytes)
        scratch = max(map(sizes.climate_bytes, sizes.climates))  # its tiles, until they are joined
    return ResourceNeeds(
        stage,
        host_bytes=task_bytes,
        read_bytes=read_bytes(analysis, recipe.variables, analysis.times),
        written_bytes=written,
        scratch_bytes=scratch,
        disk_advice="Shorten data.period, or name fewer data.targets.",
    )
