"""Figures of a forecast and of its scores."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from heatcast.errors import UserError, suggestion
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import HOUR, label, parse_time
from heatcast.verify.table import select
from heatcast_pipelines.interface.places import at_nearest_cell
from heatcast_serving.report.charts import in_days
from heatcast_serving.report.drawing import SYSTEM_STYLES, draw_map

_LEAD, _MEMBER = "prediction_timedelta", "realization"
_COLOUR = SYSTEM_STYLES["ensemble"][0]


def _from_start(forecast: xr.Dataset, variable: str, summary_part: str, start: str | None) -> xr.DataArray:
    """The members, or the part of a summary that stands for them."""
    name = variable if variable in forecast else f"{variable}_{summary_part}"
    if name not in forecast:
        raise UserError(f"The forecast has no {variable}. {suggestion(variable, map(str, forecast))}")
    starts = forecast["time"].values
    time = starts[-1] if start is None else np.datetime64(parse_time(start))
    if time not in starts:
        raise UserError(f"No forecast starts at {start}. These do: {', '.join(map(label, starts[:8]))}.")
    return forecast[name].sel(time=time)


def plot_map(
    forecast: xr.Dataset, variable: str = "t2m", *, lead_hours: int = 24, start: str | None = None
) -> Figure:
    """The members' mean at one lead, by default from the latest start."""
    values = _from_start(forecast, variable, "mean", start)
    leads = (values[_LEAD].values // HOUR).tolist()
    if lead_hours not in leads:
        raise UserError(
            f"The forecast has no lead of {lead_hours} hours. It has {', '.join(map(str, leads))}."
        )
    values = values.isel({_LEAD: leads.index(lead_hours)})
    mean = (values.mean(_MEMBER) if _MEMBER in values.dims else values).values

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes, grid = figure.subplots(), LatLonGrid.at(values["latitude"].values, values["longitude"].values)
    title = f"{variable} from {label(values['time'].values[()])} UTC, at {in_days(lead_hours)}"
    mesh = draw_map(axes, grid, mean, title, "inferno", (np.nanmin(mean), np.nanmax(mean)))
    figure.colorbar(mesh, ax=axes, label=values.attrs.get("units", ""), shrink=0.8)
    return figure


def plot_plume(
    forecast: xr.Dataset,
    latitude: float,
    longitude: float,
    variable: str = "t2m",
    *,
    start: str | None = None,
) -> Figure:
    """The members' median and range at the nearest cell, by default from the latest start."""
    values = _from_start(forecast, variable, "distribution", start)
    point = at_nearest_cell(values, latitude, longitude)
    members = point.transpose(_LEAD, ...).values
    least, low, median, high, most = np.nanquantile(members, [0, 0.1, 0.5, 0.9, 1], axis=1)

    figure, days = Figure(figsize=(7, 3.5), layout="constrained"), point[_LEAD].values / HOUR / 24
    axes = figure.subplots()
    axes.fill_between(days, least, most, color=_COLOUR, alpha=0.15, lw=0, label="all members")
    axes.fill_between(days, low, high, color=_COLOUR, alpha=0.25, lw=0, label="80% of them")
    axes.plot(days, median, color=_COLOUR, label="median")
    place = f"{float(point['latitude']):.1f} N, {float(point['longitude']):.1f} E"
    title = f"{variable} at {place}, from {label(point['time'].values[()])} UTC"
    axes.set(title=title, xlabel="lead (days)", ylabel=values.attrs.get("units", ""))
    axes.legend(frameon=False)
    return figure


def plot_skill(
    scores: pd.DataFrame, variable: str = "t2m", metric: str = "rmse", *, threshold: str | None = None
) -> Figure:
    """One score by lead, with its 95% interval, for each system that has it."""
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.subplots()
    for system in scores["system"].unique():
        if len(rows := select(scores, system, variable, metric, threshold=threshold)):
            colour, style = SYSTEM_STYLES.get(system, (None, "-"))
            days = rows["lead_hours"] / 24
            (line,) = axes.plot(days, rows["value"], style, color=colour, label=system.replace("_", " "))
            low, high = rows["ci_low"].astype(float), rows["ci_high"].astype(float)
            axes.fill_between(days, low, high, color=line.get_color(), alpha=0.13, lw=0)
    if not axes.lines:
        known = suggestion(metric, scores["metric"].unique())
        raise UserError(f"The scores have no {metric} of {variable} with the threshold {threshold}. {known}")
    axes.set(title=variable, xlabel="lead (days)", ylabel=metric)
    axes.legend(frameon=False)
    return figure
