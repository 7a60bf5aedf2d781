"""Reduces one start's members on a band of rows to the layers that depend on them.

Counting needs all days of a member, so it goes through blocks of members. Quantiles need all members of a day.
If the daily highs of all members do not fit in memory, they are read a second time, day by day.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.sphere.tiles import as_slice, bands
from heatcast_serving.products.counting.counts import Days, counted, highs_of, layers_from_counts
from heatcast_serving.products.counting.kernels import summed_forecast_index
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.definitions.layers import OWN_HIGHS, PLUME_LEVELS
from heatcast_serving.products.stored.sizes import Division
from heatcast_serving.store.stored import StartMembers


class Reduced(NamedTuple):
    layers: dict[str, Array]  # (..., row, column)
    # (member, region): these rows' part of the mean anomaly over the long-lasting heatwave. NaN if left out
    event_anomalies: Array


def days_of(local_climate: LocalClimate, members: StartMembers, block: range) -> Days:
    product_set = local_climate.product_set
    by_lead = {
        name: members.read(name, product_set.leads, block, local_climate.rows)
        for name in product_set.read_variables
    }
    return Days.of(by_lead, local_climate)


def reduce_members(
    local_climate: LocalClimate, members: StartMembers, division: Division, event_weights: Array
) -> Reduced:
    """A member that is not finite on every day is left out of all of them. The weights are (region, row, column)."""
    product_set, size = local_climate.product_set, division.members
    held_shape = product_set.days, size, len(local_climate.rows), event_weights.shape[-1]
    held = {name: np.empty(held_shape, np.float32) for name in product_set.variables if division.holds_highs}
    is_kept = np.zeros(size, dtype=bool)
    anomalies = np.full((size, len(event_weights)), np.nan)
    totals: dict[str, Array] = {}
    for block in bands(size, division.block):
        days = days_of(local_climate, members, block)
        for name, highs in held.items():
            highs[:, as_slice(block)] = days.highs[name]
        is_kept[as_slice(block)] = is_finite = days.finite_members()
        days = days.only(is_finite)
        add_counts(totals, counted(local_climate, days))
        for name, usual in local_climate.usual_highs.items():
            add_counts(totals, {f"{name}_efi": summed_forecast_index(usual, days.highs[name])})
        if product_set.event_days:
            anomalies[np.array(block)[is_finite]] = days.event_anomalies(local_climate, event_weights)

    numbers = np.flatnonzero(is_kept)
    layers = layers_from_counts(product_set, totals, len(numbers))
    for name in local_climate.usual_highs:
        layers[f"{name}_efi"] = (totals[f"{name}_efi"] / (len(numbers) or np.nan)).astype(np.float32)
    for name in product_set.variables:
        plume = np.full((product_set.days, len(PLUME_LEVELS), *held_shape[2:]), np.nan, dtype=np.float32)
        hottest = np.full((product_set.days, *held_shape[2:]), -1, dtype=np.float32)
        if len(numbers):
            by_day = (
                held[name] if division.holds_highs else _read_highs(local_climate, members, name, division)
            )
            for day, highs in enumerate(by_day):
                plume[day], hottest[day] = _ranked(highs, numbers)
        layers |= plume_layers(name, plume, hottest)
    return Reduced(layers, anomalies)


def add_counts(totals: dict[str, Array], counts: Mapping[str, Array]) -> None:
    for name, values in counts.items():
        if name in totals:
            totals[name] += values
        else:
            totals[name] = np.require(values, requirements=["WRITEABLE"])  # Ray's results are read-only


def _read_highs(
    local_climate: LocalClimate, members: StartMembers, name: str, division: Division
) -> Iterator[Array]:
    """Each day's (member, row, column), read from only the leads that the day touches at some longitude."""
    product_set, steps = local_climate.product_set, local_climate.product_set.steps_per_day
    source = OWN_HIGHS if name == "t2m" and product_set.has_own_extremes else name
    ends = [steps, *(zone.day_end for zone in local_climate.zones)]
    ends.append(max(ends) + (source == OWN_HIGHS))
    highs = np.empty((division.members, *local_climate.shape), dtype=np.float32)
    for day in range(product_set.days):
        first, stop = (day * steps + end + product_set.holds_start for end in (min(ends) - steps, max(ends)))
        leads = product_set.leads[max(0, first) : stop]
        for block in bands(division.members, division.block * max(1, product_set.days // 3)):
            values = members.read(source, leads, block, local_climate.rows)
            series = {source: local_climate.series(source, values, leads.start)}
            highs[as_slice(block)] = highs_of(name, series, product_set, range(day, day + 1))[0]
        yield highs


def _ranked(highs: Array, numbers: Array) -> tuple[Array, Array]:
    """The plume (level, row, column) of these members of (member, row, column), and the hottest one's number.

    A quantile is the lowest member that so large a share of all is at or below.
    """
    kept = highs if len(numbers) == len(highs) else highs[numbers]
    by_cell = np.moveaxis(kept, 0, -1).copy()
    hottest = numbers[by_cell.argmax(axis=-1)]
    by_cell.sort(axis=-1)
    ranks = np.quantile(np.arange(len(numbers)), PLUME_LEVELS, method="inverted_cdf").astype(int)
    return np.moveaxis(by_cell, -1, 0)[ranks], hottest


def plume_layers(name: str, plume: Array, hottest: Array) -> dict[str, Array]:
    """One variable's layers, from its quantiles (day, level, row, column) and the hottest member's number."""
    return {
        f"{name}_median": plume[:, PLUME_LEVELS.index(0.5)],
        f"{name}_worst_case": plume[:, -1],
        f"{name}_worst_member": hottest,
        f"{name}_plume": plume,
    }
