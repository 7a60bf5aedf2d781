"""Variables that follow from others. Analyses and each member of a forecast share these definitions."""

import operator
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from heatcast.arrays import ArrayOrTensor, library_of
from heatcast.data.canonical import variables
from heatcast.data.canonical.units import GRAVITY
from heatcast.heat.peaks import estimated_peak
from heatcast.heat.variables import DERIVED_HEAT

_DAILY = re.compile(r"(?P<base>.+)_daily_(?P<statistic>mean|min|max|peak)")
_TOP_OF_MOISTURE_HPA = 300


@dataclass(frozen=True)
class Derivation:
    inputs: tuple[str, ...]
    function: Callable[..., ArrayOrTensor]  # takes NumPy arrays, or tensors on any device
    # If so, the function takes its one input at each step of the 24 hours up to the time, stacked first.
    is_daily: bool = False


def _speed(eastward: ArrayOrTensor, northward: ArrayOrTensor) -> ArrayOrTensor:
    return library_of(eastward).hypot(eastward, northward)


def _over_steps(statistic: str, steps: ArrayOrTensor) -> ArrayOrTensor:
    if statistic == "peak":
        return estimated_peak(steps)
    function = {"mean": "mean", "min": "amin", "max": "amax"}[statistic]
    return getattr(library_of(steps), function)(steps, axis=0)


def _vapour_transport(levels_hpa: Sequence[float]) -> Derivation:
    # Trapezoids: each level stands for half of the layer above it and half of the layer below.
    half_layers_pa = 100 * np.diff(levels_hpa) / 2
    air_masses = ((np.r_[0, half_layers_pa] + np.r_[half_layers_pa, 0]) / GRAVITY).tolist()

    def integrate(*fields: ArrayOrTensor) -> ArrayOrTensor:
        vapour_masses = [mass * humidity for mass, humidity in zip(air_masses, fields[0::3], strict=True)]
        eastward = sum(mass * wind for mass, wind in zip(vapour_masses, fields[1::3], strict=True))
        northward = sum(mass * wind for mass, wind in zip(vapour_masses, fields[2::3], strict=True))
        return _speed(eastward, northward)

    return Derivation(
        tuple(variables.at_level(base, level) for level in levels_hpa for base in "quv"), integrate
    )


def derivation(name: str, held: Collection[str]) -> Derivation | None:
    """How to make a variable from those that are held, or from others derived from them. None if there is no way."""
    recipe: Derivation | None = {
        "tau300_700": Derivation(("z300", "z700"), operator.sub),
        "si10": Derivation(("u10", "v10"), _speed),
    }.get(name)
    if (heat := DERIVED_HEAT.get(name)) and heat.formula:
        recipe = Derivation(heat.inputs_among(held), heat.formula)
    elif name == "ivt":
        levels = sorted({level for other in held if (level := variables.lookup(other)[1])})
        complete = [
            p
            for p in levels
            if p >= _TOP_OF_MOISTURE_HPA and all(variables.at_level(b, p) in held for b in "quv")
        ]
        recipe = _vapour_transport(complete) if len(complete) > 1 else None
    elif daily := _DAILY.fullmatch(name):
        recipe = Derivation((daily["base"],), partial(_over_steps, daily["statistic"]), is_daily=True)
    return (
        recipe if recipe and all(part in held or derivation(part, held) for part in recipe.inputs) else None
    )


def ingredients(name: str, held: Collection[str]) -> list[str]:
    """The held variables that a variable comes from: itself, if it is one. None are listed if it cannot be made."""
    if name in held:
        return [name]
    recipe = derivation(name, held)
    return (
        list(dict.fromkeys(raw for part in recipe.inputs for raw in ingredients(part, held)))
        if recipe
        else []
    )
