"""Fits an experiment's `data` section to its source."""

import math
from collections.abc import Sequence

import numpy as np

from heatcast.data.planet.record import simulated_source
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.splits import Period, Splits, describe, within
from heatcast.data.preparing.analysis import Analysis, open_analysis
from heatcast.errors import UserError, suggestion
from heatcast.times import spread_evenly
from heatcast_pipelines.planning.chunks import read_bytes, sharing_chunks
from heatcast_serving.engine.starts import Calendar

_FIRST_LOOK, _SECOND_LOOK = 4, 64  # times at which a variable is tried
_LOOKING_BYTES = 5e8  # to read for one look at one variable, give or take a few chunks


def open_data(recipe: DataConfig) -> tuple[DataConfig, Analysis]:
    """Opens the recipe's sources, or its simulated planet if it has none. The recipe comes back with its step."""
    sources = recipe.sources
    if not sources and recipe.planet:
        sources = (simulated_source(recipe.planet),)
    recipe = recipe.model_copy(update={"sources": sources, "planet": None})
    analysis = open_analysis(recipe)
    if not len(analysis.times):
        where = f" within data.period ({recipe.period})" if recipe.period else ""
        held = f" It holds {Period.spanning(analysis.source_times)}." if len(analysis.source_times) else ""
        raise UserError(f"The source has no times{where}.{held}")
    return recipe.model_copy(update={"step_hours": analysis.step_hours}), analysis


def calendar_for(analysis: Analysis, splits: Splits) -> Calendar:
    """No store exists yet, so every time counts as usable."""
    return Calendar(analysis.times, np.ones(len(analysis.times), dtype=bool), splits, analysis.step_hours)


def require_global(analysis: Analysis, model_name: str) -> None:
    if not analysis.grid.is_global:
        raise UserError(
            f"The source is on a {analysis.grid}, but '{model_name}' needs the whole globe. "
            "The networks 'noisy-unet', as in the experiment `quick`, and 'heatnet' run on any region."
        )


def with_highs_and_lows(recipe: DataConfig, analysis: Analysis) -> tuple[DataConfig, Analysis]:
    """A record of daily highs gives t2m if it has no other, and its lows come along."""
    held = analysis.variables
    if "t2m" in held or "tasmax" not in held or not analysis.is_daily or "t2m" not in recipe.variables:
        return recipe, analysis
    variables = ordered_union(recipe.variables, [name for name in ("tasmin",) if name in held])
    return open_data(recipe.model_copy(update={"t2m_is_tasmax": True, "variables": variables}))


def _faults(analysis: Analysis, names: Sequence[str], has_gaps: bool) -> dict[str, str]:
    """Why each of these variables is of no use, judged from times spread over the record. One whole time clears it."""
    times = analysis.times
    if analysis.times_per_step > 1 and read_bytes(analysis, names, times[:1]) > _LOOKING_BYTES / 10:
        analysis = Analysis(analysis.source, DataConfig())  # a day's first time stands for its mean
    affordable = int(_LOOKING_BYTES // max(1, read_bytes(analysis, names, times[:1])))
    second_look = min(_SECOND_LOOK, max(2 * _FIRST_LOOK, affordable))

    suspects, with_values = list(names), set[str]()
    for time in (*spread_evenly(times, _FIRST_LOOK), *spread_evenly(times, second_look)):
        for name, field in analysis.read(suspects, np.array([time])).items():
            finite = np.isfinite(field)
            if finite.any() if has_gaps else finite.all():
                suspects.remove(name)
            elif finite.any():
                with_values.add(name)
        if not suspects:
            break
    return {
        name: "has NaN or impossible values at every time"
        if name in with_values
        else "is all NaN, or outside its physical range (check its units)"
        for name in suspects
    }


def present_variables(
    recipe: DataConfig, analysis: Analysis, notes: list[str], *, check_values: bool = True
) -> tuple[str, ...]:
    """The recipe's variables that the source has values for. The others are an error, unless `skip_absent`."""
    wanted, held = ordered_union(recipe.variables), analysis.variables
    listing = ", ".join(held[:40])
    absent = [name for name in wanted if name not in held]
    if absent and not recipe.skip_absent:
        raise UserError(
            f"The variable {absent[0]} is not in the source. {suggestion(absent[0], held)} The source holds: {listing}."
        )

    faults: dict[str, str] = {}
    listed = [name for name in wanted if name in held]
    for names in sharing_chunks(analysis, listed) if check_values else ():
        faults |= _faults(analysis, names, recipe.has_gaps)
        if faults and not recipe.skip_absent:
            name, fault = next(iter(faults.items()))
            raise UserError(
                f"The variable {name} {fault}. Download it again, or leave it out of data.variables. "
                f"The source holds: {listing}."
            )

    kept = tuple(name for name in listed if name not in faults)
    empty = [f"{name} {fault}" for name, fault in faults.items()]
    if not kept or "t2m" in faults:
        cause = "; ".join(empty) or f"it has none of the variables {', '.join(recipe.variables[:12])}"
        raise UserError(
            f"The source cannot be used: {cause}. It lists: {listing or 'nothing that changes in time'}. "
            "Give another --source, or choose variables with --set 'data.variables=[NAME]'."
        )
    notes += [f"Left out: {text}." for text in empty]
    return kept


def present_static(recipe: DataConfig, analysis: Analysis) -> tuple[str, ...]:
    source = analysis.source
    whole = [
        name for name in recipe.static if name in source.statics and np.isfinite(analysis.static(name)).all()
    ]
    lacking = [name for name in recipe.static if name not in whole]
    if lacking and not recipe.skip_absent:
        raise UserError(
            f"The static field {lacking[0]} is not in the source, or does not cover its grid. "
            "Add its file with another --source, or leave it out of data.static."
        )
    return tuple(whole)


def check_splits(splits: Splits, analysis: Analysis) -> None:
    for split in ("train", "validation", "test", "climatology"):
        if within(splits.periods(split), analysis.times).sum() < 2:
            raise UserError(
                f"The {split} period ({describe(splits.periods(split))}) is not in the source, which holds "
                f"{Period.spanning(analysis.times)}. Change data.splits, or set it to auto."
            )


def face_size_for(analysis: Analysis, levels: int, ample_cells: float) -> int:
    """A cube as fine as the source, up to the paper's 48; a third finer if the training budget has room."""
    multiple = max(4, 2 ** (levels - 1))  # each level of the network halves a face

    def rounded(cells_a_side: float) -> int:
        return min(48, max(8, multiple * math.ceil(cells_a_side / multiple)))

    columns = analysis.grid.shape[1]
    matching, finer = rounded(columns / 4), rounded(columns / 3)  # four faces go round the equator
    return finer if 6 * finer**2 <= ample_cells else matching


def ordered_union(*groups: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))
