"""What is in a source, and which packaged experiments it can feed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.prepared.splits import automatic_splits
from heatcast.data.preparing.analysis import Analysis, usual_step
from heatcast.data.reading.screening import Finding
from heatcast.data.reading.timing import as_dates
from heatcast.data.reading.windows import is_combined_day
from heatcast.data.source import Source, grid_or_stations
from heatcast.errors import UserError
from heatcast.times import HOUR, label, spread_evenly
from heatcast_pipelines.experiments.packaged import packaged_names
from heatcast_pipelines.planning import data as planned_data
from heatcast_pipelines.planning.fields import fitted_to_domain
from heatcast_pipelines.planning.station_inspection import inspect_stations, station_lines
from heatcast_pipelines.planning.understood import as_phrases, understood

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
    """The times at which a variable is missing or impossible. Cases that no file has a record for do not count."""
    field = source.fields[name]
    held = field.held()  # (time, lead)
    members = len(source.coords.get(MEMBER, [0]))
    fields_a_read = max(1, _READ_BYTES // (4 * math.prod(source.grid.shape)))
    times_a_read = max(1, fields_a_read // members)
    has_value, has_nan = np.zeros((2, len(source.times)), dtype=bool)
    findings: list[Finding] = []
    for lead in range(held.shape[1]):
        for times in _in_parts(positions[held[positions, lead]], times_a_read):
            for member_block in _in_parts(np.arange(members), fields_a_read):
                index = {"time": times, LEAD: np.array([lead]), MEMBER: member_block}
                values = source.read([name], index, findings=findings)[name]
                missing = np.isnan(values).reshape(len(times), -1)
                has_value[times] |= ~missing.all(axis=1)
                has_nan[times] |= missing.any(axis=1)
    starts = {
        start for finding in findings for start in as_dates(finding.starts, field.pieces[0].when.calendar)
    }
    is_impossible = np.array([time in starts for time in source.times[positions]], dtype=bool)
    masks = {
        "empty": ~has_value[positions] & ~is_impossible,
        "partly_nan": (has_value & has_nan)[positions] & ~is_impossible,
        "out_of_range": is_impossible,
    }
    if is_combined_day(field.pieces[0]):  # it has no value before the first whole day
        masks["empty"] &= held[positions].any(axis=1)
    return {
        kind: {"count": int(mask.sum()), "first": list(map(label, source.times[positions[mask][:_LISTED]]))}
        for kind, mask in masks.items()
        if mask.any()
    }


def _in_parts(positions: Array, size: int) -> list[Array]:
    return [positions[first : first + size] for first in range(0, len(positions), size)]


def _variables(source: Source, checked: Array) -> tuple[dict[str, Any], list[dict[str, str]]]:
    """Each variable that can be read, and what was left out."""
    described, left_out = {}, list(source.left_out)
    for name, field in source.fields.items():
        try:
            described[name] = understood(field.pieces) | _faults(source, name, checked)
        except UserError as error:
            if field.pieces[0].is_known:
                raise
            left_out.append(field.pieces[0].left_out(str(error)))
    reasons = {(item.name_in_file, item.reason): item.origin for item in reversed(left_out)}
    listed = [{"name": name, "file": file, "reason": why} for (name, why), file in sorted(reasons.items())]
    return described, listed


def _why_not(source: Source, name: str, empty: set[str]) -> str | None:
    from heatcast_pipelines.experiments.loading import load

    experiment = load(name, list(source.files))[-1]
    data = experiment.data
    try:
        analysis = Analysis(source, data)
        if not len(analysis.times):
            return f"It holds no whole step of {analysis.step_hours} hours in the experiment's period."
        if not experiment.is_classifier:
            data, analysis = planned_data.with_highs_and_lows(data, analysis)
            fitted_to_domain(experiment, analysis, None)
        else:
            planned_data.require_global(analysis, "the classifier")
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
        return str(error).split("cannot be used. ")[-1].split(". ")[0].rstrip(".") + "."
    return None


def inspect_source(uris: Sequence[str], names: Mapping[str, str], units: Mapping[str, str]) -> dict[str, Any]:
    source = grid_or_stations(uris, names, units)
    if not isinstance(source, Source):
        return inspect_stations(source)
    times, grid = source.times, source.grid
    step_hours, gaps = _gaps(times)
    bytes_a_time = sum(4 * np.prod(field.shape[1:], dtype=float) for field in source.fields.values()) or 1
    checked = spread_evenly(np.arange(len(times)), max(1, int(_CHECKED_BYTES // bytes_a_time)))
    described, left_out = _variables(source, checked)
    empty = {
        name for name, variable in described.items() if variable.get("empty", {}).get("count") == len(checked)
    }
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
        "static_variables": {name: understood([source.statics[name]]) for name in sorted(source.statics)},
        "left_out": left_out,
        "experiments": [name for name, reason in reasons.items() if reason is None],
        "cannot_feed": {name: reason for name, reason in reasons.items() if reason},
    }


def as_lines(inspection: Mapping[str, Any]) -> Iterator[str]:
    return _grid_lines(inspection) if inspection["grid"] else station_lines(inspection)


def _grid_lines(inspection: Mapping[str, Any]) -> Iterator[str]:
    yield f"Data:      {inspection['data_kind']}"
    yield f"Grid:      {inspection['grid']['description']}"
    yield (
        f"Period:    {' to '.join(inspection['period'])} ({inspection['times']} times)"
        if inspection["period"]
        else "Period:    none"
    )
    yield f"Step:      {inspection['step_hours']:g} hours" if inspection["step_hours"] else "Step:      none"
    gaps = [f"{gap['after']} to {gap['before']}" for gap in inspection["gaps"]]
    yield (
        "Gaps:      "
        f"{'; '.join(gaps[:_LISTED]) or 'none'}{f' and {len(gaps) - _LISTED} more' if len(gaps) > _LISTED else ''}"
    )
    if inspection["lead_hours"]:
        yield (
            f"Leads:     {len(inspection['lead_hours'])}, "
            f"from {inspection['lead_hours'][0]:g} to {inspection['lead_hours'][-1]:g} hours"
        )
    if inspection["members"]:
        yield f"Members:   {inspection['members']}"
    yield f"Static:    {', '.join(inspection['static']) or 'none'}"
    for name, variable in inspection["static_variables"].items():
        yield f"  {name:<11} {'; '.join(as_phrases(variable))}"
    yield f"Variables (values checked at {inspection['times_checked']} of {inspection['times']} times):"
    wording = {"empty": "all NaN", "partly_nan": "partly NaN", "out_of_range": "outside the physical range"}
    for name, variable in inspection["variables"].items():
        yield f"  {name:<11} {variable['long_name']} ({variable['units'] or 'no units'})"
        yield f"{'':14}{'; '.join(as_phrases(variable))}"
        yield from (
            f"{'':14}{text} at {variable[kind]['count']} times: {', '.join(variable[kind]['first'][:3])}"
            for kind, text in wording.items()
            if kind in variable
        )
    if inspection["left_out"]:
        yield "Left out:"
    yield from (f"  {item['name']:<11} {item['reason']}" for item in inspection["left_out"])
    yield f"Can feed:  {', '.join(inspection['experiments']) or 'no packaged experiment'}"
    for reason in dict.fromkeys(inspection["cannot_feed"].values()):
        yield f"  not {', '.join(name for name, why in inspection['cannot_feed'].items() if why == reason)}: {reason}"
