"""Reduces one start's members on a band of rows to the layers that depend on them.

Counting needs all days of a member, so it goes through blocks of members. Quantiles need all members of a day.
If the daily highs of all members do not fit in memory, they are read a second time, day by day.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.sphere.tiles import as_slice, bands
from heatcast_serving.products.counting.counts import (
    Counts,
    add_counts,
    counted,
    enough,
    layers_from_counts,
    least_shares,
)
from heatcast_serving.products.counting.kernels import summed_forecast_index
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.member_days import Days, highs_of, source_of_highs
from heatcast_serving.products.definitions.layers import PLUME_LEVELS
from heatcast_serving.products.stored.sizes import Division
from heatcast_serving.store.stored import StartMembers


class Reduced(NamedTuple):
    layers: dict[str, Array]  # (..., row, column)
    # (member, region): these rows' part of the mean anomaly over the long-lasting heatwave. NaN if left out
    event_anomalies: Array
    least_shares: Mapping[str, Array] = {}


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
    """The weights are (region, row, column)."""
    product_set, size = local_climate.product_set, division.members
    held_shape = product_set.days, size, *local_climate.shape
    held = {name: np.empty(held_shape, np.float32) for name in product_set.variables if division.holds_highs}
    anomalies, totals = np.full((size, len(event_weights)), np.nan), Counts()
    for block in bands(size, division.block):
        days = days_of(local_climate, members, block)
        for name, highs in held.items():
            highs[:, as_slice(block)] = days.highs[name]
        add_counts(totals, counted(local_climate, days))
        for name, highs in days.highs.items():
            add_counts(totals, {f"{name}_members": np.isfinite(highs).sum(axis=1, dtype=np.float32)})
        for name, usual in local_climate.usual_highs.items():
            add_counts(totals, {f"{name}_efi": summed_forecast_index(usual, days.highs[name])})
        if product_set.event_days:
            anomalies[as_slice(block)] = days.event_anomalies(local_climate, event_weights)

    layers = layers_from_counts(product_set, totals, size)
    for name in product_set.variables:
        layers[f"{name}_members"] = totals[f"{name}_members"]
        present = enough(product_set, totals[f"{name}_members"], size)
        if name in local_climate.usual_highs:
            layers[f"{name}_efi"] = (totals.pop(f"{name}_efi") / present).astype(np.float32)
        plume = np.empty((product_set.days, len(PLUME_LEVELS), *local_climate.shape), dtype=np.float32)
        hottest = np.empty((product_set.days, *local_climate.shape), dtype=np.float32)
        by_day = held[name] if division.holds_highs else _read_highs(local_climate, members, name, division)
        for day, highs in enumerate(by_day):
            plume[day], hottest[day] = _ranked(highs, present[day])
        layers |= plume_layers(name, plume, hottest)
    return Reduced(layers, anomalies, least_shares(product_set, totals, size))


def _read_highs(
    local_climate: LocalClimate, members: StartMembers, name: str, division: Division
) -> Iterator[Array]:
    """Each day's (member, row, column), read from only the leads that the day touches at some longitude."""
    product_set, steps = local_climate.product_set, local_climate.product_set.steps_per_day
    source = source_of_highs(name, product_set)
    ends = [steps, *(zone.day_end for zone in local_climate.zones)]
    # One lead more on each side, since a maximum counts for the step before and uneven steps may skip a day's edge.
    margin = int(source != name or product_set.uneven_steps is not None)
    highs = np.empty((division.members, *local_climate.shape), dtype=np.float32)
    for day in range(product_set.days):
        touched = day * steps + np.array([min(ends) - steps, max(ends)])
        first, stop = np.searchsorted(product_set.steps, touched, "right").tolist()
        leads = product_set.leads[max(0, first - margin) : stop + margin]
        for block in bands(division.members, division.block * max(1, product_set.days // 3)):
            series = local_climate.series(
                source, members.read(source, leads, block, local_climate.rows), leads.start
            )
            highs[as_slice(block)] = highs_of(source, series, product_set, range(day, day + 1))[0]
        yield highs


def _ranked(highs: Array, present: Array) -> tuple[Array, Array]:
    """The plume (level, row, column) of (member, row, column), and the hottest member's position.

    A quantile is the lowest member that so large a share is at or below, among the `present` ones with a value.
    Where that number is NaN, so is the plume, and the position is -1.
    """
    by_cell = np.fmax(np.moveaxis(highs, 0, -1), -np.inf, order="C")  # a gap sorts first
    hottest = by_cell.argmax(axis=-1)
    by_cell.sort(axis=-1)
    is_missing, counts = np.isnan(present), np.nan_to_num(present, nan=1).astype(int)[..., None]
    ranks = np.maximum(np.ceil(counts * np.array(PLUME_LEVELS) - 1e-9).astype(int) - 1, 0)
    plume = np.moveaxis(np.take_along_axis(by_cell, len(highs) - counts + ranks, axis=-1), -1, 0)
    return np.where(is_missing, np.nan, plume), np.where(is_missing, -1, hottest)


def plume_layers(name: str, plume: Array, hottest: Array) -> dict[str, Array]:
    """One variable's layers, from its quantiles (day, level, row, column) and the hottest member's number."""
    return {
        f"{name}_median": plume[:, PLUME_LEVELS.index(0.5)],
        f"{name}_worst_case": plume[:, -1],
        f"{name}_worst_member": hottest,
        f"{name}_plume": plume,
    }
