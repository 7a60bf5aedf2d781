"""The two kinds of ensemble that an outlook takes: a feed's, and one in files."""

from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.feeds.ensembles import survey_of
from heatcast.data.feeds.parameters import HIGHEST
from heatcast.data.feeds.reader import Reader
from heatcast.data.preparing.analysis import standard_times
from heatcast.data.source import Source
from heatcast.errors import UserError, suggestion
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import HOUR, label, positions
from heatcast_serving.outlook.members import ExternalEnsemble

DEFAULT_DAYS = 10
_STEPS_HOURS = (6, 3, 4, 2, 1, 8, 12, 24)  # by preference. The climate is six-hourly
_NO_DEWPOINT = "There is no heat index: the forecast has no dewpoint (d2m)."


def feed_offer(reader: Reader, cycle: datetime | None, days: int | None) -> ExternalEnsemble:
    feed = reader.feed
    survey = survey_of(
        reader, cycle, days or min(DEFAULT_DAYS, feed.reach(cycle) // 24 if cycle else DEFAULT_DAYS)
    )
    unavailable = {}
    if missing := sorted(set(range(feed.members)) - set(survey.members)):
        listed = ", ".join(map(str, missing[:10])) + (" and more" if len(missing) > 10 else "")
        unavailable["members"] = (
            f"The chances count {len(survey.members)} of {feed.members} members. These are missing: {listed}."
        )
    if "d2m" not in survey.variables:
        unavailable["heat_index"] = _NO_DEWPOINT
    if feed.has_extremes and HIGHEST not in survey.variables:
        unavailable["extremes"] = "The feed's own maxima and minima are missing, so the highs are estimated."
    return ExternalEnsemble(
        feed.name,
        feed.title,
        (feed.name, feed.root),
        survey.cycle,
        list(survey.steps),
        survey.members,
        survey.variables,
        survey.read,
        lambda: reader.download(survey.places),
        feed.credit,
        unavailable,
    )


def _even_leads(held: Array, days: int | None) -> list[int]:
    """Of the step that reaches furthest, or as far as was asked."""

    def whole_days(step: int) -> int:
        is_held = np.isin(np.arange(step, held.max() + step + 1, step), held)
        return min(int(is_held.argmin()) * step // 24, days or held.max())

    step = max(_STEPS_HOURS, key=whole_days)
    if whole_days(step) < (days or 1):
        raise UserError(
            f"The forecast holds {whole_days(step)} whole days at an even step, and {days or 1} are needed. "
            f"Its leads in hours begin {', '.join(map(str, held[:8]))}."
        )
    return list(range(0 if step < 24 and 0 in held else step, 24 * whole_days(step) + 1, step))


def files_offer(
    uris: Sequence[str],
    start: datetime | None,
    days: int | None,
    names: Mapping[str, str],
    units: Mapping[str, str],
) -> ExternalEnsemble:
    """From the files' latest start, unless one is given. Daily maxima serve where there is no t2m."""
    source = Source(uris, names, units)
    source.refuse_if_faulty(["t2m"])
    temperature = next((name for name in ("t2m", "tasmax") if name in source.fields), None)
    if temperature is None:
        raise UserError(f"The files hold no members of t2m. {suggestion('t2m', source.fields)}")
    if LEAD not in source.coords:
        raise UserError(
            "The files hold no lead times, so they are no forecast. An analysis can serve as --climate."
        )
    times = standard_times(source.times)
    at = positions(times, np.array([start or times[-1]], dtype="datetime64[ns]"))
    if at[0] < 0:
        raise UserError(
            f"The files have no start at {label(start)}. They start {label(times[0])} to {label(times[-1])}."
        )

    all_hours = source.coords[LEAD] / HOUR
    is_held = {name: field.held()[at[0]] & (all_hours % 1 == 0) for name, field in source.fields.items()}
    lead_hours = _even_leads(all_hours[is_held[temperature]].astype(int), days)
    has_dewpoint = (
        temperature == "t2m" and "d2m" in is_held and np.isin(lead_hours, all_hours[is_held["d2m"]]).all()
    )

    def read(variable: str, lead: int, member: int) -> tuple[LatLonGrid, Array]:
        name = temperature if variable == "t2m" else variable
        index = {"time": at, LEAD: np.flatnonzero(all_hours == lead), MEMBER: np.array([member])}
        values = source.read([name], {dim: index[dim] for dim in source.coords})[name]
        return source.grid, values.reshape(source.grid.shape)

    return ExternalEnsemble(
        "outlook",
        source.data_kind,
        source.fingerprint,
        times[at[0]].astype("datetime64[s]").item(),
        lead_hours,
        list(range(len(source.coords.get(MEMBER, [0])))),
        ("t2m", "d2m") if has_dewpoint else ("t2m",),
        read,
        credit=source.attrs.get("credit"),
        unavailable={} if has_dewpoint else {"heat_index": _NO_DEWPOINT},
    )
