"""Turns members into days, and counts what happens on them. The counts of blocks of members add up."""

from functools import cached_property

import numpy as np

from heatcast.arrays import Array
from heatcast.forecaster import Fields, Forecaster
from heatcast.heat.spells import ACCLIMATISATION_DAYS, EXCESS_HEAT_DAYS, excess_heat_factor, heatwaves
from heatcast.summary import RunningSummary
from heatcast.times import DAY, hours
from heatcast.verify.thresholds import threshold_fields, thresholds_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.products.config import ProductsConfig

HEAT_VARIABLES = ("t2m", "heat_index")
LEAD_UP_DAYS = ACCLIMATISATION_DAYS + EXCESS_HEAT_DAYS - 1
_PEAK_BINS = 128


def daily_climates(targets: tuple[str, ...]) -> tuple[str, ...]:
    """Those that products need from the prepare stage."""
    return (
        (
            *(f"{name}_daily_max" for name in HEAT_VARIABLES if name in targets),
            "t2m_daily_mean",
            "t2m_daily_min",
        )
        if "t2m" in targets
        else ()
    )


def peak_name(variable: str) -> str:
    return f"{variable}_peak"


class Days:
    """Day n holds the leads after 24 (n - 1) hours, up to and including 24 n."""

    def __init__(self, variables: list[str]) -> None:
        self._variables = variables
        self._steps: list[Fields] = []
        self._days: dict[tuple[str, str], list[Array]] = {}

    def add(self, lead_hours: int, fields: Fields) -> None:
        self._steps.append(fields)
        if lead_hours % 24 == 0:
            for name in self._variables:
                steps = np.stack([step[name] for step in self._steps])
                for statistic in ("max", "min", "mean") if name == "t2m" else ("max",):
                    self._days.setdefault((name, statistic), []).append(getattr(np, statistic)(steps, axis=0))
            self._steps = []

    def __getitem__(self, key: tuple[str, str]) -> Array:
        """(day, member, latitude, longitude) for a variable and a statistic."""
        return np.stack(self._days[key])


class Counter:
    def __init__(
        self, request: ForecastRequest, config: ProductsConfig, record: PreparedRecord, start: np.datetime64
    ) -> None:
        self.request, self.start, self.config, self.record = request, start, config, record
        self.variables = [name for name in HEAT_VARIABLES if name in request.variables]
        self.ends = start + hours(24 * np.arange(1, request.config.days + 1))
        self.counts: dict[str, Array] = {}
        self.peaks: dict[tuple[str, int], RunningSummary] = {}

    def days(self) -> Days:
        return Days(self.variables)

    def count_all(self, members: Forecaster[Array], size: int) -> None:
        days, leads = self.days(), self.request.lead_hours
        for lead, fields in zip(leads, members.rollout(self.start, leads), strict=True):
            days.add(lead, fields)
        self.count(days, range(size))

    @cached_property
    def limits(self) -> dict[str, tuple[str, Array]]:
        """For each product that is one day's highest value passing a limit: its variable, and (day, *grid)."""
        limits: dict[str, tuple[str, Array]] = {}
        for name in self.variables:
            thresholds = thresholds_of(self.config.percentiles, self.config.thresholds.get(name, ()))
            climate = self.record.climate(f"{name}_daily_max")
            fields = np.stack(
                [threshold_fields(thresholds, climate, end, self.request.grid.shape) for end in self.ends],
                axis=1,
            )
            limits |= {
                f"{name}_above_{own.label}": (name, field)
                for own, field in zip(thresholds, fields, strict=True)
            }
        return limits | {"hot_day": ("t2m", self._hot_limit(self.ends))}

    def _hot_limit(self, ends: Array) -> Array:
        local = self.record.climate("t2m_daily_max").threshold(ends, self.config.heatwave_percentile)
        return np.asarray(np.maximum(local, self.config.heatwave_floor_kelvin))

    @cached_property
    def _hot_before(self) -> Array:
        """A day that the record lacks is not hot."""
        ends = self.start - DAY * np.arange(self.config.heatwave_days)[::-1]
        return np.asarray(self.record.observed("t2m_daily_max", ends) > self._hot_limit(ends))[:, None]

    @cached_property
    def _means_before(self) -> Array:
        """A day that the record lacks is taken as normal."""
        ends = self.start - DAY * np.arange(LEAD_UP_DAYS)[::-1]
        observed = self.record.observed("t2m_daily_mean", ends)
        return np.where(np.isfinite(observed), observed, self.record.climate("t2m_daily_mean").mean(ends))[
            :, None
        ]

    @cached_property
    def annual_p95(self) -> Array:
        """Of the daily mean, over the seasons that the record covered."""
        climate, year = self.record.climate("t2m_daily_mean"), self.start + DAY * np.arange(0, 365, 15)
        values = climate.distribution(year[climate.days_outside(year) <= 8])
        return np.asarray(np.quantile(values.reshape(-1, *values.shape[2:]), 0.95, axis=0))

    def count(self, days: Days, block: range) -> None:
        """A member that is not finite on every day is left out of all of them."""
        highs = {name: days[name, "max"] for name in self.variables}
        finite = np.logical_and.reduce([np.isfinite(values).all(axis=(0, 2, 3)) for values in highs.values()])
        highs = {name: values[:, finite] for name, values in highs.items()}
        lows, means = days["t2m", "min"][:, finite], days["t2m", "mean"][:, finite]
        happens = {product: highs[name] > limit[:, None] for product, (name, limit) in self.limits.items()}
        spells = heatwaves(highs["t2m"], happens["hot_day"], self._hot_before, self.config.heatwave_days)
        factor = excess_heat_factor(means, self._means_before, self.annual_p95)
        happens |= {
            "heatwave": spells.inside,
            "onset": spells.onset,
            "excess_heat": factor > 0,
            "factor": np.maximum(factor, 0),
        }
        if self.request.store.step_hours < 24:
            happens["hot_night"] = lows > self.config.hot_night_kelvin
        counts = {name: values.sum(axis=1, dtype=np.float64) for name, values in happens.items()}
        counts |= {
            "members": finite.sum(),
            "length": spells.length.sum(axis=0),
            "peak": spells.peak.sum(axis=0, dtype=np.float64),
        }
        if self.config.event and self.config.event.duration_days <= len(self.ends):
            counts["event_anomalies"] = self._event_anomalies(means, np.array(block)[finite])
        for name, values in counts.items():
            self.counts[name] = self.counts.get(name, 0) + values
        for name, values in highs.items():
            for day, members in enumerate(values):
                running = self.peaks.get((peak_name(name), day)) or RunningSummary.empty(
                    members.shape[1:], 0, _PEAK_BINS
                )
                running.add(members, np.array(block)[finite], np.empty((0, *members.shape[1:])))
                self.peaks[peak_name(name), day] = running

    def _event_anomalies(self, means: Array, numbers: Array) -> Array:
        """(2, member, region): whether each member of the whole ensemble is here, and its mean anomaly."""
        event = self.config.event
        assert event is not None
        normal = self.record.climate("t2m_daily_mean").mean(self.ends[: event.duration_days])
        anomalies = (means[: event.duration_days] - normal[:, None]).mean(axis=0)
        result = np.zeros((2, len(self.request.roster), len(event.regions)))
        result[0, numbers] = 1
        result[1, numbers] = anomalies.reshape(len(numbers), normal[0].size) @ event.weights(
            self.request.grid, self.record.land()
        )
        return result
