"""Anyone's ensemble in files, for an outlook: at steps through the day, or as one value a day."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, partial

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.canonical.derived import ingredients
from heatcast.data.feeds.parameters import HIGHEST, LOWEST, SUNSHINE
from heatcast.data.preparing.analysis import standard_times
from heatcast.data.reading.windows import hours_to_its_date
from heatcast.data.source import Source
from heatcast.errors import UserError, suggestion
from heatcast.heat.variables import INDEX_FORMS, derivable_from
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import DAY, HOUR, label, positions
from heatcast_serving.outlook.members import ExternalEnsemble
from heatcast_serving.products.definitions.days import LONGEST_STEP_HOURS
from heatcast_serving.products.definitions.layers import DAILY_LOWS
from heatcast_serving.products.delivery.issue import UNNAMED

_LONGEST_BRIDGED_HOURS = 12  # between two leads of an input such as the dewpoint, which changes slowly

# For each stored variable and lead: the files' variables, leads and weights that make it up.
Recipes = dict[tuple[str, int], list[tuple[str, int, float]]]


@dataclass(frozen=True)
class _Members:
    """The members of one forecast in a source. Leads count from the latest of their starts."""

    source: Source
    start: np.datetime64
    start_positions: dict[int, int]  # for the position of each member

    @classmethod
    def of(cls, source: Source, variable: str, start: datetime | None) -> "_Members":
        """Members that each have only one start are a lagged ensemble. Otherwise one start is taken."""
        times, is_held = standard_times(source.times), source.fields[variable].members_held()
        latest = times[is_held.any(axis=1)][-1]
        (at,) = positions(times, np.array([start or latest], dtype="datetime64[ns]"))
        if at < 0 or not is_held[at].any():
            raise UserError(
                f"The files have no start at {label(start)}. They start {label(times[0])} to {label(latest)}."
            )
        first = 0 if is_held.sum(axis=0).max() == 1 else at
        starts, members = np.nonzero(is_held[first : at + 1])
        return cls(
            source, times[at], dict(sorted(zip(members.tolist(), (first + starts).tolist(), strict=True)))
        )

    @cached_property
    def numbers(self) -> dict[int, int]:
        """The position of each member, by its number in the files. Names are numbered in their order."""
        labels = self.source.coords.get(MEMBER, np.zeros(1, dtype=int))
        is_numbered = labels.dtype.kind in "iuf" and (labels % 1 == 0).all()
        return {int(labels[at]) if is_numbered else at: at for at in self.start_positions}

    def _lead_hours(self, start_position: int) -> Array:
        lag = self.start - standard_times(self.source.times[start_position, None])[0]
        return np.asarray((self.source.coords[LEAD] - lag) / HOUR)

    def held_leads(self, variable: str) -> Array:
        """In whole hours, for any member."""
        if variable not in self.source.fields:
            return np.zeros(0, dtype=int)
        is_held = self.source.fields[variable].held()
        leads = np.concatenate(
            [self._lead_hours(at)[is_held[at]] for at in set(self.start_positions.values())]
        )
        return np.unique(leads[(leads >= 0) & (leads % 1 == 0)]).astype(int)

    def field(self, variable: str, lead: int, position: int) -> Array:
        at = self.start_positions[position]
        index = {
            "time": np.array([at]),
            LEAD: np.flatnonzero(self._lead_hours(at) == lead),
            MEMBER: np.array([position]),
        }
        if not len(index[LEAD]):
            return np.full(self.source.grid.shape, np.nan, dtype=np.float32)
        values = self.source.read([variable], {dim: index[dim] for dim in self.source.coords})[variable]
        return values.reshape(self.source.grid.shape)

    def has_values(self, variable: str) -> bool:
        """A file may list a variable that is empty."""
        leads, some = self.held_leads(variable), list(self.start_positions)[:2]
        fields = (self.field(variable, lead, at) for lead in (*leads[:2], *leads[-1:]) for at in some)
        return any(np.isfinite(field).any() for field in fields)


def _require_days(held: int, wanted: int | None, leads: Array) -> int:
    if held < (wanted or 1):
        raise UserError(
            f"The forecast holds {held} whole days, and {wanted or 1} are needed. "
            f"Its leads in hours begin {', '.join(map(str, leads[:8]))}."
        )
    return wanted or held


def _at_or_between(variable: str, lead: int, held: Array) -> list[tuple[str, int, float]]:
    before, after = held[held <= lead][-1:], held[held >= lead][:1]
    if not (len(before) and len(after) and 0 < after[0] - before[0] <= _LONGEST_BRIDGED_HOURS):
        return [(variable, lead, 1.0)]
    share = float((lead - before[0]) / (after[0] - before[0]))
    return [(variable, int(before[0]), 1 - share), (variable, int(after[0]), share)]


def _other_inputs(members: _Members, leads: Mapping[int, int], indices: Collection[str]) -> Recipes:
    """Of the derived heat variables, and of these indices. `leads` gives the files' lead for each stored one."""
    listed = {"t2m", *members.source.fields}
    derived = *derivable_from(listed), *(form for index in indices for form in INDEX_FORMS[index])
    names = {name for variable in derived for name in ingredients(variable, listed - {variable})} - {"t2m"}
    held = {name: members.held_leads(name) for name in sorted(names) if members.has_values(name)}

    def lead_of(name: str, lead: int) -> int:
        """A flux has no value at the start, so it takes that of the next day."""
        return 24 if name == SUNSHINE and lead == 0 and 0 not in held[name] else lead

    return {
        (name, stored): _at_or_between(name, lead_of(name, lead), held[name])
        for name in held
        for stored, lead in leads.items()
    }


def _by_steps(members: _Members, days: int | None, indices: Collection[str]) -> Recipes:
    """Every lead that there is, and the extremes between them if each has its own."""
    held = members.held_leads("t2m")
    last_hour = 24 * _require_days(held[-1] // 24, days, held)
    leads = held[: np.searchsorted(held, last_hour) + 1].tolist()
    recipes: Recipes = {("t2m", lead): [("t2m", lead, 1.0)] for lead in leads}
    for stored, prefix in ((HIGHEST, "mx2t"), (LOWEST, "mn2t")):
        spans = np.diff(leads, prepend=0)
        names = {lead: f"{prefix}{span}" if lead else "t2m" for lead, span in zip(leads, spans, strict=True)}
        if all(lead in members.held_leads(name) for lead, name in names.items()):
            recipes |= {(stored, lead): [(name, lead, 1.0)] for lead, name in names.items()}
    return recipes | _other_inputs(members, {lead: lead for lead in leads}, indices)


def _leads_by_date(members: _Members, variable: str) -> dict[int, int]:
    """For so many days after the start's date, the lead that holds that day.

    A stated window is dated by its afternoon, and any other value by its valid time.
    """
    window, held = members.source.windows().get(variable), members.held_leads(variable)
    leads = held[(held - held[:1]) % 24 == 0] if len(held) else held
    moments = members.start + leads * HOUR
    if window and window.is_stated and window.span == 86400:
        moments += (
            np.timedelta64(window.overhang - window.span, "s") + hours_to_its_date(members.source.grid) * HOUR
        )
    dates = (moments.astype("datetime64[D]") - members.start.astype("datetime64[D]")) // DAY
    return {date: lead for date, lead in zip(dates.tolist(), leads.tolist(), strict=True) if date >= 0}


def _by_dates(members: _Members, temperature: str, days: int | None, indices: Collection[str]) -> Recipes:
    """A stored lead is valid on its day's date. A day that the files skip is missing."""
    highs, lows = _leads_by_date(members, temperature), _leads_by_date(members, "tasmin")
    first, last = min(highs, default=0), max(highs, default=-1)
    dates = range(first, first + _require_days(last + 1 - first, days, members.held_leads(temperature)))
    leads = {24 * date: highs.get(date, -1) for date in dates}
    recipes: Recipes = {("t2m", stored): [(temperature, lead, 1.0)] for stored, lead in leads.items()}
    if members.has_values("tasmin"):
        recipes |= {(DAILY_LOWS, 24 * date): [("tasmin", lows.get(date, -1), 1.0)] for date in dates}
    return recipes | _other_inputs(members, leads, indices)


def _read(
    members: _Members, recipes: Recipes, variable: str, lead: int, number: int
) -> tuple[LatLonGrid, Array]:
    position = members.numbers[number]
    parts = [weight * members.field(name, at, position) for name, at, weight in recipes[variable, lead]]
    return members.source.grid, np.sum(parts, axis=0)


def files_ensemble(
    uris: Sequence[str],
    start: datetime | None,
    days: int | None,
    names: Mapping[str, str],
    units: Mapping[str, str],
    indices: Collection[str] = (),
) -> ExternalEnsemble:
    """From the files' latest start, unless one is given. Daily maxima serve unless t2m has steps that show the high."""
    source = Source(uris, names, units)
    source.refuse_if_faulty(["t2m"])
    held = [name for name in ("t2m", "tasmax") if name in source.fields]
    if not held:
        raise UserError(f"The files hold no members of t2m. {suggestion('t2m', source.fields)}")
    if LEAD not in source.coords:
        raise UserError(
            "The files hold no lead times, so they are no forecast. An analysis can serve as --climate."
        )
    members = _Members.of(source, held[0], start)
    shortest_step = np.diff(members.held_leads("t2m")).min(initial=24)
    temperature = "t2m" if shortest_step <= LONGEST_STEP_HOURS else held[-1]
    is_daily = temperature == "tasmax" or shortest_step == 24
    recipes = (
        _by_dates(members, temperature, days, indices) if is_daily else _by_steps(members, days, indices)
    )
    lead_hours, statistic = (
        sorted({lead for _, lead in recipes}),
        source.fields[temperature].pieces[0].statistic,
    )
    unavailable = {}
    if is_daily and statistic not in ("maximum", "mean"):
        unavailable["steps"] = (
            "Steps of 24 hours cannot show the day's high, so each value is taken as its whole day's."
        )
    return ExternalEnsemble(
        UNNAMED,
        source.data_kind,
        source.fingerprint,
        members.start.astype("datetime64[s]").item(),
        lead_hours,
        list(members.numbers),
        tuple(dict.fromkeys(name for name, _ in recipes)),
        partial(_read, members, recipes),
        credit=source.attrs.get("credit"),
        unavailable=unavailable,
        daily_values=("means" if statistic == "mean" else "highs") if is_daily else None,
    )
