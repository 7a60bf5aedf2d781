"""Sets a run of `quick` on daily highs and lows beside a ridge regression, on the same starts and cells.

    python benchmarks/ridge.py imd_1951-2010.nc OUT_DIR --train-to 1995 --validate-to 2000

The regression maps 400 principal components of today's two anomalies and yesterday's high to each cell. Its
climate is a mean and four harmonics of the last 30 training years, and its spread is normal, by cell and season.
The validation years choose its penalty for each day. It reads the record by itself, without heatcast.
"""

import argparse

import numpy as np
import xarray as xr
from scipy.stats import norm

from heatcast.verify import crps
from heatcast.verify.intervals import estimates

COMPONENTS, CLIMATE_YEARS, LEAST_SHARE_OF_DAYS = 400, 30, 0.99
PENALTIES = np.geomspace(1e2, 1e5, 7)


def harmonics(times, count):
    angles = 2 * np.pi * (times.dt.dayofyear.values[:, None] - 0.5) / 365.25 * np.arange(1, count + 1)
    return np.hstack([np.ones((len(angles), 1)), np.cos(angles), np.sin(angles)])


def seasonal_fit(values, basis, is_fitted):
    """(time, cell), by least squares over each cell's own days."""
    terms = []
    for series in values.T:
        days = is_fitted & np.isfinite(series)
        terms.append(np.linalg.solve(basis[days].T @ basis[days], basis[days].T @ series[days]))
    return basis @ np.transpose(terms)


def normal_crps(mean, std, truth):
    z = (truth - mean) / std
    return std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))


class Ridge:
    def __init__(self, highs, lows, last_training_year, last_validation_year):
        years, self.basis = highs["time"].dt.year.values, harmonics(highs["time"], 4)
        is_trained = years <= last_training_year
        in_climate = is_trained & (years > last_training_year - CLIMATE_YEARS)
        self.high, low = (x.values - seasonal_fit(x.values, self.basis, in_climate) for x in (highs, lows))
        inputs = np.nan_to_num(np.hstack([self.high, low, np.roll(self.high, 1, axis=0)]))
        self.train = np.flatnonzero(is_trained)[1:-7]
        self.validation = np.flatnonzero(~is_trained & (years <= last_validation_year))[:-7]
        _, patterns = np.linalg.eigh(inputs[self.train].T @ inputs[self.train])
        self.components = inputs @ patterns[:, -COMPONENTS:]

    def crps(self, starts, day):
        """(start, cell)"""
        inputs, later = self.components, np.roll(self.high, -day, axis=0)
        gram = inputs[self.train].T @ inputs[self.train]
        moments = inputs[self.train].T @ np.nan_to_num(later[self.train])
        fits = [np.linalg.solve(gram + penalty * np.eye(len(gram)), moments) for penalty in PENALTIES]
        misfits = [np.nanmean((inputs[self.validation] @ fit - later[self.validation]) ** 2) for fit in fits]
        mean = inputs @ fits[np.argmin(misfits)]
        variance = seasonal_fit((later - mean) ** 2, self.basis, np.isin(np.arange(len(mean)), self.train))
        return normal_crps(mean[starts], np.sqrt(np.maximum(variance[starts], 0.05)), later[starts])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record")
    parser.add_argument("out")
    parser.add_argument("--train-to", type=int, default=1995)
    parser.add_argument("--validate-to", type=int, default=2000)
    arguments = parser.parse_args()

    record = xr.load_dataset(arguments.record).rename(lat="latitude", lon="longitude")
    record = record.stack(cell=("latitude", "longitude"))
    is_complete = (record["tmax"].notnull().mean("time") > LEAST_SHARE_OF_DAYS).values
    record = record.isel(cell=is_complete) + 273.15
    ridge = Ridge(record["tmax"], record["tmin"], arguments.train_to, arguments.validate_to)

    forecast = xr.open_zarr(f"{arguments.out}/forecast.zarr", chunks=None)["t2m"]
    starts = np.searchsorted(record["time"].values, forecast["time"].values)
    areas = np.cos(np.radians(record["latitude"].values))
    print(f"{len(starts)} starts and {len(areas)} cells\nday | ensemble | ridge | per cent lower")
    for day in range(1, forecast.sizes["prediction_timedelta"] + 1):
        members = forecast.isel(prediction_timedelta=day - 1).values
        members = members.reshape(*members.shape[:2], -1)[..., is_complete]
        truth = xr.DataArray(record["tmax"].values[starts + day], dims=("time", "cell"))
        ours = crps(xr.DataArray(members, dims=("time", "realization", "cell")), truth, fair=True).values
        theirs = ridge.crps(starts, day)
        weights = areas * np.isfinite(ours + theirs)
        sums = np.column_stack([np.nansum(weights * values, axis=1) for values in (ours, theirs, 1)])
        gain = estimates(
            lambda counts, sums=sums: {"gain": 100 * (1 - counts @ sums[:, 0] / (counts @ sums[:, 1]))},
            len(starts),
        )["gain"]
        means = sums[:, :2].sum(axis=0) / sums[:, 2].sum()
        print(f"{day} | {means[0]:.3f} | {means[1]:.3f} | {gain.value:.1f} [{gain.low:.1f}, {gain.high:.1f}]")


if __name__ == "__main__":
    main()
