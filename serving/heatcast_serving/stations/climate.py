"""Each station's own climate, from its record outside the period of the forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import QUANTILE_LEVELS, Climate, add_tails, fit_climate
from heatcast.verify.statistics import Normal
from heatcast_serving.scoring.outside_climate import HARMONICS, PERCENTILES, climate_times
from heatcast_serving.stations.observed import Observations

_DENSE_SHARE = 0.8  # stations with so many of the times are fitted together, and any other by itself


@dataclass(frozen=True)
class StationClimate:
    """At the valid times of one station."""

    normal: Normal
    thresholds: Array  # (percentile, time)
    quantiles: Array  # of the standardised anomaly

    def distribution(self) -> Array:
        return np.asarray(self.normal.mean + self.normal.std * self.quantiles[:, None])


@dataclass(frozen=True)
class ClimateRecord:
    observed: Observations
    stations: Array  # for each station that is scored, its position there or -1
    first_start: np.datetime64
    valid_times: Array  # the distinct ones

    def _times(self, station: int | None = None) -> Array | None:
        times = self.observed.times
        if station is not None:
            times = times[np.isfinite(self.observed.at(times[:, None], self.stations[[station]])[:, 0])]
        return climate_times(times, self.first_start, self.valid_times)

    def has_climate(self) -> Array:
        if self._times() is None:
            return np.zeros(len(self.stations), bool)
        return np.array(
            [at >= 0 and self._times(station) is not None for station, at in enumerate(self.stations)]
        )

    def _fit(self, times: Array, stations: Array) -> Climate:
        def read(wanted: Array) -> Iterator[tuple[Array, Array]]:
            yield wanted, self.observed.at(wanted[:, None], self.stations[stations])

        return add_tails(fit_climate(read, times, HARMONICS), read, times, PERCENTILES)

    def fitted(self, stations: Array) -> "SlabClimate":
        """Of stations that have a climate."""
        times = self._times()
        assert times is not None
        is_dense = (
            np.isfinite(self.observed.at(times[:, None], self.stations[stations])).mean(axis=0)
            >= _DENSE_SHARE
        )
        groups = [(np.flatnonzero(is_dense), times)] if is_dense.any() else []
        groups += [
            (np.array([at]), reported)
            for at in np.flatnonzero(~is_dense)
            if (reported := self._times(stations[at])) is not None
        ]
        moments = np.empty((2 + len(PERCENTILES), len(self.valid_times), len(stations)), np.float32)
        anomalies = np.empty((len(PERCENTILES) + len(QUANTILE_LEVELS), len(stations)), np.float32)
        for group, group_times in groups:
            climate = self._fit(group_times, stations[group])
            thresholds = (climate.threshold(self.valid_times, percentile) for percentile in PERCENTILES)
            moments[..., group] = np.stack([*climate.expected(self.valid_times), *thresholds])
            anomalies[:, group] = np.concatenate(
                [np.asarray(climate.anomaly_percentiles), np.asarray(climate.anomaly_quantiles)]
            )
        return SlabClimate(self.valid_times, moments, anomalies)


@dataclass(frozen=True)
class SlabClimate:
    times: Array
    moments: Array  # (the mean, the standard deviation and each threshold; time; station)
    anomalies: Array  # (the percentiles and then the quantiles, station)

    def __getitem__(self, stations: slice) -> "SlabClimate":
        return SlabClimate(self.times, self.moments[..., stations], self.anomalies[:, stations])

    def at(self, times: Array, station: int, absolute_thresholds: int) -> StationClimate:
        mean, std, *thresholds = self.moments[:, np.searchsorted(self.times, times), station]
        percentiles, quantiles = np.split(self.anomalies[:, station], [len(PERCENTILES)])
        extremes = np.concatenate([percentiles, np.full(absolute_thresholds, np.nan)])
        return StationClimate(
            Normal(mean, std, np.tile(extremes[:, None], len(times))), np.array(thresholds), quantiles
        )
