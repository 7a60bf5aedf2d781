"""Variables that follow from others. Analyses and each member of a forecast share these definitions."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.data import variables
from heatcast.data.units import GRAVITY
from heatcast.heat.indices import heat_index, wet_bulb

_DAILY = re.compile(r"(?P<base>.+)_daily_(?P<statistic>mean|min|max)")
_TOP_OF_MOISTURE_HPA = 300


@dataclass(frozen=True)
class Derivation:
    inputs: tuple[str, ...]
    function: Callable[..., Array]
    # If so, the function takes its one input at each step of the 24 hours up to the time, stacked first.
    is_daily: bool = False


def _vapour_transport(levels_hpa: Sequence[float]) -> Derivation:
    def integrate(*fields: Array) -> Array:
        q, u, v = (np.stack(fields[part::3]) for part in range(3))
        eastward, northward = (np.trapezoid(q * wind, 100 * np.array(levels_hpa), axis=0) for wind in (u, v))
        return np.asarray(np.hypot(eastward, northward) / GRAVITY)

    return Derivation(
        tuple(variables.at_level(base, level) for level in levels_hpa for base in "quv"), integrate
    )


def derivation(name: str, held: Collection[str]) -> Derivation | None:
    """How to make a variable from those that are held, or from others derived from them. None if there is no way."""
    found: Derivation | None = {
        "tau300_700": Derivation(("z300", "z700"), np.subtract),
        "heat_index": Derivation(("t2m", "d2m"), heat_index),
        "wet_bulb": Derivation(("t2m", "d2m", "sp") if "sp" in held else ("t2m", "d2m"), wet_bulb),
        "si10": Derivation(("u10", "v10"), np.hypot),
    }.get(name)
    if name == "ivt":
        levels = sorted({level for other in held if (level := variables.lookup(other)[1])})
        complete = [
            p
            for p in levels
            if p >= _TOP_OF_MOISTURE_HPA and all(variables.at_level(b, p) in held for b in "quv")
        ]
        found = _vapour_transport(complete) if len(complete) > 1 else None
    elif daily := _DAILY.fullmatch(name):
        reduce = getattr(np, daily["statistic"])
        found = Derivation((daily["base"],), lambda steps: reduce(steps, axis=0), is_daily=True)
    return found if found and all(part in held or derivation(part, held) for part in found.inputs) else None


def ingredients(name: str, held: Collection[str]) -> list[str]:
    """The held variables that a variable comes from: itself, if it is one. None are listed if it cannot be made."""
    if name in held:
        return [name]
    found = derivation(name, held)
    return (
        list(dict.fromkeys(raw for part in found.inputs for raw in ingredients(part, held))) if found else []
    )
