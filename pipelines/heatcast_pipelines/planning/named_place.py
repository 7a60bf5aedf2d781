"""Reads the place that a user typed: a name, a country, a box, a GeoJSON file, a city or a point."""

import re
from collections.abc import Iterable
from pathlib import PurePath

from pydantic import ValidationError

from heatcast.errors import UserError, suggestion
from heatcast.heat.events import EventConfig
from heatcast.runtime import storage
from heatcast.sphere import places
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region, RegionSet
from heatcast_pipelines.experiments import yaml_text
from heatcast_pipelines.experiments.messages import validated
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_serving.products.counting.site_files import read_sites
from heatcast_serving.report.case.definition import Place
from heatcast_serving.report.framing import without_overseas_parts

_ORIGIN = "--region: "
_FORMS = (
    "It takes a country, a city, a region of the experiment, a GeoJSON file, a point such as 23.0N,72.6E, "
    "or a box such as 14N,19N,79E,84E."
)
_COORDINATE = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))\s*°?\s*([NSEW]?)", re.IGNORECASE)
_BETWEEN_COORDINATES = " \t,;/()[]"


def _latitudes_and_longitudes(written: list[tuple[str, str]]) -> tuple[list[float], list[float]]:
    """Each number goes by its letter. With no letters, the latitudes come first."""
    if not any(letter for _, letter in written):
        degrees = [float(number) for number, _ in written]
        return degrees[: len(degrees) // 2], degrees[len(degrees) // 2 :]
    latitudes, longitudes = list[float](), list[float]()
    for number, letter in written:
        if not letter or number.startswith("-"):
            raise UserError(
                f"{_ORIGIN}give every number a letter, as in 33.9S,151.2E, or else use signs alone."
            )
        (latitudes if letter in "NS" else longitudes).append(
            -float(number) if letter in "SW" else float(number)
        )
    return latitudes, longitudes


def _at_coordinates(text: str) -> Place | None:
    signed = text.replace("\N{MINUS SIGN}", "-").upper()
    if _COORDINATE.sub("", signed).strip(_BETWEEN_COORDINATES):
        return None
    latitudes, longitudes = _latitudes_and_longitudes(_COORDINATE.findall(signed))
    if len(latitudes) != len(longitudes) or len(latitudes) not in (1, 2):
        raise UserError(
            f"{_ORIGIN}a point is LATITUDE,LONGITUDE and a box SOUTH,NORTH,WEST,EAST, not '{text}'."
        )
    if max(map(abs, latitudes)) > 90 or max(map(abs, longitudes)) > 360:
        raise UserError(f"{_ORIGIN}'{text}' is not on the globe. Latitudes come first, and end at 90.")

    def spelt(degrees: list[float], positive: str, negative: str) -> str:
        return " to ".join(f"{abs(value):g}°{negative if value < 0 else positive}" for value in degrees)

    name = f"{spelt(latitudes, 'N', 'S')}, {spelt(longitudes, 'E', 'W')}"
    if len(latitudes) == 1:
        return Place.at(name, latitudes[0], longitudes[0], "point")
    sides = dict(zip(("south", "north", "west", "east"), (*latitudes, *longitudes), strict=True))
    return Place(
        region=Region(name=name, box=validated(Box, sides, f"{_ORIGIN}a box is SOUTH,NORTH,WEST,EAST. "))
    )


def _regions_of(experiment: Experiment) -> Iterable[Region]:
    """Those that the user named. An event's default one is a box called France, which is not the country."""
    yield from (*experiment.products.regions, *experiment.scores.regions)
    yield from filter(None, [experiment.products.area, experiment.data.region])
    for event in filter(None, [experiment.products.event, experiment.event]):
        yield from (region for region in event.regions if region not in EventConfig().regions)


def _site(text: str, experiment: Experiment) -> Place | None:
    """One of a service's districts or places, by its id or its name."""
    sites = read_sites(experiment.products).sites
    matches = [site for site in sites if site.id == text] or [
        site for site in sites if places.folded(site.name) == places.folded(text)
    ]
    if len(matches) > 1:
        ids = ", ".join(site.id for site in matches[:10])
        raise UserError(
            f"{_ORIGIN}several districts or places are called '{text}'. Give one id of these: {ids}."
        )
    for site in matches:
        if site.kind == "district":
            return Place.within(site.name, site.land)
        return Place.at(site.name, site.shape.y, site.shape.x, "city")
    return None


def _named_region(text: str, experiment: Experiment) -> Region | None:
    """The experiment's own names come before those that are built in."""
    for region in _regions_of(experiment):
        if region.name.casefold() == text.casefold():
            return region
    if text.startswith("{"):  # as in an experiment's file
        values = yaml_text.parse(text, "--region")
        is_box = set(values) <= set(Box.model_fields)
        return validated(Region, {"name": "the region", **({"box": values} if is_box else values)}, _ORIGIN)
    if text.lower().endswith((".geojson", ".json")):
        return Region(name=PurePath(text).stem[:200], geojson=storage.absolute(text))
    try:
        return Region.model_validate(text)
    except ValidationError:
        return None


def _is_on(grid: LatLonGrid, place: Place) -> bool:
    return bool(place.fraction(grid).any())


def _city(text: str, experiment: Experiment, grid: LatLonGrid) -> Place:
    """The largest of that name on the grid. The beginning of a name will not do: Texas is not Texas City."""
    matches, typed = places.search(text), f"{places.folded(text)} "
    cities = [
        Place.at(f"{city.name}, {city.country}", city.latitude, city.longitude, "city")
        for city in matches
        if typed.startswith(f"{places.folded(city.name)} ")
    ]
    if cities:
        return next((city for city in cities if _is_on(grid, city)), cities[0])
    names = [*(region.name for region in _regions_of(experiment)), *places.country_names().values()]
    advice = (
        f"Did you mean '{matches[0].name}, {matches[0].country}'?" if matches else suggestion(text, names)
    )
    advice = f" {advice}" if advice.startswith("Did") else ""
    raise UserError(f"{_ORIGIN}no place is called '{text[:80]}'.{advice} {_FORMS}")


def place_named(text: str, experiment: Experiment, grid: LatLonGrid, notes: list[str]) -> Place:
    """Refuses a place that is not on the grid."""
    if not (text := text.strip()):
        raise UserError(f"--region is empty. {_FORMS}")
    if site := _site(text, experiment):
        place = site
    elif region := _named_region(text, experiment):
        place = Place(region=without_overseas_parts(region, grid))
        if place.region != region:
            notes.append(f"{region.name} is taken without its distant parts.")
    else:
        place = _at_coordinates(text) or _city(text, experiment, grid)
    if place.point and not _is_on(grid, place):
        raise UserError(f"{place.region.name} lies outside the {grid}.")
    RegionSet.of([place.region], grid)  # refuses a region that is unreadable or empty
    return place
