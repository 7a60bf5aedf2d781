"""Combines short windows into days, and matches the windows of one source with another's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.reading.combination import (
    Combination,
    Term,
    cases_of,
    combined_piece,
    key_step,
    stitched_by_span,
)
from heatcast.data.reading.extremes import DAILY_NAMES, SHORT_NAMES
from heatcast.data.reading.pieces import Piece, Statistic, by_name, timings_of
from heatcast.data.reading.stitched import Stitched
from heatcast.data.reading.timing import NO_TIME, Timing, usual_gap
from heatcast.sphere.latlon import LatLonGrid, circles_the_globe
from heatcast.times import DAY, HOUR, positions

_OPERATIONS: dict[Statistic | None, np.ufunc] = {"maximum": np.maximum, "minimum": np.minimum}
_DAY_SECONDS = 86400
_AFTERNOON_HOUR = 15


def _seconds(length: np.timedelta64 | Array) -> int:
    return int(length // np.timedelta64(1, "s"))


def _since_midnight(times: Array) -> Array:
    return np.asarray(times - times.astype("datetime64[D]"))


def _tiles(sources: Mapping[int, Stitched], ends: Timing, seconds: int) -> Iterator[tuple[int, Term]]:
    """Walk back from each end through windows that meet, longest first, until they cover so many seconds."""
    keys, remaining = ends.keys.copy(), np.full(len(ends.keys), seconds)
    walking = np.arange(len(keys))
    while len(walking):
        advanced = []
        for span in sorted(sources, reverse=True):
            fits = (remaining[walking] >= span) & (positions(sources[span].keys, keys[walking]) >= 0)
            into, walking = walking[fits], walking[~fits]
            if len(into):
                yield span, Term(sources[span], into, keys[into])
            keys[into] -= key_step(span, along_leads=ends.has_leads)
            remaining[into] -= span
            advanced.append(into[remaining[into] > 0])
        walking = np.concatenate(advanced)


def _combined(pieces: Sequence[Piece], seconds: int) -> Piece | None:
    """The statistic over so many seconds, at each time up to which the pieces' windows cover them exactly."""
    sources, ends = stitched_by_span(pieces), cases_of(pieces)
    covered = np.zeros(len(ends.keys), dtype=int)
    for span, term in _tiles(sources, ends, seconds):
        covered[term.into] += span
    if not (covered == seconds).any():
        return None
    operation = _OPERATIONS.get(pieces[0].statistic, np.add)

    def terms(places: Array) -> Iterator[Term]:
        for span, term in _tiles(sources, ends.only(places), seconds):
            yield replace(term, weights=span / seconds) if operation is np.add else term

    timing = ends.only(covered == seconds).with_windows(np.asarray(np.timedelta64(seconds, "s")))
    note = f"combined from {', '.join(by_name(pieces))}"
    return replace(combined_piece(pieces, timing, terms, operation), window_note=note)


def is_part_of(piece: Piece, daily_name: str) -> bool:
    """Whether a piece holds short windows of this daily extreme."""
    statistic = piece.statistic
    if statistic is None or DAILY_NAMES.get(statistic) != daily_name:
        return False
    return piece.name.startswith(SHORT_NAMES[statistic])


def is_combined_day(piece: Piece) -> bool:
    return isinstance(piece.stored, Combination) and piece.name in DAILY_NAMES.values()


def daily_extremes(pieces: Sequence[Piece], *, by_calendar_day: bool) -> Iterator[Piece]:
    """`tasmax` and `tasmin` over the 24 hours up to each time, or else over the date of each time."""
    for name in DAILY_NAMES.values():
        parts = [piece for piece in pieces if is_part_of(piece, name) and piece.when.spans is not None]
        day = _combined(parts, _DAY_SECONDS) if parts else None
        if day is not None and by_calendar_day:
            day = _at_each_time_of_its_date(day, cases_of(pieces).starts)
        if day is not None:  # a file's own daily value wins
            yield replace(day, name=name, long_name=variables.describe(name).long_name, preliminary=True)


def _at_each_time_of_its_date(day: Piece, times: Array) -> Piece | None:
    records = positions(day.when.starts, times - _since_midnight(times) + DAY)
    if not (records >= 0).any():
        return None
    timing = day.when.only(records[records >= 0])
    return replace(day, timing=timing.restamped(times[records >= 0] - timing.starts))


def with_one_stamp_a_day(pieces: list[Piece]) -> list[Piece]:
    """Daily variables are stamped at any hour. Where they differ in that, they are matched by date."""
    timings = timings_of(pieces)
    if len(timings) < 2 or any(timing.has_leads for timing in timings):
        return pieces
    for timing in timings:
        if (usual_gap(timing.starts) or DAY) < DAY:
            return pieces
    stamps = {name: cases_of(group).starts for name, group in by_name(pieces).items()}
    hours = {name: _since_midnight(times[:1])[0] for name, times in stamps.items()}
    gaps = [usual_gap(times) for times in stamps.values()]
    if len(set(hours.values())) < 2 or any(gap is None or gap != DAY for gap in gaps):
        return pieces
    # Values at an instant keep their hour.
    instants = {hours[piece.name] for piece in pieces if piece.statistic == "point"}
    others = {hours[piece.name] for piece in pieces if piece.statistic is None}
    if len(instants) > 1:
        return pieces
    hour = min(instants or others or hours.values())
    return [_on_its_date_at(piece, hour) for piece in pieces]


def _on_its_date_at(piece: Piece, hour: np.timedelta64) -> Piece:
    timing = piece.when
    within = timing.starts
    if timing.spans is not None and timing.overhangs is not None:  # it may be stamped at the day's end
        within = timing.starts + timing.overhangs - timing.spans // 2
    shift = within - _since_midnight(within) + hour - timing.starts
    if not shift.any():
        return piece
    note = ", ".join(
        filter(None, (piece.window_note, f"stamped {hour / HOUR:g} UTC like the other variables"))
    )
    return replace(piece, timing=timing.restamped(shift), window_note=note).by_rule("one stamp a day")


@dataclass(frozen=True)
class TimeWindow:
    """What a forecast's values cover, which its truth must cover too. Lengths are in seconds."""

    statistic: Statistic
    span: int
    overhang: int  # from the valid time to the window's end
    is_stated: bool  # if not, it is a day that the file leaves unbounded
    time_of_day: int | None  # of the valid times, if they share one

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> "TimeWindow | None":
        """None for values at an instant, or for windows that differ."""
        statistic, timings = pieces[0].statistic, timings_of(pieces)
        if statistic not in ("maximum", "minimum", "mean"):
            return None
        valid = np.concatenate([timing.valid for timing in timings])
        hours = np.unique(_since_midnight(valid))
        time_of_day = _seconds(hours[0]) if len(hours) == 1 else None
        spans = [timing.spans for timing in timings if timing.spans is not None]
        overhangs = [timing.overhangs for timing in timings if timing.overhangs is not None]
        if len(spans) == len(timings):
            lengths = [np.unique(np.concatenate(values)) for values in (spans, overhangs)]
            if any(len(values) > 1 for values in lengths):
                return None
            return cls(statistic, _seconds(lengths[0][0]), _seconds(lengths[1][0]), True, time_of_day)
        if statistic == "mean" and usual_gap(valid) != DAY:
            return None
        ends_at_valid_time = time_of_day is None or any(timing.has_leads for timing in timings)
        overhang = 0 if ends_at_valid_time else _DAY_SECONDS - (time_of_day or 0)
        return cls(statistic, _DAY_SECONDS, overhang, False, time_of_day)


def hours_to_its_date(grid: LatLonGrid) -> int:
    """A window of 24 hours is dated by the afternoon in it: by the date so many hours after it begins.

    That is the afternoon in the middle of a regional grid, and at Greenwich for a global one.
    """
    is_round = circles_the_globe(np.array(grid.longitude))
    middle = 0.0 if is_round else (np.mean(grid.longitude) + 180) % 360 - 180
    return round(24 - _AFTERNOON_HOUR + float(middle) / 15)


def matched(pieces: list[Piece], window: TimeWindow) -> list[Piece]:
    """An analysed variable over a forecast's windows, and stamped as the forecast stamps them."""
    gap = usual_gap(cases_of(pieces).starts)
    is_finer = gap is not None and _seconds(gap) < window.span
    if window.statistic == "mean" and gap is not None and is_finer:
        mean = _combined([_as_mean(piece, gap) for piece in pieces], window.span)
        pieces = [] if mean is None else [mean]
    return [_stamped_like(piece, window, is_daily=not is_finer) for piece in pieces]


def _as_mean(piece: Piece, gap: np.timedelta64) -> Piece:
    """Stamped at its window's end. An instant stands for the time up to the next, as in a daily mean."""
    timing = piece.when
    if piece.statistic == "mean" and timing.overhangs is not None:
        return replace(piece, timing=timing.restamped(timing.overhangs))
    if piece.statistic == "mean":  # without bounds, as ERA5's fluxes over the hour before
        return replace(piece, timing=timing.with_windows(np.asarray(gap)))
    return replace(piece, statistic="mean", timing=timing.restamped(gap).with_windows(np.asarray(gap)))


def _stamped_like(piece: Piece, window: TimeWindow, *, is_daily: bool) -> Piece:
    timing = piece.when
    if piece.statistic != window.statistic:
        return piece
    overhangs = timing.overhangs
    if overhangs is None and is_daily and window.span == _DAY_SECONDS:
        overhangs = DAY - _since_midnight(timing.starts)  # a daily value without bounds is its date's
    shift: Array | np.timedelta64 = NO_TIME
    if overhangs is not None and (window.is_stated or isinstance(piece.stored, Combination)):
        shift = overhangs - np.timedelta64(window.overhang, "s")
    elif is_daily and window.time_of_day is not None:  # by date
        shift = np.timedelta64(window.time_of_day, "s") - _since_midnight(timing.starts)
    return replace(piece, timing=timing.restamped(shift))
