"""The look that the report's figures share."""

import base64
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure

from heatcast.arrays import Array
from heatcast.sphere.land import coastlines
from heatcast.sphere.latlon import LatLonGrid

# Okabe and Ito's colours, which stay apart under colour blindness, with a line style each.
SYSTEM_STYLES = {
    "ensemble": ("#D55E00", "-"),
    "ensemble_raw": ("#E69F00", "--"),
    "persistence": ("#0072B2", "-."),
    "climatology": ("#555555", ":"),
    "climatology_probabilistic": ("#009E73", ":"),
    "checkpoints_only": ("#CC79A7", "--"),
    "perturbations_only": ("#56B4E9", "--"),
    "lagged": ("#000000", "-."),
}
LEAD_COLOURS = ("#0072B2", "#009E73", "#D55E00")
STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,  # users' names stay text
    "axes.formatter.useoffset": False,
}


@dataclass(frozen=True)
class Picture:
    title: str
    reading: str  # one sentence on how to read it
    png_base64: str

    @classmethod
    def of(cls, figure: Figure, title: str, reading: str) -> "Picture":
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=120)
        return cls(title, reading, base64.b64encode(buffer.getvalue()).decode())


def panels(columns: int, rows: int = 1, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(11, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def shared_legend(figure: Figure) -> None:
    entries = {
        text: line
        for axes in figure.axes
        for line, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 5) or 1)


def draw_map(
    axes: Axes, grid: LatLonGrid, field: Array, title: str, colours: str, limits: tuple[float, float]
) -> QuadMesh:
    longitude, latitude = grid.longitude_edges(), grid.latitude_edges()
    for turn in (-360, 0) if grid.is_global else (0,):
        mesh = axes.pcolormesh(
            longitude + turn, latitude, field, cmap=colours, vmin=limits[0], vmax=limits[1], rasterized=True
        )
    lines = [line + np.array([turn, 0]) for line in coastlines() for turn in (-360, 0, 360)]
    axes.add_collection(LineCollection(lines, colors="#222222", linewidths=0.4))
    axes.set(
        xlim=(-180, 180) if grid.is_global else longitude[[0, -1]],
        ylim=latitude[[0, -1]],
        aspect=1,
        title=title,
        xticks=[],
        yticks=[],
    )
    axes.spines[:].set_visible(False)
    return mesh
