"""Fits an experiment's `data` section to its source."""

from collections.abc import Sequence

import numpy as np

from heatcast.data.analysis import Analysis, open_analysis
from heatcast.data.planet.record import simulated_source
from heatcast.data.recipe import DataConfig
from heatcast.data.splits import Period, Splits, describe, within
from heatcast.errors import UserError, suggestion
from heatcast.times import spread_evenly

_FIRST_LOOK, _SECOND_LOOK = 4, 64


def open_data(recipe: DataConfig) -> tuple[DataConfig, Analysis]:
    """With the simulated planet as the source, if the recipe has it and no other."""
    sources = recipe.sources or ((simulated_source(recipe.planet),) if recipe.planet else ())
    recipe = recipe.model_copy(update={"sources": sources, "planet": None})
    analysis = open_analysis(recipe)
    if not len(analysis.times):
        held = f" It holds {Period.spanning(analysis.source_times)}." if len(analysis.source_times) else ""
        raise UserError(
            f"The source has no times{f' within data.period ({recipe.period})' if recipe.period else ''}.{held}"
        )
    return recipe.model_copy(update={"step_hours": analysis.step_hours}), analysis


def require_global(analysis: Analysis) -> None:
    if not analysis.grid.is_global:
        raise UserError(
            f"The source is on a {analysis.grid}, but the model is global. Download the whole globe; "
            "regional data can serve as the truth for `heatcast score`."
        )


def emptiness(analysis: Analysis, name: str) -> str | None:
    """Why a variable is of no use, judged from times spread over the record; None if one of them is whole."""
    any_value = False
    for count in (_FIRST_LOOK, _SECOND_LOOK):
        for times in spread_evenly(analysis.times, count)[:, None]:
            finite = np.isfinite(analysis.read([name], times)[name])
            if finite.all():
                return None
            any_value |= bool(finite.any())
    return (
        "has NaN or impossible values at every time"
        if any_value
        else "is all NaN, or outside its physical range (check its units)"
    )


def present_variables(
    recipe: DataConfig, analysis: Analysis, notes: list[str], *, check_values: bool = True
) -> tuple[str, ...]:
    held, kept, reasons = analysis.variables, [], {}
    for name in dict.fromkeys(recipe.variables):
        reason = (
            "is not in the source"
            if name not in held
            else emptiness(analysis, name)
            if check_values
            else None
        )
        if reason and not recipe.skip_absent:
            advice = (
                suggestion(name, held)
                if name not in held
                else "Download it again, or leave it out of data.variables."
            )
            raise UserError(
                f"The variable {name} {reason}. {advice} The source holds: {', '.join(held[:40])}."
            )
        if reason:
            reasons[name] = reason
        else:
            kept.append(name)
    empty = [f"{name} {reason}" for name, reason in reasons.items() if name in held]
    if not kept or ("t2m" in reasons and "t2m" in held):
        cause = "; ".join(empty) or f"it has none of the variables {', '.join(recipe.variables[:12])}"
        raise UserError(
            f"The source cannot be used: {cause}. It lists: {', '.join(held[:40]) or 'nothing that changes in time'}. "
            "Give another --source, or choose variables with --set 'data.variables=[NAME]'."
        )
    notes += [f"Left out: {text}." for text in empty]
    return tuple(kept)


def present_static(recipe: DataConfig, analysis: Analysis) -> tuple[str, ...]:
    whole = [
        name
        for name in recipe.static
        if name in analysis.source.statics and np.isfinite(analysis.source.static(name)).all()
    ]
    if (lacking := [name for name in recipe.static if name not in whole]) and not recipe.skip_absent:
        raise UserError(
            f"The static field {lacking[0]} is not in the source, or does not cover its grid. "
            "Add its file with another "
            "--source, or leave it out of data.static."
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
    """As fine as the source, up to the paper's 48; a third finer where the training budget has room for that."""
    columns, multiple = analysis.grid.shape[1], max(4, 2 ** (levels - 1))
    matching, finer = (
        min(48, max(8, multiple * int(np.ceil(columns / per_face / multiple)))) for per_face in (4, 3)
    )
    return finer if 6 * finer**2 <= ample_cells else matching


def ordered_union(*groups: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))
