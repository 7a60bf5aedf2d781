"""Surveys what a cycle of an ensemble feed holds of the fields that heat products need, and reads them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from itertools import islice

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.feeds.cycles import published_cycles
from heatcast.data.feeds.messages import Wanted
from heatcast.data.feeds.parameters import HIGHEST, LOWEST, SUNSHINE
from heatcast.data.feeds.providers import Feed
from heatcast.data.feeds.reader import Place, Reader
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import label

STEP_HOURS = 6
_FEWEST_MEMBERS = 2
_ENOUGH_SHARE = 0.9  # of the members must have a further variable, or else all go without it


def _parts(feed: Feed, variable: str, cycle: datetime, step: int, member: int) -> list[Wanted]:
    """The messages behind one variable at one step. At the start, an extreme is the temperature itself."""
    if variable == SUNSHINE:
        last = step or 24  # the start has no hours before it, so it takes those of the next day
        ends = (last, last - STEP_HOURS) if feed.centre == "ecmwf" else (last,)
        return [Wanted(variable, cycle, end, member) for end in ends if end]
    if variable not in (HIGHEST, LOWEST):
        return [Wanted(variable, cycle, step, member)]
    windows = [Wanted(variable, cycle, last, member, span) for last, span in feed.extreme_windows(step)]
    return windows or [Wanted("t2m", cycle, step, member)]


@dataclass(frozen=True)
class Survey:
    reader: Reader
    cycle: datetime
    steps: range
    members: tuple[int, ...]  # that have all the variables at all the steps
    variables: tuple[str, ...]
    places: dict[Wanted, Place]
    first_gap: Wanted | None

    @property
    def wholeness(self) -> tuple[bool, int, int]:
        """For comparing cycles: the greater is the better."""
        return len(self.members) >= _FEWEST_MEMBERS, len(self.members), len(self.variables)

    def read(self, variable: str, step: int, member: int) -> tuple[LatLonGrid, Array]:
        parts = _parts(self.reader.feed, variable, self.cycle, step, member)
        grids, fields = zip(*(self.reader.read(part, self.places[part]) for part in parts), strict=True)
        if variable == SUNSHINE and self.reader.feed.centre == "ecmwf":
            return grids[0], np.maximum(fields[0] - sum(fields[1:]), 0) / (3600 * STEP_HOURS)
        join: Callable[[Array, Array], Array] = np.maximum if variable == HIGHEST else np.minimum
        return grids[0], reduce(join, fields)


def _survey(reader: Reader, cycle: datetime, days: int, with_wind_and_sun: bool) -> Survey:
    feed, steps = reader.feed, range(0, 24 * days + 1, STEP_HOURS)
    groups = [("t2m",), ("d2m",), *([(HIGHEST, LOWEST)] if feed.has_extremes else [])]
    groups += [("u10", "v10", SUNSHINE)] if with_wind_and_sun else []
    needs = {
        (group, member): [
            part for name in group for step in steps for part in _parts(feed, name, cycle, step, member)
        ]
        for group in groups
        for member in range(feed.members)
    }
    everything = dict.fromkeys(wanted for messages in needs.values() for wanted in messages)
    located = reader.locate(everything)

    members, kept = list(range(feed.members)), list[tuple[str, ...]]()
    for group in groups:
        having = [member for member in members if all(wanted in located for wanted in needs[group, member])]
        if not kept or len(having) >= _ENOUGH_SHARE * len(members):
            members = having
            kept.append(group)
    places = {
        wanted: located[wanted] for group in kept for member in members for wanted in needs[group, member]
    }
    first_gap = next((wanted for wanted in everything if wanted not in located), None)
    return Survey(reader, cycle, steps, tuple(members), sum(kept, ()), places, first_gap)


def _latest(reader: Reader, days: int, with_wind_and_sun: bool) -> Survey:
    """The newest cycle that reaches its last step, or the one before it if that is more complete."""
    feed = reader.feed

    def last_step(cycle: datetime) -> list[Wanted]:
        reaches = feed.reach(cycle) >= 24 * days
        return [Wanted("t2m", cycle, 24 * days, member) for member in (0, 1) if reaches]

    surveys = []
    for cycle in islice(published_cycles(reader, last_step), 2):
        surveys.append(_survey(reader, cycle, days, with_wind_and_sun))
        if surveys[-1].first_gap is None:
            break
    best = max(surveys, key=lambda survey: survey.wholeness)
    if best is not surveys[0]:
        progress.say(
            f"The newest cycle is incomplete: it lacks {surveys[0].first_gap}. The one before is taken."
        )
    return best


def survey_of(
    reader: Reader, cycle: datetime | None, days: int, *, with_wind_and_sun: bool = False
) -> Survey:
    """Of this cycle, or else of the latest. Nothing but indexes is fetched."""
    feed = reader.feed
    if 24 * days > (reach := feed.reach(cycle) if cycle else feed.reach_hours):
        raise UserError(f"{feed.title} reaches only {reach // 24} days from this start. Lower --days.")
    survey = (
        _survey(reader, cycle, days, with_wind_and_sun) if cycle else _latest(reader, days, with_wind_and_sun)
    )
    if len(survey.members) < _FEWEST_MEMBERS:
        raise UserError(
            f"The cycle of {label(survey.cycle)} UTC is incomplete, or not on this host: it lacks {survey.first_gap}. "
            f"Lower --days, choose another --start, or try again later. {' '.join(reader.problems[-1:])}".strip()
        )
    return survey
