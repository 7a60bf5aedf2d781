"""The stage that corrects a stored forecast: every cell of it, or the towns that lie at the correction's stations."""

from functools import partial

import numpy as np
import pandas as pd
import shapely
import zarr
from scipy.spatial import KDTree

from heatcast.arrays import Array
from heatcast.csv_text import csv_bytes
from heatcast.data.canonical.axes import MEMBER
from heatcast.data.reading.stations.sites import Sites
from heatcast.errors import UserError
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.sphere.latlon import EARTH_RADIUS_KM
from heatcast.sphere.tiles import as_slice, bands
from heatcast.tensors import save_arrays
from heatcast_serving.archive.members import TEMPERATURES, StartCorrection
from heatcast_serving.archive.verdicts import skill_sentence, skill_table, summary
from heatcast_serving.calibration.from_archive import ArchiveCorrection
from heatcast_serving.forecasters.remapped_record import TYPICAL_DAY_FILE
from heatcast_serving.products.counting.site_files import read_sites
from heatcast_serving.products.counting.towns import OFFSETS, SITES, SKILL, towns_uri
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.territory import contents_of
from heatcast_serving.stations.cases import listed
from heatcast_serving.stations.cells import StationCells, is_within
from heatcast_serving.stations.forecast import INSTANT
from heatcast_serving.stations.stored_outlooks import open_store
from heatcast_serving.store.forecast_store import StoreWriter
from heatcast_serving.stored_forecast import StoredForecast

SKILL_FILE = "correction.csv"
NEAREST_STATION_KM = 15
_CORRECTED = (*TEMPERATURES, "d2m")


def stations_as_places(correction: ArchiveCorrection) -> str:
    """A table for products.places, for a service that has none."""
    sites, uri = correction.sites, f"{correction.uri.rsplit('/', 1)[0]}/places.csv"
    if not storage.exists(uri):
        table = pd.DataFrame(
            {"id": sites.ids, "name": sites.names, "latitude": sites.latitude, "longitude": sites.longitude}
        )
        if table["latitude"].isna().all():
            raise UserError(
                f"The stations of {correction.version} have no coordinates. Fit it again with their list."
            )
        storage.write_bytes(uri, csv_bytes(table.dropna()))
    return uri


def _on_the_sphere(latitude: Array, longitude: Array) -> Array:
    north, east = np.radians(latitude), np.radians(longitude)
    directions = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return np.asarray(EARTH_RADIUS_KM * np.column_stack(directions))


def _towns_at_stations(
    config: ProductsConfig, forecast: StoredForecast, stations: Sites
) -> tuple[Array, Array, list[str]]:
    """The positions of the places that have a station, and of those stations, and the names of the other places."""
    places = {at: site for at, site in enumerate(read_sites(config).sites) if site.kind == "place"}
    usable = np.flatnonzero(is_within(forecast.grid, stations))
    longitude, latitude = shapely.get_coordinates([place.shape for place in places.values()]).T
    tree = KDTree(_on_the_sphere(stations.latitude[usable], stations.longitude[usable]))
    kilometres, nearest = tree.query(_on_the_sphere(latitude, longitude))
    is_near = kilometres <= NEAREST_STATION_KM
    if not is_near.any():
        raise UserError(
            f"No place lies within {NEAREST_STATION_KM} km of one of the correction's stations "
            f"({listed(stations.ids)}) and inside the forecast's {forecast.grid}."
        )
    others = [place.name for place, near in zip(places.values(), is_near, strict=True) if not near]
    return np.array(list(places))[is_near], usable[nearest[is_near]], others


def _town_arrays(corrector: StartCorrection, stations: Array) -> dict[str, Array]:
    forecast, sites = corrector.forecast, corrector.correction.sites[stations]
    files, raw = open_store(forecast.uri), {}
    for name in (name for name in _CORRECTED if name in forecast.variables):
        raw[name] = files.from_start(corrector.start).at(sites, name, INSTANT).read(np.arange(len(sites)))[0]
    cells = StationCells.of(forecast.grid, sites)
    warming = (cells.weights * cells.warming).sum(axis=1) / cells.weights.sum(axis=1)
    return corrector.fields(raw, stations, sites.longitude) | {
        OFFSETS: warming + corrector.usual_changes(stations)
    }


def _correct_band(corrector: StartCorrection, uri: str, rows: range) -> None:
    forecast, writer = corrector.forecast, StoreWriter(uri)
    stored, cases = forecast.members_from(0), (range(len(forecast.lead_hours)), range(len(forecast.members)))
    shape = *map(len, cases), len(rows), forecast.grid.shape[1]
    raw = {
        name: stored.read(name, *cases, rows).reshape(*shape[:2], -1)
        for name in _CORRECTED
        if name in forecast.variables
    }
    places = corrector.correction.places_of_cells(forecast.grid, rows)
    fields = corrector.fields(raw, places, np.tile(forecast.grid.longitude, len(rows)))
    for name in forecast.variables:
        values = fields[name].reshape(shape) if name in fields else stored.read(name, *cases, rows)
        writer.array(name)[0, :, :, as_slice(rows)] = values


def _correct_grid(corrector: StartCorrection, folder: str, mapper: Mapper) -> None:
    forecast, writer = corrector.forecast, StoreWriter(f"{folder}/forecast.zarr")
    raw, chunk = zarr.open_group(storage.zarr_store(forecast.uri), mode="r"), forecast.members_from(0).chunk
    writer.begin(forecast.frame, {MEMBER: np.array(forecast.members)})
    for name in forecast.variables:
        attrs = {key: str(text) for key, text in raw[name].attrs.items() if not key.startswith("_")}
        writer.add(name, forecast.frame, attrs, chunk, (MEMBER, len(forecast.members)))
    a_band = 4 * len(forecast.lead_hours) * len(forecast.members) * chunk.rows * forecast.grid.shape[1]
    tiles = bands(forecast.grid.shape[0], chunk.rows)
    list(mapper(partial(_correct_band, corrector, writer.uri), tiles, "correct", memory_bytes=14 * a_band))
    storage.copy(f"{forecast.folder}/{TYPICAL_DAY_FILE}", f"{folder}/{TYPICAL_DAY_FILE}")
    writer.finish(correction=corrector.correction.version)


def _is_within_the_fit(corrector: StartCorrection) -> bool:
    return bool(
        corrector.correction.saw(np.array([corrector.start]), np.array(corrector.forecast.lead_hours))[
            0
        ].any()
    )


def corrected(
    forecast: StoredForecast,
    correction: ArchiveCorrection,
    config: ProductsConfig,
    mapper: Mapper = serial_map,
) -> StoredForecast:
    """Its `corrected_uri` has the towns' own members, and the skill that the correction verified."""
    grid = correction.spec.grid
    if forecast.is_summary:
        raise UserError(
            "A correction needs the members, and this forecast is a summary. Set forecast.output=members."
        )
    if grid and forecast.engine_run:
        raise UserError(
            f"{correction.version} was fitted on a grid, where our own ensembles have their calibration."
        )
    if grid and (correction.places_of_cells(forecast.grid, range(forecast.grid.shape[0])) < 0).all():
        raise UserError(
            f"{correction.version} was fitted on a {grid}, which the forecast's {forecast.grid} does not meet."
        )
    positions = range(len(forecast.starts))[-config.exported_starts :]
    correctors = {
        position: StartCorrection(correction, forecast, forecast.starts[position]) for position in positions
    }
    latest = correctors[positions[-1]]
    notes = [summary(correction), skill_sentence(latest.skill()), *latest.doubts()]
    if _is_within_the_fit(latest):
        notes.append("This start lies in the period of the fit, so it is no test of the correction.")
    towns, stations = np.arange(len(read_sites(config).sites)), None
    if not grid:
        towns, stations, others = _towns_at_stations(config, forecast, correction.sites)
        notes.append(
            "It holds at the places that have a station. The map and the districts are not corrected."
        )
        notes += [f"No station lies near {listed(others)}, which stay raw."] if others else []
    inputs = forecast.uri, correction.uri, list(positions), towns.tolist(), contents_of(config.places)
    stage = Stage.keyed("corrected", *inputs)

    def build() -> None:
        if grid:
            _correct_grid(latest, stage.uri, mapper)
        for position, corrector in correctors.items():
            members = {} if stations is None else _town_arrays(corrector, stations)
            save_arrays(towns_uri(stage.uri, position), {SITES: towns, SKILL: corrector.skill(), **members})
        storage.write_bytes(f"{stage.uri}/{SKILL_FILE}", csv_bytes(skill_table(correction)))

    stage.run(build, "correct")
    return forecast.with_(
        uri=f"{stage.uri}/forecast.zarr" if grid else forecast.uri,
        corrected_uri=stage.uri,
        unavailable={**forecast.unavailable, "correction": " ".join(filter(None, notes))},
    )
