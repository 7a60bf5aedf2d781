"""Decides which side of a comparison each `--name` and `--units` option is meant for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from heatcast.data.canonical import variables
from heatcast.data.canonical.units import is_stated, same_units
from heatcast.data.reading.pieces import Piece
from heatcast.data.reading.stations.source import StationSource
from heatcast.data.source import Source
from heatcast.errors import UserError, suggestion

# A side that no option names follows the one that it is a part of.
_FOLLOWS = {"reforecasts": "forecast", "climatology": "truth"}
SIDES = ("forecast", "truth", "against", *_FOLLOWS)


@dataclass(frozen=True)
class Options:
    names: dict[str, str]
    units: dict[str, str]
    bare_units: dict[str, str] = field(default_factory=dict)  # those that name no side

    def stations(self, uris: Sequence[str], only: Sequence[str], *, as_truth: bool = False) -> StationSource:
        """Units that name no side hold only where the stations' files state none."""
        for_this_side = dict(self.units.items() - self.bare_units.items())
        return StationSource(
            uris, self.names, for_this_side, only=only, as_truth=as_truth, unstated_units=self.bare_units
        )


def options_by_side(
    uris: Mapping[str, tuple[str, ...]], names: Mapping[str, str], units: Mapping[str, str]
) -> dict[str, Options]:
    """`truth:t2m` names its side. Bare names hold for all sides, and bare units for those that need them."""
    options = {side: Options(_bare(names) | _for_side(names, side), {}, _bare(units)) for side in uris}
    for name, stated in _bare(units).items():
        undecided = [side for side in uris if name not in _for_side(units, side)]
        for side in _sides_that_need(name, stated, {side: uris[side] for side in undecided}, options):
            options[side].units[name] = stated
    for side, side_options in options.items():
        side_options.units.update(_for_side(units, side))
    return options


def _bare(given: Mapping[str, str]) -> dict[str, str]:
    return {key: value for key, value in given.items() if ":" not in key}


def _for_side(given: Mapping[str, str], side: str) -> dict[str, str]:
    by_side: dict[str, dict[str, str]] = {prefix: {} for prefix in SIDES}
    for key, value in given.items():
        prefix, colon, name = key.partition(":")
        if colon and prefix not in SIDES:
            raise UserError(
                f"'{prefix}' in '{key}={value}' is no side of a score. {suggestion(prefix, SIDES)}"
            )
        if colon:
            by_side[prefix][name] = value
    return by_side[_FOLLOWS.get(side, side)] | by_side[side]


@dataclass(frozen=True)
class _Reading:
    """How one side's variable comes out, with the option or without it."""

    piece: Piece
    median: float
    spread: float

    @property
    def is_possible(self) -> bool:
        low, high = self.piece.limits
        return not (self.median < low or self.median > high)


def _reading(
    uris: tuple[str, ...], names: Mapping[str, str], name: str, units: str | None
) -> _Reading | None:
    try:
        source = Source(uris, names, {name: units} if units else {}, only=[name])
    except UserError:
        return None
    pieces = [
        *(piece for field in source.fields.values() for piece in field.pieces),
        *source.statics.values(),
    ]
    piece = next((piece for piece in pieces if name in (piece.name, piece.name_in_file)), None)
    if piece is None:
        return None
    values = piece.convert.apply(piece.sample())
    values = values[np.isfinite(values)]
    return _Reading(
        piece, *((float(np.median(values)), float(values.std())) if values.size else (np.nan, 0.0))
    )


def _sides_that_need(
    name: str, units: str, uris: Mapping[str, tuple[str, ...]], options: Mapping[str, Options]
) -> list[str]:
    in_need, willing, unreadable = {}, [], []
    is_said_already = False
    for side, files in uris.items():
        alone, helped = (_reading(files, options[side].names, name, given) for given in (None, units))
        if helped is None:
            if alone is None:  # so that the error is about the units that were given
                unreadable.append(side)
            continue
        in_file = "" if alone is None else alone.piece.units_in_file
        if alone is not None and alone.is_possible and not helped.is_possible:
            continue
        if alone is None or not is_stated(in_file) or (helped.is_possible and not alone.is_possible):
            in_need[side] = helped
        elif same_units(in_file, units):
            is_said_already = True
        else:
            willing.append(side)
    question = f"Say which, as in --units forecast:{name}={units} or --units truth:{name}={units}."
    if willing and not (in_need or is_said_already):
        raise UserError(
            f"It is unclear which side --units {name}={units} is for: each states its units. {question}"
        )
    medians = [reading.median for reading in in_need.values()]
    spread = max((reading.spread for reading in in_need.values()), default=0)
    if (
        len(in_need) > 1
        and variables.describe(name).units
        and np.ptp(medians) > max(spread, 0.02 * max(medians))
    ):
        raise UserError(
            f"It is unclear which side --units {name}={units} is for: the {' and the '.join(in_need)} lack units, "
            f"and their values are far apart. {question}"
        )
    return [*in_need, *unreadable]
