"""How a variable of a source was understood, for `inspect` to show."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from heatcast.data.canonical.units import is_stated
from heatcast.data.reading.combination import Combination
from heatcast.data.reading.pieces import Piece
from heatcast.times import HOUR

_LISTED_WINDOWS = 3


def _joined(texts: Iterable[str]) -> str | None:
    """Each text once, since the files of a variable may differ."""
    return " or ".join(dict.fromkeys(filter(None, texts))) or None


def _window(pieces: Sequence[Piece]) -> str | None:
    statistic = _joined(piece.statistic or "" for piece in pieces)
    if statistic in (None, "point"):
        return statistic and "at an instant"
    spans = [piece.timing.spans for piece in pieces if piece.timing and piece.timing.spans is not None]
    lengths = [f"{span / HOUR:g}" for span in np.unique(np.concatenate(spans))] if spans else []
    listed = " or ".join(lengths) if len(lengths) <= _LISTED_WINDOWS else f"{lengths[0]} to {lengths[-1]}"
    window = f"{statistic} over {listed} h" if lengths else statistic
    note = _joined(piece.window_note for piece in pieces)
    return f"{window}, {note}" if note else window


def _as_in_file(piece: Piece) -> Piece:
    return _as_in_file(piece.stored.first) if isinstance(piece.stored, Combination) else piece


def understood(pieces: Sequence[Piece]) -> dict[str, Any]:
    """A variable's name in the file, its level, window and units, and the coordinates that give its times."""
    timings = [piece.timing for piece in pieces if piece.timing is not None]
    in_files = list(map(_as_in_file, pieces))
    return {
        "units": pieces[0].units,
        "long_name": pieces[0].attributes().get("long_name", pieces[0].name),
        "name_in_file": _joined(piece.name_in_file for piece in pieces),
        "level": _joined(piece.level for piece in pieces),
        "window": _window(pieces),
        "units_in_file": _joined(piece.units_in_file for piece in in_files if is_stated(piece.units_in_file)),
        "conversion": _joined(str(piece.convert) for piece in in_files),
        "start_from": _joined(timing.start_from for timing in timings),
        "lead_from": _joined(timing.lead_from for timing in timings),
    }


def as_phrases(understood: Mapping[str, Any]) -> Iterator[str]:
    yield f"from {understood['name_in_file']}" + (f" at {understood['level']}" if understood["level"] else "")
    if understood["window"]:
        yield understood["window"]
    yield f"{understood['units_in_file'] or 'no units in the file'}, {understood['conversion']}"
    if understood["lead_from"]:
        yield f"start from {understood['start_from']}, lead from {understood['lead_from']}"
    elif understood["start_from"]:
        yield f"time from {understood['start_from']}"
