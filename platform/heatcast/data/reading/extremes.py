"""Names maxima and minima by their windows. Only one over a day is `tasmax` or `tasmin`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.reading.combination import split_by_span
from heatcast.data.reading.pieces import Piece, Statistic, by_name
from heatcast.data.reading.timing import NO_TIME, Timing, usual_gap
from heatcast.times import DAY, HOUR

DAILY_NAMES: dict[Statistic, str] = {"maximum": "tasmax", "minimum": "tasmin"}
SHORT_NAMES: dict[Statistic, str] = {"maximum": "mx2t", "minimum": "mn2t"}  # ECMWF's, before the hours
_STATISTIC_OF_NAME = {name: statistic for statistic, name in DAILY_NAMES.items()}


def resolve(pieces: Sequence[Piece]) -> Iterator[Piece]:
    """The same pieces, with extremes under names that say what they are."""
    extremes = []
    for piece in map(_without_loose_bounds, pieces):
        named = _STATISTIC_OF_NAME.get(piece.name)
        # GRIB 1 has one code for both extremes, which ecCodes reads as a maximum.
        if named and piece.statistic in (None, "point", "maximum", named):
            extremes.append(replace(piece, statistic=named))
        elif piece.is_known and piece.statistic in DAILY_NAMES and "_daily_" not in piece.name:
            name = (
                DAILY_NAMES[piece.statistic] if piece.name == "t2m" else f"{piece.name}_{piece.statistic[:3]}"
            )
            extremes.append(replace(piece, name=name).by_rule("extremes"))
        else:
            yield piece
    for name, group in by_name(extremes).items():
        if name not in _STATISTIC_OF_NAME:
            yield from group
            continue
        unstated = [piece for piece in group if piece.when.spans is None]
        stated = [piece for piece in group if piece.when.spans is not None]
        for piece in (*stated, *_with_inferred_windows(unstated)):
            yield from _named_by_span(piece)


def _without_loose_bounds(piece: Piece) -> Piece:
    """CDO bounds a day by its first and last sample, as in 00 to 18 UTC. That says no more than the date."""
    timing = piece.when
    if timing.spans is None:
        return piece
    is_most_of_a_day = ((timing.spans >= 18 * HOUR) & (timing.spans < DAY)).all() and not timing.has_leads
    if not timing.spans.any() or (is_most_of_a_day and (usual_gap(timing.starts) or DAY) >= DAY):
        return replace(piece, timing=replace(timing, spans=None, overhangs=None))
    return piece


def _with_inferred_windows(pieces: list[Piece]) -> Iterator[Piece]:
    """Where a file gives no window, an extreme is taken to reach back to the record before."""
    if not pieces:
        return
    leads = np.unique(np.concatenate([piece.when.leads for piece in pieces]))
    gap = usual_gap(np.concatenate([piece.when.valid for piece in pieces]))
    for piece in pieces:
        is_ours = piece.long_name == variables.describe(piece.name).long_name
        is_ecmwfs = piece.name_in_file in SHORT_NAMES.values()
        spans = _gaps_before(piece.when, leads, gap)
        if is_ours or (spans is None and not is_ecmwfs) or (spans is not None and (spans >= DAY).all()):
            yield replace(piece, window_note="taken to be a day")
        elif spans is None or (is_ecmwfs and not piece.when.has_leads and (spans > HOUR).any()):
            yield _of_unknown_window(piece)
        else:
            note = "taken to reach back to the record before"
            yield replace(piece, timing=piece.when.with_windows(spans), window_note=note)


def _gaps_before(timing: Timing, leads: Array, gap: np.timedelta64 | None) -> Array | None:
    """The time from each record back to the one before. None if there is only one."""
    if len(leads) == 1:
        is_short_forecast = NO_TIME < leads[0] < DAY
        gap = min(gap or DAY, leads[0]) if is_short_forecast else gap
        return None if gap is None else np.full(len(timing.leads), gap)
    gaps = np.diff(leads)
    if (gaps >= DAY).all():
        return np.full(len(timing.leads), DAY)
    # A gap that is longer than the next is a missing record, not a longer window.
    gaps = np.minimum.accumulate(gaps[::-1])[::-1]
    gaps = np.concatenate([[min(leads[0], gaps[0])], gaps])
    return np.asarray(gaps[np.searchsorted(leads, timing.leads)])


def _of_unknown_window(piece: Piece) -> Piece:
    """ERA5's mx2t covers one hour, however few of its hours were downloaded."""
    assert piece.statistic is not None
    name = SHORT_NAMES[piece.statistic]
    note = f"of unknown length: for six hours, say so with --name {piece.name_in_file}={name}6"
    long_name = f"{piece.statistic} 2 m temperature over an unknown window"
    return replace(piece, name=f"{name}_window", long_name=long_name, window_note=note).by_rule("extremes")


def _named_by_span(piece: Piece) -> Iterator[Piece]:
    if piece.when.spans is None:
        yield piece
        return
    assert piece.statistic is not None
    for seconds, part in split_by_span(piece).items():
        hours = seconds / 3600
        if hours == 24:
            yield part
        elif seconds:
            assert part.when.overhangs is not None
            yield replace(
                part,
                name=f"{SHORT_NAMES[piece.statistic]}{hours:g}",
                long_name=f"{piece.statistic} 2 m temperature over {hours:g} hours",
                timing=part.when.restamped(part.when.overhangs),  # at the window's end
            ).by_rule("extremes")
