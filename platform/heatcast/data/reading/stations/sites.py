"""Where stations are, and the lists that say so."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.table_rows import open_bytes
from heatcast.table_values import is_missing, readings
from heatcast.tables import Table


def words(text: str) -> list[str]:
    return text.split()


STATION = "station"
ID_NAMES = words(
    "station station_id station_code station_number stn stn_id staid stations_id id site site_id wmo "
    "wmo_id icao num_poste poste code location"
)
SITE_COLUMNS = {
    "name": words("name station_name staname site_name stationsname nom nom_usuel city town place"),
    "latitude": words("latitude lat station_latitude lat_deg breite geobreite latitud"),
    "longitude": words("longitude lon long lng station_longitude lon_deg laenge geolaenge longitud"),
    "elevation": words("elevation elev elevation_m altitude alt alti height hght station_height"),
}
_ELEVATIONS_M = (-450, 9000)  # anything else is a code for "not known"
_SEXAGESIMAL = re.compile(
    r"(?P<sign>[+-]?)(?P<degrees>\d{1,3}(?:[.,]\d+)?)\s*°?"
    r"(?:[:°\s]\s*(?P<minutes>\d\d?(?:[.,]\d+)?)['\u2032]?(?:[:'\u2032\s]\s*(?P<seconds>\d\d?(?:[.,]\d+)?)[\"\u2033]?)?)?"
    r"\s*(?P<side>[NSEW]?)"
)


class Site(NamedTuple):
    latitude: float = np.nan
    longitude: float = np.nan
    elevation: float = np.nan
    name: str = ""

    def completed_by(self, other: "Site") -> "Site":
        place = other if np.isnan(self.latitude + self.longitude) else self
        elevation = other.elevation if np.isnan(self.elevation) else self.elevation
        return Site(place.latitude, place.longitude, elevation, self.name or other.name)


@dataclass(frozen=True)
class Sites:
    """Stations side by side. Longitudes lie in [-180, 180), and what is not known is NaN."""

    ids: Array
    latitude: Array
    longitude: Array
    elevation: Array
    names: Array

    @classmethod
    def of(cls, by_id: Mapping[str, Site]) -> "Sites":
        latitude, longitude, elevation = (
            np.array([site[:3] for site in by_id.values()], float).reshape(-1, 3).T
        )
        is_possible = (elevation >= _ELEVATIONS_M[0]) & (elevation <= _ELEVATIONS_M[1])
        return cls(
            np.array(list(by_id), dtype=object),
            latitude,
            np.where(longitude >= 180, np.round(longitude - 360, 8), longitude),
            np.where(is_possible, elevation, np.nan),
            np.array([site.name or station for station, site in by_id.items()], dtype=object),
        )

    @classmethod
    def in_dataset(cls, data: xr.Dataset | xr.DataArray) -> "Sites":
        return cls(*(data[name].values for name in (STATION, "latitude", "longitude", "elevation", "name")))

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Array | slice) -> "Sites":
        return Sites(*(getattr(self, field.name)[which] for field in fields(self)))

    def by_id(self) -> dict[str, Site]:
        columns = (part.tolist() for part in (self.latitude, self.longitude, self.elevation, self.names))
        return dict(zip(self.ids.tolist(), map(Site, *columns), strict=True))

    def positions_of(self, ids: Array) -> Array:
        """Where each of these ids is, or -1. A spreadsheet may have dropped an id's leading zeros."""
        exact = {station: at for at, station in enumerate(self.ids)}
        loose = {without_zeros(station): at for station, at in exact.items()}
        return np.array([exact.get(station, loose.get(without_zeros(station), -1)) for station in ids], int)

    @property
    def coords(self) -> dict[str, Any]:
        return {
            STATION: (STATION, self.ids, {"cf_role": "timeseries_id"}),
            "latitude": (STATION, self.latitude, {"units": "degrees_north"}),
            "longitude": (STATION, self.longitude, {"units": "degrees_east"}),
            "elevation": (STATION, self.elevation, {"units": "m"}),
            "name": (STATION, self.names),
        }


def without_zeros(station: str) -> str:
    return station.lstrip("0") if station.isdigit() else station


def _degrees(table: Table, column: str, limit: int) -> Array:
    """From decimals, or from degrees, minutes and seconds as in +43:18:18 or 48°51'N."""
    texts, codes = table.distinct(column)
    if all(is_missing(text) or readings(text) for text in texts):
        return table.numbers(column, within=(-min(limit, 180), limit))
    degrees = np.full(len(texts), np.nan)
    for at, text in enumerate(texts):
        if match := _SEXAGESIMAL.fullmatch(text.upper()):
            parts = [
                float((match[name] or "0").replace(",", ".")) for name in ("degrees", "minutes", "seconds")
            ]
            sign = -1 if match["sign"] == "-" or match["side"] in ("S", "W") else 1
            degrees[at] = sign * np.dot(parts, [1, 1 / 60, 1 / 3600])
        if not (is_missing(text) or abs(degrees[at]) <= limit):
            raise table.error(column, int(np.argmax(codes == at)), "is no coordinate. Give it in degrees.")
    return degrees[codes]


def sites_in(table: Table, columns: Mapping[str, str]) -> Iterator[Site]:
    """One for each row. `columns` gives the table's own for those of `SITE_COLUMNS` that it has."""
    unknown = np.full(len(table), np.nan)
    latitude = _degrees(table, columns["latitude"], 90) if "latitude" in columns else unknown
    longitude = _degrees(table, columns["longitude"], 360) if "longitude" in columns else unknown
    elevation = table.numbers(columns["elevation"]) if "elevation" in columns else unknown
    if table.file.units.get(columns.get("elevation", ""), "").lower() in ("ft", "feet"):
        elevation = elevation * 0.3048
    names = table.text(columns["name"]) if "name" in columns else [""] * len(table)
    return map(Site, latitude.tolist(), longitude.tolist(), elevation.tolist(), names)


def ghcn_sites(uri: str) -> dict[str, Site]:
    """From NOAA's ghcnd-stations.txt, whose columns have fixed widths."""
    sites = {}
    with open_bytes(uri) as file:
        for number, raw in enumerate(iter(lambda: file.readline(1024), b""), start=1):
            line = raw.decode(errors="replace").lstrip("\ufeff")
            if not line.strip():
                continue
            try:
                site = Site(float(line[12:20]), float(line[21:30]), float(line[31:37]), line[41:71].strip())
            except ValueError:
                site = Site()
            if not (abs(site.latitude) <= 90 and abs(site.longitude) <= 180):
                raise UserError(
                    f"{uri}, line {number}: '{line[:37]}' is no id, latitude, longitude and height."
                )
            sites[line[:11]] = site
    return sites
