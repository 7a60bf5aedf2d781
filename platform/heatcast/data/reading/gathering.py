"""Settles which of the pieces from a source's files are used, and under which names."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from heatcast.data.canonical import variables
from heatcast.data.reading import accumulations, extremes, windows
from heatcast.data.reading.pieces import LeftOut, Piece, by_name, timings_of
from heatcast.errors import UserError

FORECAST_AS_ANALYSIS = (
    "It is a forecast (it has lead times, and several values for one valid time). "
    "Training and truth need analyses."
)


@dataclass
class Gathered:
    changing: list[Piece] = field(default_factory=list)
    static: list[Piece] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)

    def keep(self, items: Iterable[Piece | LeftOut]) -> list[Piece]:
        """The pieces among the items. The others join `left_out`."""
        items = list(items)
        self.left_out += [item for item in items if isinstance(item, LeftOut)]
        return [item for item in items if isinstance(item, Piece)]


def gather(items: Iterable[Piece | LeftOut], only: Sequence[str]) -> Gathered:
    """With `only`, other variables that change in time are dropped, and have no say in the grid or the times."""
    gathered = Gathered()
    pieces = _qualified(gathered.keep(items))
    is_static = [piece.timing is None or variables.describe(piece.name).static for piece in pieces]
    gathered.static = [piece for piece, static in zip(pieces, is_static, strict=True) if static]
    gathered.static.sort(key=lambda piece: piece.rank)
    pieces = [piece for piece, static in zip(pieces, is_static, strict=True) if not static]

    pieces = list(extremes.resolve(pieces))
    if only:
        is_wanted = [
            any(piece.name == name or windows.is_part_of(piece, name) for name in only) for piece in pieces
        ]
        if any(is_wanted):
            pieces = [piece for piece, wanted in zip(pieces, is_wanted, strict=True) if wanted]
    pieces = gathered.keep(_one_of_each_meaning(pieces))
    pieces = _whole_variables(gathered.keep(_on_one_grid(pieces)), gathered.left_out)
    pieces = gathered.keep(accumulations.resolve(_with_controls(pieces)))
    gathered.changing = windows.with_one_stamp_a_day(pieces)
    return gathered


def _qualified(pieces: list[Piece]) -> list[Piece]:
    """Where one name covers several things, such as `t` at the ground and at 80 m, each says which it is."""
    kinds = {name: {piece.qualifier for piece in group} for name, group in by_name(pieces).items()}
    return [
        replace(piece, name=f"{piece.name}_{piece.qualifier}", is_known=False)
        if piece.qualifier and len(kinds[piece.name]) > 1
        else piece
        for piece in pieces
    ]


def _one_of_each_meaning(pieces: list[Piece]) -> Iterable[Piece | LeftOut]:
    """A file may hold both `z` and `gh`. The lesser goes, unless it has times that the better lacks."""
    grouped: dict[tuple[str, str], list[Piece]] = {}
    for piece in pieces:
        grouped.setdefault((piece.origin, piece.name), []).append(piece)
    for piece in pieces:
        better = [other for other in grouped[piece.origin, piece.name] if other.rank < piece.rank]
        if any(_covers(other, piece) for other in better):
            yield piece.left_out(f"{better[0].name_in_file} gives {piece.name} already.", is_fault=False)
        else:
            yield piece


def _covers(piece: Piece, other: Piece) -> bool:
    has_members = other.members is None or (
        piece.members is not None and set(other.members) <= set(piece.members)
    )
    return has_members and (piece.when is other.when or bool(np.isin(other.when.keys, piece.when.keys).all()))


def _on_one_grid(pieces: list[Piece]) -> Iterable[Piece | LeftOut]:
    if not pieces:
        return
    first = next((piece for piece in pieces if piece.is_known), pieces[0])
    fits = {id(piece.grid): piece.grid for piece in pieces}
    fitting = {key for key, grid in fits.items() if grid.matches(first.grid)}
    used_files = {piece.origin for piece in pieces if id(piece.grid) in fitting}
    for piece in pieces:
        if id(piece.grid) in fitting:
            yield piece
            continue
        problem = (
            f"on a {piece.grid}, but {first.name} in {first.origin} is on a different {first.grid}. "
            "Put them on one grid, or leave one out."
        )
        if piece.is_known and piece.origin not in used_files:
            raise UserError(f"{piece.name} in {piece.origin} is {problem}")
        yield piece.left_out(f"It is {problem}")


def _whole_variables(pieces: list[Piece], left_out: list[LeftOut]) -> list[Piece]:
    """A variable that one of its files cannot give is not used at all, or that file would go unnoticed."""
    given = {(piece.origin, piece.name) for piece in pieces}
    broken = {item.name for item in left_out if item.is_fault and (item.origin, item.name) not in given}
    return [piece for piece in pieces if piece.name not in broken]


def _with_controls(pieces: list[Piece]) -> list[Piece]:
    """Beside numbered members of a variable, a record without a number is the control: member 0."""
    labels = {piece.name: piece.members for piece in pieces if piece.members is not None}
    return [
        replace(piece, members=np.zeros(1, dtype=int).astype(labels[piece.name].dtype))
        if piece.members is None and piece.name in labels
        else piece
        for piece in pieces
    ]


def as_analyses(pieces: Sequence[Piece]) -> Iterable[Piece | LeftOut]:
    """Each record at its valid time, for the variables that have one value for each."""
    for group in by_name(pieces).values():
        timings = timings_of(group)
        if not any(timing.has_leads for timing in timings):
            yield from group
            continue
        cases = np.unique(np.concatenate([timing.keys for timing in timings]))
        valid = np.unique(np.concatenate([timing.valid for timing in timings]))
        if len(valid) < len(cases):
            yield group[0].left_out(FORECAST_AS_ANALYSIS)
        else:
            yield from (
                replace(piece, timing=piece.when.as_analysis).by_rule("valid times") for piece in group
            )
