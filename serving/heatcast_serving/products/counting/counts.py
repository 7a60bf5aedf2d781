"""Counts what happens in the members, and turns counts into shares. The counts of blocks of members add up."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from heatcast.arrays import Array
from heatcast_serving.products.counting.conditions import Conditions, Occurrence
from heatcast_serving.products.counting.criteria import Criteria
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.member_days import Days
from heatcast_serving.products.definitions.layers import COOLING, ProductSet

Counts: TypeAlias = dict[str, Array]
# Beside a count, and only where there are gaps: the members that it leaves out, and those of them that it is sure of.
_LEFT_OUT, _SURE_ANYWAY = "/left out", "/sure anyway"
_RULED_OUT = "/ruled out"  # those of them in which it cannot happen
AT_MOST = "/at most"  # after a product's name, among `least_shares`


def add_counts(totals: Counts, counts: Mapping[str, Array]) -> None:
    for name, values in counts.items():
        if name in totals:
            totals[name] += values
        else:
            totals[name] = np.require(values, requirements=["WRITEABLE"])  # Ray's results are read-only


def _count(is_so: Array) -> Array:
    """Over the members."""
    return np.asarray(is_so.sum(axis=-3, dtype=np.int32))


def _counts_of(name: str, occurrence: Occurrence) -> Counts:
    holds, is_known = occurrence.holds, occurrence.is_known
    if not is_known.ndim:
        return {name: _count(holds)}
    may_hold = occurrence.may_hold
    return {
        **({} if may_hold is None else {name + _RULED_OUT: _count(~may_hold & ~is_known)}),
        name: _count(holds & is_known),
        name + _LEFT_OUT: _count(~is_known),
        name + _SURE_ANYWAY: _count(holds & ~is_known),
    }


def _heatwave_counts(conditions: Conditions) -> Counts:
    """Of the members that have every day."""
    spells, is_known = conditions.heatwaves, conditions.hot.is_known
    is_whole = np.asarray(is_known.all(axis=0) if is_known.ndim else is_known)
    counts = {
        "onset": _count(spells.onset & is_whole),
        "length": (spells.length * is_whole).sum(axis=0),
        "peak": (spells.peak * is_whole).sum(axis=0, dtype=np.float64),
    }
    return counts | ({"onset" + _LEFT_OUT: _count(~is_whole)} if is_whole.ndim else {})


def counted(local_climate: LocalClimate, days: Days) -> Counts:
    """Sums over these members. Each is (day, row, column), but `length` and `peak` have no day."""
    product_set, conditions, counts = local_climate.product_set, Conditions(local_climate, days), Counts()
    for product in product_set.exceedances:
        counts |= _counts_of(product, conditions.passing(product))
    for event in product_set.events:
        counts |= _counts_of(event.name, conditions.of(event))
    for name, criterion in product_set.criteria.items():
        counts |= _counts_of(name, Criteria(local_climate, days).of(criterion))
    if COOLING in product_set.layers:
        excess = days.daily_means(product_set) - np.float32(product_set.config.cooling_base_kelvin)
        counts[COOLING + _LEFT_OUT] = _count(np.isnan(excess))
        counts[COOLING] = np.fmax(excess, 0, out=excess).sum(axis=1, dtype=np.float64)
    if product_set.has_climate:
        counts |= _heatwave_counts(conditions)
    if product_set.knows_whole_days:
        factor = conditions.excess_heat_factor
        counts["factor"] = np.fmax(factor, 0, out=factor).sum(axis=1)
    return counts


def enough(product_set: ProductSet, counted_members: Array | int, members: int) -> Array:
    """The number of members that count, or NaN where they are too few."""
    least = max(1, math.ceil(product_set.config.least_member_share * members - 1e-9))
    return np.where(np.asarray(counted_members) >= least, counted_members, np.nan)


def _possible(counts: Mapping[str, Array], name: str) -> Array:
    """The members in which a criterion holds, or may for all that is known."""
    return np.asarray(counts[name] + counts[name + _LEFT_OUT] - counts[name + _RULED_OUT])


@np.errstate(divide="ignore", invalid="ignore")
def layers_from_counts(
    product_set: ProductSet, counts: Mapping[str, Array], members: int
) -> dict[str, Array]:
    """The shares of those of so many members that count, and the heatwave's layers."""

    def members_for(name: str) -> Array:
        return enough(product_set, members - counts.get(name + _LEFT_OUT, 0), members)

    layers = {
        product: (counts[product] / members_for(product)).astype(np.float32)
        for product in product_set.chances
    }
    for name in (name for name in product_set.criteria if name + _RULED_OUT in counts):
        layers[name][_possible(counts, name) == 0] = 0
    if COOLING in counts:
        layers[COOLING] = (counts[COOLING] / members_for(COOLING)).round(2).astype(np.float32)
    if product_set.has_climate:
        spells = np.where(np.isnan(members_for("onset")), np.nan, counts["onset"].sum(axis=0))
        layers |= {
            "heatwave_any": spells / members_for("onset"),
            "heatwave_onset": np.where(spells > 0, counts["onset"].argmax(axis=0) + 1, np.nan),
            "heatwave_length": counts["length"] / spells,
            "heatwave_peak": counts["peak"] / spells,
        }
    if product_set.knows_whole_days:
        layers["excess_heat_factor"] = (counts["factor"] / members_for("excess_heat")).astype(np.float32)
    return layers


def least_shares(product_set: ProductSet, counts: Mapping[str, Array], members: int) -> dict[str, Array]:
    """For the rules' products that have gaps: the share that they have at least, whatever is missing.

    A service's criterion also has the share that it has at most.
    """
    with_gaps = {rule.product for rule in product_set.rules if rule.product + _SURE_ANYWAY in counts}
    bounds = {name: counts[name] + counts[name + _SURE_ANYWAY] for name in with_gaps}
    bounds |= {name + AT_MOST: _possible(counts, name) for name in with_gaps if name + _RULED_OUT in counts}
    return {name: (count / members).astype(np.float32) for name, count in bounds.items()}


def outcomes_of(local_climate: LocalClimate, truth: Days) -> dict[str, Array]:
    """For each chance: 1 where its event happened, 0 where it did not, and NaN where that is not known."""
    return layers_from_counts(local_climate.product_set, counted(local_climate, truth), 1)
