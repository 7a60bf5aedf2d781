"""The climate of one variable on one grid: seasonal mean and spread by time of day, and heat thresholds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.lazy_fields import WHOLE_GRID_CACHE_BYTES, LazyFields, tile_cache_bytes
from heatcast.data.climate.trend import fit_trend, is_long_enough, years_since_2000
from heatcast.histogram import CellHistogram
from heatcast.runtime import storage
from heatcast.tensors import ArrayFile, load_arrays, save_arrays
from heatcast.times import hour_of_day, month_of, year_fraction, year_of

Reader = Callable[[Array], Iterator[tuple[Array, Array]]]  # times -> blocks of (times, values)
Fields: TypeAlias = Array | LazyFields

QUANTILE_LEVELS = (np.arange(40) + 0.5) / 40
_YEAR_BINS = 365
_WEATHER_MEMORY_DAYS = 5.0
_YEARS_FOR_EMPIRICAL_THRESHOLDS = 10
_LEAST_SHARE_OF_TIMES = 0.5  # at which a cell must have a value, to get a climate
_MONTH_BINS, _POOLED_BINS = 128, 256
WITHOUT_GRID = ("hours", "covered_days", "percentiles", "trend_middle_year", "record_years")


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
    """Its gridded arrays are in memory, or else, after `open`, are read as its methods need them."""

    hours: Array  # the times of day in the record
    covered_days: Array  # of the 365 parts of the year; elsewhere the nearest one's climate holds
    mean_terms: Fields  # (hour, term, *grid)
    variance_terms: Fields  # (hour, term, *grid)
    typical_variance: Fields  # over all seasons: (hour, *grid)
    percentiles: Array | None = None
    thresholds: Fields | None = None  # (percentile, month, hour, *grid)
    anomaly_percentiles: Fields | None = None  # of the standardised anomaly: (percentile, *grid)
    anomaly_quantiles: Fields | None = None  # at QUANTILE_LEVELS, widened for the error of the mean
    # Only from a long record, and only for `expected`. The mean and the thresholds stay those of the period.
    trend_middle_year: Array | None = None
    trend: Fields | None = None  # (2, *grid): the change a year, and the share of the spread that it leaves
    # Only for the day's high in a long record. `records.py` fits them.
    record_years: Array | None = None  # the first and the last
    date_records: Fields | None = None  # (date, *grid)
    year_record: Fields | None = None  # (1, *grid)
    return_levels: Fields | None = None  # (without or with a trend, estimate, period, *grid)

    def save(self, uri: str) -> None:
        gridded = list(self._gridded().values())
        if all(isinstance(fields, LazyFields) and fields.is_as_stored for fields in gridded):
            storage.copy(gridded[0].file.uri, uri)  # without holding it
            return
        save_arrays(
            uri, {name: np.asarray(values) for name, values in vars(self).items() if values is not None}
        )

    @classmethod
    def load(cls, uri: str) -> "Climate":
        """Read all of it into memory."""
        return cls(**load_arrays(uri))

    @classmethod
    def open(cls, uri: str) -> "Climate":
        """Read no field yet."""
        file = ArrayFile.open(uri)
        arrays: dict[str, Any] = {}
        for name in file.entries:
            if name in WITHOUT_GRID:
                arrays[name] = file.read(name)
            else:
                arrays[name] = LazyFields(file, name, grid_ndim(file), None, WHOLE_GRID_CACHE_BYTES)
        return cls(**arrays)

    def _gridded(self) -> dict[str, Any]:
        held = {name: values for name, values in vars(self).items() if values is not None}
        return {name: values for name, values in held.items() if name not in WITHOUT_GRID}

    def tile(self, rows: range) -> "Climate":
        """These rows of a climate that `open` gave. No others will be read."""
        cache_bytes = tile_cache_bytes()
        arrays = {
            name: replace(fields, rows=rows, cache_bytes=cache_bytes)
            for name, fields in self._gridded().items()
        }
        return replace(self, **arrays)

    def mapped(self, change: Callable[[Array], Array]) -> "Climate":
        """With each gridded array cropped or remapped."""
        arrays: dict[str, Any] = {
            name: fields.mapped(change) if isinstance(fields, LazyFields) else change(fields)
            for name, fields in self._gridded().items()
        }
        return replace(self, **arrays)

    def _nearest_season(self, fraction: Array) -> tuple[Array, Array]:
        """The nearest fraction of the year that the record covered, and how many days away that is."""
        day = fraction * _YEAR_BINS
        nearest = self.covered_days[_nearest_on_circle(day - 0.5, self.covered_days, _YEAR_BINS)] + 0.5
        days_away = np.abs((day - nearest + _YEAR_BINS / 2) % _YEAR_BINS - _YEAR_BINS / 2)
        return nearest / _YEAR_BINS, days_away

    def days_outside(self, times: Array) -> Array:
        """How far each time's season is from any that the record covered."""
        return self._nearest_season(year_fraction(times))[1]

    def _hour_index(self, times: Array) -> list[int]:
        return list(_nearest_on_circle(hour_of_day(times), self.hours, 24).tolist())

    def _evaluate(self, terms: Fields, times: Array) -> Array:
        """(time, *grid): the sum of the annual harmonics."""
        hour_index = self._hour_index(times)
        by_hour = {hour: terms[hour] for hour in set(hour_index) or {0}}  # each is (term, *grid)
        term_count, *grid_shape = next(iter(by_hour.values())).shape
        fraction = year_fraction(times)
        nearest, days_away = self._nearest_season(fraction)
        basis = _basis(np.where(days_away > 2, nearest, fraction), term_count // 2).astype(np.float32)
        # One time at a time, so that its value does not depend on which other times come with it.
        result = np.empty((len(times), *grid_shape), dtype=np.float32)
        for number, hour in enumerate(hour_index):
            np.einsum("k,k...->...", basis[number], by_hour[hour], out=result[number], casting="same_kind")
        return result

    def mean(self, times: Array) -> Array:
        return self._evaluate(self.mean_terms, times)

    def std(self, times: Array) -> Array:
        variance = self._evaluate(self.variance_terms, times)
        hour_index = self._hour_index(times)
        floors = {hour: 0.1 * self.typical_variance[hour] for hour in set(hour_index)}
        for field, hour in zip(variance, hour_index, strict=True):
            np.maximum(field, floors[hour], out=field)
        return np.asarray(np.sqrt(variance, out=variance))

    def expected(self, times: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation that one would forecast from the climate alone, with its trend."""
        mean, std = self.mean(times), self.std(times)
        if self.trend is None or self.trend_middle_year is None:
            return mean, std
        years = (years_since_2000(times) - self.trend_middle_year).astype(np.float32)
        return mean + np.multiply.outer(years, self.trend[0]), std * self.trend[1]

    def month_centre_and_spread(self, month: int, hour: int) -> tuple[Array, Array]:
        """The mean and the standard deviation of a month's values at one time of day. Months count from 0."""
        days = np.datetime64(f"2001-{month + 1:02d}-01", "h") + 24 * np.arange(1, 30, 4) + hour
        means = self.mean(days)
        return means.mean(axis=0), np.sqrt(means.var(axis=0) + np.mean(self.std(days) ** 2, axis=0))

    def typical_std(self) -> Array:
        return np.asarray(np.sqrt(np.asarray(self.typical_variance).mean(axis=0)))

    def _percentile_index(self, percentile: float) -> int:
        assert self.percentiles is not None
        return list(self.percentiles).index(percentile)

    def threshold(self, times: Array, percentile: float) -> Array:
        """The percentile of the values for each cell, month and time of day: (time, *grid)."""
        assert self.thresholds is not None
        level = self._percentile_index(percentile)
        wanted = list(zip((month_of(times) - 1).tolist(), self._hour_index(times), strict=True))
        fields = {(month, hour): self.thresholds[level, month, hour] for month, hour in set(wanted)}
        return np.stack([fields[key] for key in wanted]) if wanted else self.mean(times)

    def anomaly_threshold(self, percentile: float) -> Array:
        assert self.anomaly_percentiles is not None
        return np.array(self.anomaly_percentiles[self._percentile_index(percentile)])

    def distribution(self, times: Array) -> Array:
        """The probabilistic climatology, as equally likely values: (time, quantile, *grid)."""
        assert self.anomaly_quantiles is not None
        mean, std = self.expected(times)
        values: Array = std[:, None] * np.asarray(self.anomaly_quantiles)
        values += mean[:, None]
        return values


def grid_ndim(file: ArrayFile) -> int:
    """Of a saved climate: 2 on a latitude-longitude grid, and 3 on the cubed sphere."""
    return len(file.entries["typical_variance"].shape) - 1


class _LeastSquares:
    """The sums behind the harmonics of one time of day. A cell's missing values are left out of its own."""

    def __init__(self, terms: int) -> None:
        self._gram = np.zeros((terms, terms))
        self._moments = np.zeros(())  # (term, *grid)
        self._gram_of_gaps: Array | None = None  # (term, term, *grid)

    def add(self, basis: Array, values: Array) -> None:
        self._gram += basis.T @ basis
        if (is_missing := np.isnan(values)).any():
            lacking = np.tensordot(basis[:, :, None] * basis[:, None], is_missing, axes=(0, 0))
            self._gram_of_gaps = lacking if self._gram_of_gaps is None else self._gram_of_gaps + lacking
            values = np.where(is_missing, 0, values)
        self._moments = self._moments + np.tensordot(basis.T, values, axes=1)

    def solved(self, penalty: Array) -> tuple[Array, Array]:
        """The terms (term, *grid), and the plain mean. Both are NaN where too few values are left."""
        terms = np.tensordot(np.linalg.inv(self._gram + penalty), self._moments, axes=1)
        counts = np.full(terms.shape[1:], self._gram[0, 0])
        if self._gram_of_gaps is not None:
            counts -= self._gram_of_gaps[0, 0]
            is_fitted = counts >= _LEAST_SHARE_OF_TIMES * self._gram[0, 0]
            has_gaps = is_fitted & (counts < self._gram[0, 0])
            grams = self._gram + penalty - np.moveaxis(self._gram_of_gaps[:, :, has_gaps], -1, 0)
            terms[:, has_gaps] = np.linalg.solve(grams, self._moments[:, has_gaps].T[..., None])[..., 0].T
            terms[:, ~is_fitted] = counts[~is_fitted] = np.nan
        return terms.astype(np.float32), (self._moments[0] * (1 / counts)).astype(np.float32)


def _fit_terms(blocks: Iterator[tuple[Array, Array]], hours: Array, penalty: Array) -> tuple[Array, Array]:
    """Penalised least squares for each time of day: terms (hour, term, *grid), and plain means (hour, *grid)."""
    fits = [_LeastSquares(len(penalty)) for _ in hours]
    for times, values in blocks:
        basis = _basis(year_fraction(times), len(penalty) // 2)
        for fit, hour in zip(fits, hours, strict=True):
            at = hour_of_day(times) == hour
            if at.any():
                fit.add(basis[at], values if at.all() else values[at])
    terms, means = zip(*(fit.solved(penalty) for fit in fits), strict=True)
    return np.stack(terms), np.stack(means)


def fit_harmonics(read: Reader, times: Array, harmonics: int) -> Climate:
    """Annual harmonics of the mean and of the variance, in two passes over the values at `times`.

    Each cell is fitted by itself, so this may be a tile. `with_variance_floor` completes it.
    """
    hours = np.unique(hour_of_day(times))
    covered = np.unique((year_fraction(times) * _YEAR_BINS).astype(np.int64))
    mean_terms, _ = _fit_terms(read(times), hours, _mean_penalty(harmonics))
    climate = Climate(hours, covered, mean_terms, np.empty(0), np.empty(0))
    squares = ((at, (values - climate.mean(at)) ** 2) for at, values in read(times))
    variance_terms, variance = _fit_terms(squares, hours, _penalty(harmonics, 20.0, 20.0))
    return replace(climate, variance_terms=variance_terms, typical_variance=variance)


def with_variance_floor(climate: Climate, mean_variance: float) -> Climate:
    """Give cells that never vary a thousandth of the mean variance of the whole grid."""
    floor = max(1e-3 * mean_variance, 1e-30)
    return replace(climate, typical_variance=np.maximum(climate.typical_variance, floor))


def fit_climate(read: Reader, times: Array, harmonics: int) -> Climate:
    """The mean and the spread of a whole grid."""
    climate = fit_harmonics(read, times, harmonics)
    return with_variance_floor(climate, float(np.nanmean(climate.typical_variance)))


def _mean_penalty(harmonics: int) -> Array:
    return _penalty(harmonics, 0.05, 1.0)


def out_of_sample_widening(times: Array, harmonics: int, memory_days: float = _WEATHER_MEMORY_DAYS) -> float:
    """The fitted mean absorbs some of its own record's weather, and carries it as error into other years."""
    basis = _basis(year_fraction(np.unique(times.astype("datetime64[D]"))), harmonics)
    gram = basis.T @ basis
    fitted = np.trace(np.linalg.solve(gram + _mean_penalty(harmonics), gram))
    share = min(fitted * memory_days / len(basis), 0.5)
    return float(np.sqrt((1 + share) / (1 - share)))


def add_tails(climate: Climate, read: Reader, times: Array, percentiles: tuple[float, ...]) -> Climate:
    """Thresholds and the anomaly distribution, in one more pass. A long record gets its trend too, in another.

    A month's own percentile needs many years. With fewer it is blended with an estimate from the smooth mean
    and spread and the standardised anomalies of all months.
    """
    term_count, *grid_shape = climate.mean_terms[0].shape
    shape, levels = tuple(grid_shape), np.array(percentiles) / 100
    pooled = CellHistogram.empty(shape, _POOLED_BINS)
    thresholds = np.zeros((len(levels), 12, len(climate.hours), *shape), dtype=np.float32)
    trust = np.zeros((12, len(climate.hours)), dtype=np.float32)  # in a month's own percentiles
    months, hours = month_of(times) - 1, hour_of_day(times)
    for month, index in np.ndindex(trust.shape):
        month_times = times[(months == month) & (hours == climate.hours[index])]
        if len(month_times):
            histogram = CellHistogram.empty(shape, _MONTH_BINS)
            for at, values in read(month_times):
                histogram.add(values)
                pooled.add((values - climate.mean(at)) / climate.std(at))
            years = min(len(np.unique(year_of(month_times))), len(month_times) / 28)
            trust[month, index] = min(1.0, years / _YEARS_FOR_EMPIRICAL_THRESHOLDS)
            thresholds[:, month, index] = histogram.quantiles(levels)

    widening = out_of_sample_widening(times, term_count // 2)
    quantiles = pooled.quantiles(np.concatenate([levels, QUANTILE_LEVELS]))
    quantiles *= widening
    standardised, distribution = quantiles[: len(levels)], quantiles[len(levels) :]
    for month, index in np.ndindex(trust.shape):
        centre, spread = climate.month_centre_and_spread(month, int(climate.hours[index]))
        counted, smooth = thresholds[:, month, index], centre + spread * standardised
        blended = trust[month, index] * counted + (1 - trust[month, index]) * smooth
        thresholds[:, month, index] = np.where(
            np.isnan(counted), smooth, blended
        )  # a cell may lack the month
    if is_long_enough(times):
        trend = fit_trend(((at, values - climate.mean(at)) for at, values in read(times)), times)
        fields = np.stack([trend.per_year, trend.spread_left])
        climate = replace(climate, trend_middle_year=trend.middle_year, trend=fields)
    return replace(
        climate,
        percentiles=np.array(percentiles),
        thresholds=thresholds,
        anomaly_percentiles=standardised,
        anomaly_quantiles=distribution,
    )


def stored_fields(times_of_day: int, harmonics: int, percentiles: int | None) -> int:
    """How many fields a climate holds. `percentiles` is None for one without tails."""
    smooth = times_of_day * (2 * (2 * harmonics + 1) + 1)
    if percentiles is None:
        return smooth
    return smooth + percentiles * (12 * times_of_day + 1) + len(QUANTILE_LEVELS)


def fitting_bytes_per_cell(times_of_day: int, harmonics: int, percentiles: int | None) -> int:
    """The most that fitting and saving a climate holds, beside the block of values in hand."""
    stored = 4 * stored_fields(times_of_day, harmonics, percentiles)
    sums = 8 * (times_of_day + 2) * (2 * harmonics + 1)
    histograms = 0 if percentiles is None else 4 * (_POOLED_BINS + 2 * _MONTH_BINS)
    return stored + max(sums, histograms, 2 * stored)  # saving makes two copies
