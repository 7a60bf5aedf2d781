"""Turns energy into a mean flux, and sums since a start into sums since the record before."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.units import Conversion
from heatcast.data.reading.combination import (
    Term,
    cases_of,
    combined_piece,
    key_step,
    split_by_span,
    stitched_by_span,
)
from heatcast.data.reading.pieces import LeftOut, Piece, by_name
from heatcast.data.reading.timing import GRIB_LEAD
from heatcast.errors import UserError
from heatcast.times import HOUR, hour_of_day, positions, spread_evenly

_TYPICAL_OLR_W_M2 = 240.0
_USUAL_HOURS = np.array([1, 3, 6, 12, 24])
# How far a field's mean may be from the typical one, as the logarithm of their ratio.
_CLOSE, _ROUGHLY = 0.3, 0.45
_SAMPLED_PIECES, _SAMPLED_RECORDS = 6, 4


def resolve(pieces: Sequence[Piece]) -> Iterator[Piece | LeftOut]:
    """The same pieces, but for accumulated ones."""
    for name, group in by_name(pieces).items():
        is_flux = name in ("olr", "solar_flux")
        if is_flux:
            try:
                group = _as_fluxes(group)
            except UserError as error:
                yield group[0].left_out(str(error))
                continue
        statistic = "mean" if is_flux else "sum"
        windowed = [piece for piece in group if piece.statistic == statistic and piece.when.spans is not None]
        yield from (piece for piece in group if piece not in windowed)
        yield from _differenced(windowed, are_means=is_flux) if windowed else ()


def _as_fluxes(pieces: list[Piece]) -> list[Piece]:
    sums = [piece for piece in pieces if piece.statistic == "sum" and not piece.convert.magnitude]
    fluxes = [piece for piece in pieces if piece not in sums]
    stated = [piece for piece in sums if piece.when.spans is not None]
    if len(stated) < len(sums) and sums[0].name != "olr":  # sunshine varies too much to show its window
        raise UserError("It is accumulated, but the file does not say over how long. Add time bounds.")
    for piece in (*stated, *_with_inferred_windows([piece for piece in sums if piece not in stated])):
        for seconds, part in split_by_span(piece).items():
            if seconds:  # nothing has gathered at step 0
                fluxes.append(
                    replace(part, statistic="mean", convert=Conversion(1 / seconds, magnitude=True))
                )
    return fluxes


@dataclass(frozen=True)
class _Samples:
    """A few records, and how many hours of typical radiation each holds."""

    hours_worth: Array
    lead_hours: Array
    hours_since_midnight: Array

    @classmethod
    def of(cls, pieces: list[Piece]) -> "_Samples":
        rows = []
        for at in spread_evenly(np.arange(len(pieces)), _SAMPLED_PIECES):
            timing = pieces[at].when
            records = np.flatnonzero(timing.leads) if timing.has_leads else np.arange(len(timing.leads))
            for record in np.union1d(records[:2], spread_evenly(records, _SAMPLED_RECORDS)):
                field = np.abs(pieces[at].field_in_file(record))
                if (field > 0).any():
                    hours_worth = np.nanmean(field, dtype=np.float64) / 3600 / _TYPICAL_OLR_W_M2
                    hour = hour_of_day(timing.starts[[record]] + timing.leads[[record]])[0]
                    rows.append((hours_worth, timing.leads[record] / HOUR, hour or 24))
        return cls(*np.reshape(rows, (-1, 3)).T)

    @property
    def grows_with_lead(self) -> bool:
        """Whatever the climate, a sum since the start is about in proportion to its lead."""
        if len(np.unique(self.lead_hours)) < 2 or not self.lead_hours.all():
            return False
        return bool(np.log(self.hours_worth / self.lead_hours).std() < np.log(self.hours_worth).std() / 2)

    def misfit(self, window_hours: Array | float) -> float:
        """How badly windows of these lengths explain the records."""
        with np.errstate(divide="ignore"):
            return float(np.abs(np.log(self.hours_worth / window_hours)).max(initial=0))


def _rule(samples: _Samples, *, is_grib: bool) -> tuple[str, int]:
    """What the records are summed over, and the hours of the best fixed window."""
    fixed_hours = int(min(_USUAL_HOURS, key=samples.misfit))
    has_leads = samples.lead_hours.any()
    # In GRIB, a sum with no range is one since the start, unless it is one of ERA5's hours.
    has_one_lead = has_leads and len(np.unique(samples.lead_hours)) == 1
    if samples.grows_with_lead or (is_grib and has_one_lead and samples.misfit(1) > _CLOSE):
        return "since the start", fixed_hours
    misfits = {
        "fixed": samples.misfit(fixed_hours),
        "since the start": samples.misfit(samples.lead_hours) if has_leads else np.inf,
        "since 00 UTC": samples.misfit(samples.hours_since_midnight),
    }
    # Since 00 UTC is rare, so records that a commoner window explains are not taken for it.
    close = [rule for rule, misfit in misfits.items() if misfit < _CLOSE and rule != "since 00 UTC"]
    rule = min(close or misfits, key=misfits.__getitem__)
    if misfits[rule] > (_CLOSE if len(samples.hours_worth) == 1 else _ROUGHLY):
        raise UserError(
            "It is accumulated, but neither the file nor its values say over how long. Add time bounds, "
            "or divide it by the seconds of its window and set its units to 'W m-2'."
        )
    return rule, fixed_hours


def _with_inferred_windows(pieces: list[Piece]) -> Iterator[Piece]:
    """Files often do not say over how long they accumulate, but the possible windows are far apart."""
    if not pieces:
        return
    rule, fixed_hours = _rule(_Samples.of(pieces), is_grib=pieces[0].when.lead_from == GRIB_LEAD)
    is_forecast = any(piece.when.has_leads for piece in pieces)
    for piece in pieces:
        timing = piece.when
        if rule == "fixed":
            spans = np.where(is_forecast & (timing.leads == 0 * HOUR), 0, fixed_hours) * HOUR
        elif rule == "since the start":
            spans = timing.leads
        else:
            spans = ((hour_of_day(timing.valid) - 1) % 24 + 1) * HOUR
        note = f"judged from its values to be summed {'over that window' if rule == 'fixed' else rule}"
        windowed = replace(piece, timing=timing.with_windows(spans), window_note=note)
        yield windowed if rule == "fixed" else windowed.by_rule("inferred sums")


def _differenced(pieces: list[Piece], *, are_means: bool) -> list[Piece]:
    """Each case takes its shortest window, less the longest shorter one that begins with it."""
    sources = stitched_by_span(pieces)
    if len(sources) < 2:
        return pieces
    timing = cases_of(pieces)
    along_leads = timing.has_leads
    spans, earlier = np.zeros((2, len(timing.keys)), dtype=np.int64)  # in seconds; zero for none
    for span in sorted(sources, reverse=True):
        spans[positions(timing.keys, sources[span].keys)] = span
    begins = (
        timing.keys
        - np.array([key_step(int(span), along_leads=along_leads) for span in sorted(sources)])[
            np.searchsorted(sorted(sources), spans)
        ]
    )
    for span in sorted(sources):
        ends = begins + key_step(span, along_leads=along_leads)
        earlier[(span < spans) & (positions(sources[span].keys, ends) >= 0)] = span
    if not earlier.any() and sum(len(source.keys) for source in sources.values()) == len(spans):
        return pieces

    def terms(places: Array) -> Iterator[Term]:
        for sign, term_spans in ((1, spans[places]), (-1, earlier[places])):
            for span in np.unique(term_spans[term_spans > 0]).tolist():
                into = np.flatnonzero(term_spans == span)
                keys = begins[places[into]] + key_step(span, along_leads=along_leads)
                share = span / (spans - earlier)[places[into]] if are_means else 1.0
                yield Term(sources[span], into, keys, sign * share)

    windows = timing.with_windows((spans - earlier).astype("timedelta64[s]"))
    note = ", ".join(filter(None, (pieces[0].window_note, "differenced from one record to the next")))
    return [replace(combined_piece(pieces, windows, terms, np.add), window_note=note)]
