"""What stations observed of one variable, in the measure that a forecast gives it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.reading.stations.records import NoMatchError
from heatcast.data.reading.stations.sites import Sites
from heatcast.data.reading.stations.source import is_daily
from heatcast.errors import UserError, suggestion
from heatcast.times import DAY, hour_of_day, positions
from heatcast_serving.stations.forecast import DAILY, EXTREMES, HIGH, INSTANT, MEAN, ForecastFiles
from heatcast_serving.store.outside_options import Options


@dataclass(frozen=True)
class Observations:
    sites: Sites
    times: Array  # dates, unless the values are instants
    values: Array  # (time, station)
    measure: str
    data_kind: str
    shift_days: Array  # for each station: how much later than its dates its values belong

    def at(self, times: Array, stations: Array) -> Array:
        """(start, station), from times of that shape or of (start, 1). NaN where nothing was observed."""
        shifts = self.shift_days[stations]
        at = positions(self.times, times - shifts * DAY if shifts.any() else times)
        return np.where(at >= 0, self.values[at, stations], np.float32(np.nan))

    def shifted(self, days_by_station: Mapping[str, int]) -> "Observations":
        """`all` stands for every station that is not named."""
        shifts = np.full(len(self.sites), days_by_station.get("all", 0))
        for station, days in days_by_station.items():
            (at,) = self.sites.positions_of(np.array([station]))
            if at >= 0:
                shifts[at] = days
            elif station != "all":
                raise UserError(
                    f"There is no station '{station}' to shift. {suggestion(station, self.sites.ids[:30])}"
                )
        return replace(self, shift_days=shifts)


def _measure_of(variable: str, forecast: ForecastFiles) -> str | None:
    """None where that depends on what the stations hold."""
    if variable in EXTREMES:
        return EXTREMES[variable]
    is_daily_forecast = forecast.is_daily(forecast.source_of(variable))
    return (
        {"mean": MEAN, "maximum": HIGH}.get(str(forecast.statistic(variable))) if is_daily_forecast else None
    )


def observed_for(
    forecast: ForecastFiles, variable: str, uris: Sequence[str], options: Options
) -> Observations:
    """Hourly reports give instants or days, as the forecast needs. Daily values decide the measure themselves."""
    forecast.source_of(variable)
    measure = _measure_of(variable, forecast)
    # One value of t2m a day is the day's high unless its files say otherwise, as for the products.
    may_be_highs = (
        variable == "t2m" and forecast.is_daily("t2m") and forecast.statistic("t2m") in (None, "maximum")
    )
    helpers = ["t2m"] if variable in EXTREMES else ["tasmax"] if may_be_highs else []
    source = options.stations(uris, [variable, *helpers], as_truth=True)
    dataset = source.dataset("days" if measure else "hours")
    if LEAD in dataset.dims or dataset.sizes.get(MEMBER, 1) > 1:
        raise UserError("The truth has several members or leads. It must be observations: select them first.")

    def statistic(name: str) -> str:
        return str(dataset[name].attrs.get("cell_methods", "")).removeprefix("time: ")

    name, times = variable, dataset["time"].values
    is_named = "t2m" in options.names.values() and "t2m" in dataset
    if (
        may_be_highs
        and "tasmax" in dataset
        and not is_named
        and ("t2m" not in dataset or statistic("t2m") == "mean")
    ):
        name, measure = "tasmax", HIGH
        progress.say(
            "The forecast's one t2m a day is taken as the day's high, and compared with the stations' tasmax."
        )
    if name not in dataset:
        raise NoMatchError(
            f"The stations have no {variable}. {suggestion(variable, map(str, dataset.data_vars))}"
        )
    if measure is None and is_daily(times) and statistic(name) != "point":
        are_dates = not hour_of_day(times).any()
        if forecast.is_daily(variable):
            measure = DAILY
        elif forecast.has_steps(variable) and (are_dates or statistic(name) == "mean"):
            measure = MEAN
            progress.say(
                f"The stations have one {variable} a day, which is compared with the forecast's daily mean."
            )
    if measure:
        times = times.astype("datetime64[D]").astype("datetime64[ns]")
    else:  # one report a day comes at its own minute
        times = (times + np.timedelta64(30, "m")).astype("datetime64[h]").astype("datetime64[ns]")
    sites = Sites.in_dataset(dataset)
    values = dataset[name].values.reshape(len(times), len(sites))
    return Observations(sites, times, values, measure or INSTANT, source.data_kind, np.zeros(len(sites), int))
