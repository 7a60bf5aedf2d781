"""From one start's counts to the fields that people read."""

from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.data.variables import describe
from heatcast.verify.pointwise import extreme_forecast_index
from heatcast_serving.products.counting import Counter, peak_name
from heatcast_serving.products.saved_counts import Partial

PLUME_LEVELS = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)


class Layer(NamedTuple):
    values: Array  # (day, latitude, longitude); without the day if it covers the whole forecast
    title: str
    units: str
    kind: str  # probability, temperature, index, level, days, factor or member; plume and reference are not mapped
    verified_by: str | None = None  # the probability whose skill stands for this layer's


def _limit_text(label: str) -> str:
    return (
        f"its local {label[1:]}th percentile" if label.startswith("p") else f"{float(label) - 273.15:.1f} °C"
    )


@np.errstate(divide="ignore", invalid="ignore")
def layers(counter: Counter, merged: Partial) -> dict[str, Layer]:
    config, counts = counter.config, merged.counts
    daily = "the day's highest" if counter.request.store.step_hours < 24 else "the day's"
    titles = {
        product: f"Chance that {daily} {describe(name).long_name} passes {_limit_text(product.rpartition('_')[2])}"
        for product, (name, _) in counter.limits.items()
        if product != "hot_day"
    }
    hot = (
        f"above the local {config.heatwave_percentile:g}th percentile and "
        f"{config.heatwave_floor_kelvin - 273.15:.0f} °C"
    )
    titles |= {
        "hot_day": f"Chance of a hot day ({hot})",
        "heatwave": f"Chance of a heatwave ({config.heatwave_days} hot days running)",
        "hot_night": f"Chance of a hot night (no cooler than {config.hot_night_kelvin - 273.15:.0f} °C)",
        "excess_heat": "Chance of a positive excess heat factor",
    }
    found = {
        name: Layer(counts[name] / counts["members"], title, "1", "probability", name)
        for name, title in titles.items()
        if name in counts
    }
    level = np.zeros(counts["hot_day"].shape)
    for rule in config.warnings:
        if rule.product in found:
            level = np.where(
                found[rule.product].values >= rule.probability, np.maximum(level, rule.level), level
            )
    spells = counts["onset"].sum(axis=0)
    found = {
        "warning_level": Layer(
            np.where(counts["members"], level, np.nan), "Warning level", "1", "level", "hot_day"
        )
    } | found
    found |= {
        "heatwave_any": Layer(
            spells / counts["members"],
            "Chance of a heatwave at some time in the forecast",
            "1",
            "probability",
            "heatwave",
        ),
        "heatwave_onset": Layer(
            np.where(spells, counts["onset"].argmax(axis=0) + 1, np.nan),
            "Likeliest first day of a heatwave",
            "1",
            "days",
            "heatwave",
        ),
        "heatwave_length": Layer(
            counts["length"] / spells,
            "Days that a heatwave lasts within the forecast, if one comes",
            "1",
            "days",
            "heatwave",
        ),
        "heatwave_peak": Layer(
            counts["peak"] / spells,
            "Peak temperature of a heatwave, if one comes",
            "K",
            "temperature",
            "heatwave",
        ),
        "excess_heat_factor": Layer(
            counts["factor"] / counts["members"],
            "Excess heat factor, mean of the members' positive part",
            "K2",
            "factor",
            "excess_heat",
        ),
    }
    for name in counter.variables:
        found |= _peak_layers(counter, merged, name, f"{daily} {describe(name).long_name}")
    return found


def _peak_layers(counter: Counter, merged: Partial, name: str, what: str) -> dict[str, Layer]:
    days = [merged.reduced[peak_name(name), day] for day in range(len(counter.ends))]
    climate = counter.record.climate(f"{name}_daily_max")
    plume = np.stack([day.histogram.quantiles(np.array(PLUME_LEVELS)) for day in days])
    indices = [
        extreme_forecast_index(
            np.moveaxis(day.summary().distribution, 0, -1), np.moveaxis(climate.distribution(end)[0], 0, -1)
        )
        for day, end in zip(days, counter.ends[:, None], strict=True)
    ]
    by = next((product for product, (variable, _) in counter.limits.items() if variable == name), None)
    return {
        f"{name}_median": Layer(
            plume[:, PLUME_LEVELS.index(0.5)], f"Median of {what}", "K", "temperature", by
        ),
        f"{name}_worst_case": Layer(
            plume[:, -1], f"Plausible worst case of {what}: the hottest member", "K", "temperature", by
        ),
        f"{name}_worst_member": Layer(
            np.stack([day.highest_member for day in days]), "The member behind the worst case", "1", "member"
        ),
        f"{name}_efi": Layer(
            np.stack(indices),
            f"Extreme forecast index of {what}, against the record's climate",
            "1",
            "index",
            by,
        ),
        f"{name}_plume": Layer(plume, f"Quantiles of {what}", "K", "plume", by),
        f"{name}_normal": Layer(climate.mean(counter.ends), f"Normal of {what}", "K", "reference"),
        f"{name}_threshold": Layer(
            climate.threshold(counter.ends, counter.config.heatwave_percentile),
            f"Local {counter.config.heatwave_percentile:g}th percentile of {what}",
            "K",
            "reference",
        ),
        f"{name}_truth": Layer(
            counter.record.observed(f"{name}_daily_max", counter.ends),
            f"What {what} turned out to be",
            "K",
            "reference",
        ),
    }
