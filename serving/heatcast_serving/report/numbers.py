"""Exports the numbers that a page draws: its curves and tables as CSV, and its maps as NetCDF."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from heatcast.csv_text import csv_bytes
from heatcast_serving.report.layout import Section

COLUMNS = ("section", "figure", "panel", "series", "x_name", "x", "value", "ci_low", "ci_high")


def curves_csv(sections: Sequence[Section]) -> bytes:
    """A table's row is a series, and the name of its column stands in `x_name`."""
    parts = []
    for section in sections:
        drawn = [(picture.title, curve) for picture in section.pictures for curve in picture.curves]
        drawn += [(table.title, table.numbers()) for table in section.tables]
        parts += [numbers.assign(section=section.title, figure=title) for title, numbers in drawn]
    rows = pd.concat([part.dropna(axis=1, how="all") for part in parts if len(part)], ignore_index=True)
    return csv_bytes(rows.reindex(columns=COLUMNS))


def maps_netcdf(sections: Sequence[Section]) -> bytes:
    """Each map is a group, since they differ in their grids."""
    fields = [
        field.astype("float32").assign_attrs(section=section.title, figure=picture.title, long_name=panel)
        for section in sections
        for picture in section.pictures
        for panel, field in picture.fields.items()
    ]
    groups = {f"/map_{number}": field.to_dataset(name="value") for number, field in enumerate(fields, 1)}
    compressed = {group: {"value": {"zlib": True}} for group in groups}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "maps.nc")
        xr.DataTree.from_dict(groups).to_netcdf(path, engine="netcdf4", encoding=compressed)
        return path.read_bytes()
