"""A figure is a row of panels. Each is an image of its own, so that they wrap on a narrow screen.

A panel keeps the numbers that it draws, for the page's exports.
"""

import base64
import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import PIL.Image
import shapely
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, NullFormatter
from numpy.typing import ArrayLike

from heatcast.arrays import Array
from heatcast.sphere.latlon import LatLonGrid
from heatcast_serving.report.drawing import GUIDE, UNKNOWN_STYLE, draw_lines, draw_map, map_aspect

_WIDTH, _HEIGHT = 3.7, 2.8  # in inches. At a phone's width, 9 points are then 12 pixels
_LEGEND_ROW_HEIGHT, _HEIGHT_BESIDE_MAP = 0.18, 1.1
_DOTS_PER_INCH = 160
_TITLE_CHARACTERS, _LEGEND_CHARACTERS = 42, 44  # that fit across a panel


class Image(NamedTuple):
    title: str
    png_base64: str


class Panel:
    def __init__(self, title: str, x_label: str = "", y_label: str = "", height: float = _HEIGHT) -> None:
        self.title = title
        self.figure = Figure(figsize=(_WIDTH, height), dpi=_DOTS_PER_INCH, layout="compressed")
        self.axes = self.figure.subplots()
        self.axes.set(xlabel=x_label, ylabel=y_label)
        self.curves: list[pd.DataFrame] = []
        self.field: xr.DataArray | None = None
        self.has_gaps = False  # the legend then explains the hatching

    def curve(
        self,
        label: str,
        x: ArrayLike,
        y: ArrayLike,
        colour: str,
        line: str = "-",
        interval: tuple[ArrayLike, ArrayLike] | None = None,
        **style: Any,
    ) -> None:
        self.axes.plot(x, y, line, color=colour, label=label, **style)
        if interval is not None:
            self.axes.fill_between(x, *interval, color=colour, alpha=0.13, lw=0)
        low, high = (np.nan, np.nan) if interval is None else map(np.asarray, interval)
        numbers = {"x": np.asarray(x), "value": np.asarray(y), "ci_low": low, "ci_high": high}
        self.curves.append(pd.DataFrame({"series": label, "x_name": self.axes.get_xlabel(), **numbers}))

    def guide(self, level: float) -> None:
        self.axes.axhline(level, color=GUIDE, lw=0.8)

    def diagonal(self) -> None:
        self.axes.plot([0, 1], [0, 1], color=GUIDE, lw=0.8)

    def logarithmic(self, which: str) -> None:
        """`which` is x, y or xy."""
        for letter in which:
            self.axes.set(**{f"{letter}scale": "log"})
            axis = self.axes.xaxis if letter == "x" else self.axes.yaxis
            plain = FuncFormatter(lambda value, _: f"{value:g}")
            axis.set(major_formatter=plain, minor_formatter=NullFormatter())

    def colour_bar(self, mesh: Any, field: xr.DataArray) -> None:
        """For the field that the mesh shows."""
        units = field.attrs["units"]
        self.figure.colorbar(mesh, ax=self.axes, label=units, location="bottom", shrink=0.8, aspect=30)
        self.field, self.has_gaps = field, bool(field.isnull().any())

    def outline(self, shape: shapely.Geometry) -> None:
        """On a map."""
        draw_lines(self.axes, shapely.get_rings(shapely.get_parts(shape)), "#000000", 1.1)

    def mark(self, latitude: float, longitude: float) -> None:
        """On a map."""
        west = self.axes.get_xlim()[0]
        self.axes.plot(
            west + (longitude - west) % 360, latitude, "o", ms=11, mfc="none", mec="#000000", mew=1.5
        )

    def image(self) -> Image:
        self.axes.set_title(textwrap.fill(self.title, _TITLE_CHARACTERS))
        self._add_legend()
        pixels, size = FigureCanvasAgg(self.figure).print_to_buffer()  # type: ignore[no-untyped-call]
        # A palette makes the page a third of the size.
        image = PIL.Image.frombytes("RGBA", size, pixels).convert("RGB")
        image.quantize(method=PIL.Image.Quantize.MAXCOVERAGE).save(buffer := io.BytesIO(), "png")
        return Image(self.title, base64.b64encode(buffer.getvalue()).decode())

    def _add_legend(self) -> None:
        """Below the axes, which keep their size."""
        handles, labels = self.axes.get_legend_handles_labels()
        if self.has_gaps:
            handles, labels = [*handles, Patch(**UNKNOWN_STYLE)], [*labels, "not known"]
        if not labels:
            return
        columns = max(1, min(3, _LEGEND_CHARACTERS // (4 + max(map(len, labels)))))
        legend_height = _LEGEND_ROW_HEIGHT * math.ceil(len(labels) / columns)
        self.figure.set_figheight(self.figure.get_figheight() + legend_height)
        self.figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1)


def map_panel(
    title: str, grid: LatLonGrid, field: Array, colours: str, limits: tuple[float, float], units: str
) -> Panel:
    height_over_width = map_aspect(grid) * np.ptp(grid.latitude_edges()) / np.ptp(grid.longitude_edges())
    panel = Panel(title, height=_HEIGHT_BESIDE_MAP + _WIDTH * min(height_over_width, 1))
    mesh = draw_map(panel.axes, grid, field, "", colours, limits)
    panel.colour_bar(mesh, xr.DataArray(field, grid.coords, grid.dims, attrs={"units": units}))
    return panel


def reach_of(*fields: Array) -> float:
    """The end of a colour scale round zero. It leaves out the few wildest cells."""
    sizes = np.abs(np.concatenate([field[np.isfinite(field)] for field in fields]))
    return float(np.percentile(sizes, 99.5)) if sizes.any() else 1.0


@dataclass(frozen=True)
class Picture:
    title: str
    reading: str  # a sentence or two on how to read it
    images: Sequence[Image]
    curves: Sequence[pd.DataFrame]  # each with the column `panel`
    fields: dict[str, xr.DataArray]  # by the panel's title

    @classmethod
    def of(cls, panels: Sequence[Panel], title: str, reading: str) -> "Picture":
        """Panels on which nothing was drawn are left out."""
        drawn = [panel for panel in panels if panel.axes.has_data()]
        curves = [curve.assign(panel=panel.title) for panel in drawn for curve in panel.curves]
        fields = {panel.title: panel.field for panel in drawn if panel.field is not None}
        return cls(title, reading, [panel.image() for panel in drawn], curves, fields)
