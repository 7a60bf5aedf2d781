"""The look that all figures share. A colour means one thing throughout a page."""

from functools import cache
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.patches import Rectangle

from heatcast.arrays import Array
from heatcast.sphere.countries import borders, land_shape
from heatcast.sphere.land import coastlines
from heatcast.sphere.latlon import LatLonGrid

ENSEMBLE, TRUTH, CLIMATE, NORMAL = "#D55E00", "#000000", "#009E73", "#555555"
# Mostly Okabe and Ito's colours, which stay apart under colour blindness, with a line style each.
SYSTEM_STYLES = {
    "ensemble": (ENSEMBLE, "-"),
    "ensemble_raw": ("#6B4423", "--"),
    "persistence": ("#0072B2", "-."),
    "climatology": (NORMAL, ":"),
    "climatology_probabilistic": (CLIMATE, ":"),
    "checkpoints_only": ("#CC79A7", "--"),
    "perturbations_only": ("#56B4E9", "--"),
    "lagged": ("#999933", "-."),
}
LEAD_COLOURS = ("#2D1160", "#7B52C7", "#BFA5EE")
LEVEL_COLOURS = ("#D4B800", "#E0245E", "#7A0030", "#2B0010")
GUIDE = "#999999"
UNKNOWN_STYLE: Any = {"facecolor": "#DDDDDD", "edgecolor": "#888888", "hatch": "////", "linewidth": 0}
STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "hatch.linewidth": 0.5,
    "legend.frameon": False,
    "text.parse_math": False,  # users' names stay text
    "axes.formatter.useoffset": False,
}
_TURNS = (-360, 0, 360)


def hatch_behind(axes: Axes) -> None:
    """Whatever a field leaves blank then shows as hatched, which no value does."""
    axes.add_artist(Rectangle((0, 0), 1, 1, transform=axes.transAxes, zorder=0, **UNKNOWN_STYLE))


def draw_lines(axes: Axes, lines: Array, colour: str, width: float) -> None:
    """Those of these lines of (longitude, latitude) that reach into the map, wherever its longitudes begin."""
    (west, east), (south, north) = axes.get_xlim(), axes.get_ylim()
    shown: Any = [
        shapely.get_coordinates(line) + np.array([turn, 0])
        for turn in _TURNS
        for line in lines[shapely.intersects(lines, shapely.box(west - turn, south, east - turn, north))]
    ]
    axes.add_collection(LineCollection(shown, colors=colour, linewidths=width), autolim=False)


@cache
def _coasts(*, fine: bool) -> Array:
    if fine:
        return np.asarray(shapely.get_rings(shapely.get_parts(land_shape())))
    return np.array([*map(shapely.LineString, coastlines())])


@cache
def _borders() -> Array:
    return np.array([*map(shapely.LineString, borders())])


def map_aspect(grid: LatLonGrid) -> float:
    """The length of a degree of latitude over one of longitude, in the middle of the map."""
    middle = np.radians(np.mean(grid.latitude_edges()[[0, -1]]))
    return float(1 / max(np.cos(middle), 0.4))


def draw_map(
    axes: Axes, grid: LatLonGrid, field: Array, title: str, colours: str, limits: tuple[float, float]
) -> QuadMesh:
    longitude, latitude = grid.longitude_edges(), grid.latitude_edges()
    hatch_behind(axes)
    for turn in (-360, 0) if grid.is_global else (0,):
        mesh = axes.pcolormesh(
            longitude + turn, latitude, field, cmap=colours, vmin=limits[0], vmax=limits[1], rasterized=True
        )
    axes.set(
        xlim=(-180, 180) if grid.is_global else longitude[[0, -1]],
        ylim=latitude[[0, -1]],
        aspect=map_aspect(grid),
        title=title,
        xticks=[],
        yticks=[],
    )
    draw_lines(axes, _coasts(fine=not grid.is_global), "#222222", 0.4)
    if not grid.is_global:
        draw_lines(axes, _borders(), "#555555", 0.3)
    axes.spines[:].set_visible(False)
    return mesh
