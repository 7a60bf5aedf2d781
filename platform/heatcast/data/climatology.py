"""The climate of one variable on one grid: seasonal mean and spread by time of day, and heat thresholds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from heatcast.arrays import Array
from heatcast.histogram import CellHistogram
from heatcast.tensors import load_arrays, save_arrays
from heatcast.times import hour_of_day, month_of, year_fraction, year_of

Reader = Callable[[Array], Iterator[tuple[Array, Array]]]  # times -> blocks of (times, values)

QUANTILE_LEVELS = (np.arange(40) + 0.5) / 40
_YEAR_BINS = 365
_WEATHER_MEMORY_DAYS = 5.0
_YEARS_FOR_EMPIRICAL_THRESHOLDS = 10


def _basis(fraction: Array, harmonics: int) -> Array:
    angles = 2 * np.pi * fraction[:, None] * np.arange(1, harmonics + 1)
    return np.hstack([np.ones((len(fraction), 1)), np.cos(angles), np.sin(angles)])


def _penalty(harmonics: int, first: float, higher: float) -> Array:
    """A ridge, in days of data, that rises with frequency. A season yields to it and decades overrule it."""
    weights = [first if k == 1 else higher * k**4 for k in range(1, harmonics + 1)]
    return np.diag([0.0, *weights, *weights])


def _nearest_on_circle(values: Array, allowed: Array, period: float) -> Array:
    distance = np.abs((values[:, None] - allowed + period / 2) % period - period / 2)
    return np.asarray(distance.argmin(axis=1))


@dataclass(frozen=True)
class Climate:
    hours: Array  # the times of day in the record
    covered_days: Array  # of the 365 parts of the year; elsewhere the nearest one's climate holds
    mean_terms: Array  # (hour, term, *grid)
    variance_terms: Array  # (hour, term, *grid)
    typical_variance: Array  # over all seasons: (hour, *grid)
    percentiles: Array | None = None
    thresholds: Array | None = None  # (percentile, month, hour, *grid)
    anomaly_percentiles: Array | None = None  # of the standardised anomaly: (percentile, *grid)
    anomaly_quantiles: Array | None = None  # at QUANTILE_LEVELS, widened for the error of the mean

    def save(self, uri: str) -> None:
        arrays = {
            name: np.ascontiguousarray(value) for name, value in vars(self).items() if value is not None
        }
        save_arrays(uri, arrays)

    @classmethod
    def load(cls, uri: str) -> "Climate":
        return cls(**load_arrays(uri))

    def mapped(self, change: Callable[[Array], Array]) -> "Climate":
        """With each gridded array cropped or remapped."""
        gridded = {name: value for name, value in vars(self).items() if value is not None and value.ndim > 2}
        return replace(self, **{name: change(value) for name, value in gridded.items()})

    def _nearest_season(self, fraction: Array) -> tuple[Array, Array]:
        """The nearest fraction of the year that the record covered, and how many days away that is."""
        day = fraction * _YEAR_BINS
        nearest = self.covered_days[_nearest_on_circle(day - 0.5, self.covered_days, _YEAR_BINS)] + 0.5
        return nearest / _YEAR_BINS, np.abs((day - nearest + _YEAR_BINS / 2) % _YEAR_BINS - _YEAR_BINS / 2)

    def days_outside(self, times: Array) -> Array:
        """How far each time's season is from any that the record covered."""
        return self._nearest_season(year_fraction(times))[1]

    def _hour_index(self, times: Array) -> Array:
        return _nearest_on_circle(hour_of_day(times), self.hours, 24)

    def _evaluate(self, terms: Array, times: Array) -> Array:
        nearest, days = self._nearest_season(fraction := year_fraction(times))
        basis = _basis(np.where(days > 2, nearest, fraction), terms.shape[1] // 2).astype(np.float32)
        # One time at a time, so that its value does not depend on which other times come with it.
        result = np.empty((len(times), *terms.shape[2:]), dtype=np.float32)
        for number, hour in enumerate(self._hour_index(times)):
            result[number] = np.einsum("k,k...->...", basis[number], terms[hour])
        return result

    def mean(self, times: Array) -> Array:
        return self._evaluate(self.mean_terms, times)

    def std(self, times: Array) -> Array:
        floor = 0.1 * self.typical_variance[self._hour_index(times)]
        return np.asarray(np.sqrt(np.maximum(self._evaluate(self.variance_terms, times), floor)))

    def typical_std(self) -> Array:
        return np.asarray(np.sqrt(self.typical_variance.mean(axis=0)))

    def _percentile_index(self, percentile: float) -> int:
        assert self.percentiles is not None
        return list(self.percentiles).index(percentile)

    def threshold(self, times: Array, percentile: float) -> Array:
        """The percentile of the values for each cell, month and time of day."""
        assert self.thresholds is not None
        by_month = self.thresholds[self._percentile_index(percentile)]
        return np.asarray(by_month[month_of(times) - 1, self._hour_index(times)])

    def anomaly_threshold(self, percentile: float) -> Array:
        assert self.anomaly_percentiles is not None
        return np.asarray(self.anomaly_percentiles[self._percentile_index(percentile)])

    def distribution(self, times: Array) -> Array:
        """The probabilistic climatology, as equally likely values: (time, quantile, *grid)."""
        assert self.anomaly_quantiles is not None
        return np.asarray(self.mean(times)[:, None] + self.std(times)[:, None] * self.anomaly_quantiles)


def _fit_terms(blocks: Iterator[tuple[Array, Array]], hours: Array, penalty: Array) -> tuple[Array, Array]:
    """Penalised least squares for each time of day. Also returns the plain mean for each."""
    gram = np.zeros((len(hours), *penalty.shape))
    moments: Array | None = None
    for times, values in blocks:
        if moments is None:
            moments = np.zeros((len(hours), len(penalty), *values.shape[1:]))
        basis = _basis(year_fraction(times), len(penalty) // 2)
        for index, hour in enumerate(hours):
            at = hour_of_day(times) == hour
            gram[index] += basis[at].T @ basis[at]
            moments[index] += np.tensordot(basis[at].T, values[at], axes=1)
    assert moments is not None
    terms = np.linalg.solve(gram + penalty, moments.reshape(*moments.shape[:2], -1)).reshape(moments.shape)
    means = np.einsum("h...,h->h...", moments[:, 0], 1 / gram[:, 0, 0])
    return terms.astype(np.float32), means.astype(np.float32)


def fit_climate(read: Reader, times: Array, harmonics: int) -> Climate:
    """Annual harmonics of the mean and of the variance, in two passes over the values at `times`."""
    hours = np.unique(hour_of_day(times))
    covered = np.unique((year_fraction(times) * _YEAR_BINS).astype(np.int64))
    mean_terms, _ = _fit_terms(read(times), hours, _mean_penalty(harmonics))
    climate = Climate(hours, covered, mean_terms, np.empty(0), np.empty(0))
    squares = ((at, (values - climate.mean(at)) ** 2) for at, values in read(times))
    variance_terms, variance = _fit_terms(squares, hours, _penalty(harmonics, 20.0, 20.0))
    variance = np.maximum(variance, max(1e-3 * float(variance.mean()), 1e-30))  # some cells never vary
    return replace(climate, variance_terms=variance_terms, typical_variance=variance)


def _mean_penalty(harmonics: int) -> Array:
    return _penalty(harmonics, 0.05, 1.0)


def _out_of_sample_widening(times: Array, harmonics: int) -> float:
    """The fitted mean absorbs some of its own record's weather, and carries it as error into other years."""
    basis = _basis(year_fraction(np.unique(times.astype("datetime64[D]"))), harmonics)
    gram = basis.T @ basis
    fitted = np.trace(np.linalg.solve(gram + _mean_penalty(harmonics), gram))
    share = min(fitted * _WEATHER_MEMORY_DAYS / len(basis), 0.5)
    return float(np.sqrt((1 + share) / (1 - share)))


def add_tails(climate: Climate, read: Reader, times: Array, percentiles: tuple[float, ...]) -> Climate:
    """Thresholds and the anomaly distribution, in one more pass.

    A month's own percentile needs many years. With fewer it is blended with an estimate from the smooth mean
    and spread and the standardised anomalies of all months.
    """
    shape = climate.mean_terms.shape[2:]
    levels = np.array(percentiles) / 100
    pooled = CellHistogram.empty(shape, 256)
    centres, spreads = np.zeros((2, 12, len(climate.hours), *shape), dtype=np.float32)
    empirical = np.zeros((len(levels), *centres.shape), dtype=np.float32)
    trust = np.zeros((12, len(climate.hours), *[1] * len(shape)), dtype=np.float32)
    for month, index in np.ndindex(centres.shape[:2]):
        days = (
            np.datetime64(f"2001-{month + 1:02d}-01", "h") + 24 * np.arange(1, 30, 4) + climate.hours[index]
        )
        means = climate.mean(days)
        centres[month, index] = means.mean(axis=0)
        spreads[month, index] = np.sqrt(means.var(axis=0) + np.mean(climate.std(days) ** 2, axis=0))
        own = times[(month_of(times) == month + 1) & (hour_of_day(times) == climate.hours[index])]
        if len(own):
            histogram = CellHistogram.empty(shape)
            for at, values in read(own):
                histogram.add(values)
                pooled.add((values - climate.mean(at)) / climate.std(at))
            empirical[:, month, index] = histogram.quantiles(levels)
            years = min(len(np.unique(year_of(own))), len(own) / 28)
            trust[month, index] = min(1.0, years / _YEARS_FOR_EMPIRICAL_THRESHOLDS)
    widening = _out_of_sample_widening(times, climate.mean_terms.shape[1] // 2)
    standardised = pooled.quantiles(levels) * widening
    modelled = centres + spreads * standardised[:, None, None]
    return replace(
        climate,
        percentiles=np.array(percentiles),
        thresholds=(trust * empirical + (1 - trust) * modelled).astype(np.float32),
        anomaly_percentiles=standardised.astype(np.float32),
        anomaly_quantiles=(pooled.quantiles(QUANTILE_LEVELS) * widening).astype(np.float32),
    )
