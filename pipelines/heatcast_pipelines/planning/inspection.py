"""What is in a source, and which packaged experiments it can feed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.data import variables
from heatcast.data.analysis import Analysis, usual_step
from heatcast.data.axes import LEAD, MEMBER
from heatcast.data.source import Source
from heatcast.data.splits import automatic_splits
from heatcast.errors import UserError
from heatcast.times import HOUR, label, spread_evenly
from heatcast_pipelines.experiments.packaged import packaged_names
from heatcast_pipelines.planning import data as planned_data

_CHECKED_BYTES = 1 << 30  # a larger source is checked at times spread over it
_READ_BYTES = 1 << 26
_LISTED = 10


def _gaps(times: Array) -> tuple[float | None, list[dict[str, str]]]:
    steps = np.diff(times).astype("timedelta64[ns]")
    step = usual_step(np.concatenate([[0 * HOUR], np.cumsum(steps)]))
    if step is None:
        return None, []
    return float(step / HOUR), [
        {"after": label(times[at]), "before": label(times[at + 1])}
        for at in np.flatnonzero(steps > 1.5 * step)
    ]


def _faults(source: Source, name: str, positions: Array) -> dict[str, Any]:
    field, variable = source.fields[name], variables.describe(name)
    rest = {dim: np.arange(len(values)) for dim, values in source.coords.items() if dim != "time"}
    size, found = (
        max(1, _READ_BYTES // (4 * int(np.prod(field.shape[1:])))),
        dict[str, list[str]](empty=[], partly_nan=[], out_of_range=[]),
    )
    for part in np.split(positions, range(size, len(positions), size)):
        values = source.read([name], {"time": part, **rest}, screen=False)[name].reshape(len(part), -1)
        missing, (low, high) = np.isnan(values), variable.physical_range
        masks = (
            missing.all(axis=1),
            missing.any(axis=1) & ~missing.all(axis=1),
            ((values < low) | (values > high) | np.isinf(values)).any(axis=1),
        )
        for dates, mask in zip(found.values(), masks, strict=True):
            dates += [label(time) for time in source.times[part[mask]]]
    faults = {kind: {"count": len(dates), "first": dates[:_LISTED]} for kind, dates in found.items() if dates}
    return {
        "units": field.units,
        "long_name": variable.long_name,
        **faults,
    }


def _why_not(source: Source, name: str, empty: set[str]) -> str | None:
    from heatcast_pipelines.experiments.loading import load

    experiment = load(name, list(source.files))[-1]
    data = experiment.data
    try:
        analysis = Analysis(source, data)
        planned_data.require_global(analysis)
        if experiment.is_classifier:
            data = data.model_copy(update={"variables": ("t2m", "z500")})
        usable = set(planned_data.present_variables(data, analysis, [], check_values=False)) - empty
        needed = (
            {"t2m"}
            if data.skip_absent and (experiment.model.task != "stepper" or not usable)
            else set()
            if data.skip_absent
            else set(data.variables)
        )
        if needed - usable:
            return f"It needs values for {', '.join(sorted(needed - usable))}."
        planned_data.present_static(data, analysis)
        if data.splits == "auto":
            automatic_splits(analysis.times, experiment.forecast.days + 2)
        else:
            planned_data.check_splits(data.splits, analysis)
        if experiment.is_classifier and experiment.classifier.folds > 1:
            from heatcast_training.classifier.folds import year_folds

            year_folds(analysis.times, experiment.event.months, experiment.classifier.folds)
    except UserError as error:
        return str(error).split(". ")[0].rstrip(".") + "."
    return None


def inspect_source(uris: Sequence[str], names: Mapping[str, str], units: Mapping[str, str]) -> dict[str, Any]:
    source = Source(uris, names, units)
    times, grid = source.times, source.grid
    step_hours, gaps = _gaps(times)
    bytes_a_time = sum(4 * np.prod(field.shape[1:], dtype=float) for field in source.fields.values()) or 1
    checked = spread_evenly(np.arange(len(times)), max(1, int(_CHECKED_BYTES // bytes_a_time)))
    described = {name: _faults(source, name, checked) for name in source.fields}
    empty = {name for name, own in described.items() if own.get("empty", {}).get("count") == len(checked)}
    reasons = {
        name: _why_not(source, name, empty) if len(times) else "It has no times." for name in packaged_names()
    }
    return {
        "data_kind": source.data_kind,
        "files": len(source.files),
        "grid": {"description": str(grid), "shape": grid.shape, "global": grid.is_global},
        "times": len(times),
        "step_hours": step_hours,
        "period": [label(times[0]), label(times[-1])] if len(times) else None,
        "gaps": gaps,
        "lead_hours": (source.coords[LEAD] / HOUR).tolist() if LEAD in source.coords else None,
        "members": len(source.coords[MEMBER]) if MEMBER in source.coords else None,
        "times_checked": len(checked),
        "variables": described,
        "static": sorted(source.statics),
        "experiments": [name for name, reason in reasons.items() if reason is None],
        "cannot_feed": {name: reason for name, reason in reasons.items() if reason},
    }


def as_lines(found: Mapping[str, Any]) -> Iterator[str]:
    yield f"Data:      {found['data_kind']}"
    yield f"Grid:      {found['grid']['description']}"
    yield (
        f"Period:    {' to '.join(found['period'])} ({found['times']} times)"
        if found["period"]
        else "Period:    none"
    )
    yield f"Step:      {found['step_hours']:g} hours" if found["step_hours"] else "Step:      none"
    gaps = [f"{gap['after']} to {gap['before']}" for gap in found["gaps"]]
    yield (
        "Gaps:      "
        f"{'; '.join(gaps[:_LISTED]) or 'none'}{f' and {len(gaps) - _LISTED} more' if len(gaps) > _LISTED else ''}"
    )
    if found["lead_hours"]:
        yield (
            f"Leads:     {len(found['lead_hours'])}, "
            f"from {found['lead_hours'][0]:g} to {found['lead_hours'][-1]:g} hours"
        )
    if found["members"]:
        yield f"Members:   {found['members']}"
    yield f"Static:    {', '.join(found['static']) or 'none'}"
    yield f"Variables (values checked at {found['times_checked']} of {found['times']} times):"
    wording = {"empty": "all NaN", "partly_nan": "partly NaN", "out_of_range": "outside the physical range"}
    for name, own in found["variables"].items():
        yield f"  {name:<12}{own['long_name']} ({own['units'] or 'no units'})"
        yield from (
            f"{'':14}{text} at {own[kind]['count']} times: {', '.join(own[kind]['first'][:3])}"
            for kind, text in wording.items()
            if kind in own
        )
    yield f"Can feed:  {', '.join(found['experiments']) or 'no packaged experiment'}"
    for reason in dict.fromkeys(found["cannot_feed"].values()):
        yield f"  not {', '.join(name for name, own in found['cannot_feed'].items() if own == reason)}: {reason}"
