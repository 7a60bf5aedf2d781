"""Reduces forecasts, their climate and the truth to means over a case's region, a band of rows at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.sphere.cropping import GridCrop
from heatcast.sphere.tiles import as_slice, bands
from heatcast.times import DAY
from heatcast_serving.products.counting.kernels import chance_above
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.reduction import days_of
from heatcast_serving.products.definitions.days import on_dates
from heatcast_serving.products.definitions.layers import ProductSet
from heatcast_serving.products.stored.reading import Products
from heatcast_serving.products.stored.sizes import division
from heatcast_serving.report.case.definition import Place, event_product
from heatcast_serving.stored_forecast import StoredForecast

LEAST_KNOWN_SHARE = 0.9  # of the area. With less, a mean is not known


@dataclass(frozen=True)
class Run:
    """The forecast from one start."""

    forecast: StoredForecast
    product_set: ProductSet
    products: Products
    position: int

    @property
    def start(self) -> np.datetime64:
        return np.datetime64(self.forecast.starts[self.position])

    @cached_property
    def dates(self) -> Array:
        return np.array(self.products.dates(self.position), dtype="datetime64[D]")

    def layer(self, name: str, rows: range) -> Array:
        """(day, row, column)."""
        return self.products.read(name, self.position, ..., as_slice(rows), slice(None))


def _limit_by_date(local_climate: LocalClimate) -> Array:
    """(day, row, column): the high above which a day is hot."""
    _, limit = local_climate.limits[event_product(local_climate.product_set)]
    return np.array(np.broadcast_to(limit, (local_climate.product_set.days, *local_climate.shape)))


@dataclass(frozen=True)
class Reference:
    """The climate and the truth on any dates, cut into days as a run is. Each field is (date, row, column)."""

    run: Run
    dates: Array
    truth_uri: str | None

    @cached_property
    def _product_set(self) -> ProductSet:
        # A day more at each end, since places east and west of the map's first date begin on another.
        return replace(self.run.product_set, days=len(self.dates) + 2, uneven_steps=None)

    @cached_property
    def band_rows(self) -> int:
        return division(self._product_set, self.run.forecast.grid.shape, 1).band_rows

    def _on(self, rows: range) -> LocalClimate:
        forecast, start = self.run.forecast, self.run.start + (self.dates[0] - DAY - self.run.dates[0])
        return LocalClimate(self._product_set, forecast.grid, forecast.local_record, start, rows)

    def _dated(self, rows: range, field: Callable[[LocalClimate], Array]) -> Array:
        local_climate = self._on(rows)
        return on_dates(np.array(field(local_climate)), local_climate.zones)[1:-1]

    def _unknown(self, rows: range) -> Array:
        return np.full((len(self.dates), *self._on(rows).shape), np.nan, dtype=np.float32)

    def limit(self, rows: range) -> Array:
        return self._dated(rows, _limit_by_date)

    def normal(self, rows: range) -> Array:
        if not self._product_set.has_climate:
            return self._unknown(rows)
        return self._dated(rows, lambda local_climate: local_climate.usual_highs["t2m"].mean)

    def climate_chance(self, rows: range) -> Array:
        """Of a hot day, in the climate as its trend has moved it."""

        def chance(local_climate: LocalClimate) -> Array:
            highs = local_climate.distribution(self._product_set.high_of("t2m"), with_trend=True)
            return chance_above(highs, _limit_by_date(local_climate))

        return self._dated(rows, chance) if self._product_set.has_climate else self._unknown(rows)

    def truth(self, rows: range) -> Array:
        forecast, statistic = self.run.forecast, self._product_set.high_of("t2m")
        record = forecast.with_(observed_uri=self.truth_uri).recent_record or forecast.local_record

        def observed(local_climate: LocalClimate) -> Array:
            of_truth = replace(local_climate, whole_record=record)
            return of_truth.on_days(partial(of_truth.observed, statistic), statistic)

        return self._dated(rows, observed) if record else self._unknown(rows)

    def was_hot(self, rows: range) -> Array:
        """1, 0 or NaN."""
        return np.asarray(np.heaviside(self.truth(rows) - self.limit(rows), 0))


def _share_of(place: Place, products: Products, forecast: StoredForecast) -> Array:
    if place.point is None:
        record = forecast.local_record
        return place.fraction(forecast.grid, record.land() if record else None)
    share = np.zeros(forecast.grid.shape)
    share[products.cell(*place.point, is_on_land=place.kind == "city")] = 1
    return share


@dataclass(frozen=True)
class Area:
    """The part of a region that has forecasts, and that has a truth if any part does."""

    share: Array  # (row, column): of each cell
    weights: Array  # which sum to 1
    left_out_share: float  # of the region's area on the grid

    @classmethod
    def of(cls, place: Place, runs: Sequence[Run], reference: Reference) -> "Area":
        forecast = runs[-1].forecast
        whole, areas = _share_of(place, runs[-1].products, forecast), forecast.grid.areas()
        has_forecast, has_truth = np.zeros((2, *whole.shape), dtype=bool)
        for rows in _bands_touching(whole, reference.band_rows):
            for run in runs:
                chances = run.layer(event_product(run.product_set), rows)
                has_forecast[as_slice(rows)] |= np.isfinite(chances).any(axis=0)
            has_truth[as_slice(rows)] = np.isfinite(reference.truth(rows)).any(axis=0)
        share = whole * has_forecast
        if not share.any():
            raise UserError(
                f"The forecast has no value in '{place.region.name}', as where the record has only land. "
                "Choose a larger region, or a point further inland."
            )
        share = share * has_truth if (share * has_truth).any() else share
        covered = (share * areas).sum()
        return cls(share, share * areas / covered, float(1 - covered / (whole * areas).sum()))

    def bands(self, height: int) -> Iterator[range]:
        return _bands_touching(self.weights, height)

    def sums(self, values: Array, rows: range) -> Array:
        """(2, ...) from (..., row, column): the weighted sum of the known values, and their weight."""
        weights = self.weights[as_slice(rows)]
        cells, weights = values[..., weights > 0], weights[weights > 0]
        return np.stack([np.nan_to_num(cells) @ weights, np.isfinite(cells) @ weights])

    def mean(self, read: Callable[[range], Array], band_rows: int) -> Array:
        return _mean_of(self.sums(read(rows), rows) for rows in self.bands(band_rows))


def _bands_touching(share: Array, height: int) -> Iterator[range]:
    return (rows for rows in bands(len(share), height) if share[as_slice(rows)].any())


def _mean_of(sums_by_band: Iterable[Array]) -> Array:
    total, known = np.sum(list(sums_by_band), axis=0)
    return np.asarray(total / np.where(known >= LEAST_KNOWN_SHARE, known, np.nan))


def member_excess(run: Run, area: Area) -> Array:
    """(day, member): how far the region's mean high lies above its limit.

    Departures are averaged in place of temperatures, so that a gap on a mountain does not warm the mean.
    """
    forecast, product_set = run.forecast, run.product_set
    divided, members = (
        division(product_set, forecast.grid.shape, len(forecast.members)),
        forecast.members_from(run.position),
    )
    of_highs = replace(product_set, variables=("t2m",))

    def band_sums(rows: range) -> Array:
        local_climate = LocalClimate.of(forecast, of_highs, run.position, rows)
        limit, by_block = _limit_by_date(local_climate)[:, None], []
        for block in bands(divided.members, divided.block):
            excess = days_of(local_climate, members, block).highs["t2m"] - limit
            by_block.append(area.sums(on_dates(excess, local_climate.zones), rows))
        return np.concatenate(by_block, axis=-1)

    return _mean_of(map(band_sums, area.bands(divided.band_rows)))


def mean_map(read: Callable[[range], Array], days: Array, window: GridCrop, band_rows: int) -> Array:
    """(row, column) in the window: the mean over these days, which is not known where one of them is not."""
    shown = window.rows or range(window.grid.shape[0])
    parts = (shown[as_slice(band)] for band in bands(len(shown), band_rows))
    return np.concatenate([window.cut_columns(read(rows)[days].mean(axis=0)) for rows in parts])
