"""Warnings as alerts in the Common Alerting Protocol 1.2: one for each start, day and level."""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import shapely

from heatcast.arrays import Array
from heatcast.runtime.relocation import lasting_fingerprint
from heatcast.sphere.countries import countries_touching
from heatcast.sphere.places import country_names
from heatcast.times import label
from heatcast_serving.products.definitions.config import AlertsConfig
from heatcast_serving.products.definitions.days import hours_east_of
from heatcast_serving.products.delivery.outlines import outline
from heatcast_serving.products.stored.reading import Products

_NAMESPACE = "urn:oasis:names:tc:emergency:cap:1.2"
_SEVERITIES = ("Minor", "Moderate", "Severe", "Extreme")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def child(
    parent: ElementTree.Element, tag: str, text: object = None, **attributes: str
) -> ElementTree.Element:
    """Add an element. Its text stays text, less the characters that XML cannot hold."""
    element = ElementTree.SubElement(parent, tag, attributes)
    element.text = None if text is None else _NOT_IN_XML.sub(" ", str(text))
    return element


def xml_bytes(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True))


def _cap_time(time: dt.datetime) -> str:
    """The standard writes UTC as -00:00."""
    return f"{time:%Y-%m-%dT%H:%M:%S}-00:00"


def _without_holes(polygon: shapely.Polygon) -> list[shapely.Polygon]:
    """The standard's polygons have none, so each hole is opened by a cut along a meridian."""
    if not polygon.interiors:
        return [polygon]
    west, south, east, north = polygon.bounds
    cuts = sorted({round(shapely.Polygon(hole).representative_point().x, 4) for hole in polygon.interiors})
    middle = cuts[len(cuts) // 2]
    halves = (
        polygon & shapely.box(left, south, right, north) for left, right in pairwise((west, middle, east))
    )
    parts = (part for half in halves for part in shapely.get_parts(half) if part.area > 0)
    return [piece for part in parts for piece in _without_holes(part)]


@dataclass(frozen=True)
class Alert:
    products: Products
    position: int
    day: int  # counted from 1
    level: int

    @property
    def _start(self) -> dt.datetime:
        start: dt.datetime = self.products.starts[self.position].astype("datetime64[s]").item()
        return start

    @property
    def name(self) -> str:
        return f"{self._start:%Y%m%d%H}-day{self.day}-level{self.level}"

    @property
    def identifier(self) -> str:
        return f"heatcast-{lasting_fingerprint(self.products.uri)[:12]}-{self.name}"

    @property
    def config(self) -> AlertsConfig:
        return self.products.metadata.alerts

    @property
    def headline(self) -> str:
        date = self.products.dates(self.position)[self.day - 1]
        when = (
            f"on {date}"
            if date
            else f"in the 24 hours up to {label(self._start + dt.timedelta(self.day))} UTC"
        )
        return f"Heat warning, level {self.level} ({self.products.metadata.level_names[self.level]}), {when}"

    @cached_property
    def _cells(self) -> Array:
        return np.asarray(self.products.read("warning_level", self.position, self.day - 1) == self.level)

    def _period(self) -> tuple[dt.datetime, dt.datetime]:
        """From when the day first begins at any of its places, to when it last ends."""
        date = self.products.dates(self.position)[self.day - 1]
        if date is None:
            return self._start + dt.timedelta(self.day - 1), self._start + dt.timedelta(self.day)
        midnight = dt.datetime.fromisoformat(date)
        hours_east = hours_east_of(np.array(self.products.grid.longitude)[self._cells.any(axis=0)])
        earliest, latest = int(np.ceil(hours_east.max())), int(np.floor(hours_east.min()))
        return midnight - dt.timedelta(hours=earliest), midnight + dt.timedelta(hours=24 - latest)

    def _rules(self) -> list[tuple[str, float]]:
        rules = self.products.metadata.rules
        return [(rule.product, rule.probability) for rule in rules if rule.level == self.level]

    def _description(self) -> str:
        products, provenance = self.products, self.products.provenance()
        reasons = [
            f"{products.attrs[name]['long_name']}: {100 * chance:.0f}% or more."
            for name, chance in self._rules()
        ]
        source = f"From {provenance['members']} members, started at {label(self._start)} UTC."
        skill = f"Skill at this lead: {products.skill('warning_level', self.day)['verdict']}."
        data = f"Data: {provenance['data_kind']}."
        return " ".join([*reasons, source, skill, data, provenance.get("credit", "")]).strip()

    def _regions(self) -> Iterator[str]:
        for name in self.products.metadata.regions:
            if self.products.region_share(name)[self._cells].any():
                yield name

    def _add_area(self, info: ElementTree.Element) -> None:
        shapes = outline(self._cells, self.products.grid).geoms
        polygons = [piece for shape in shapes for piece in _without_holes(shape)]
        codes, names = countries_touching(polygons), country_names()
        places = dict.fromkeys([*self._regions(), *sorted(names[code] for code in codes)])
        area = child(info, "area")
        child(area, "areaDesc", f"Parts of {', '.join(places)}" if places else "At sea")
        for polygon in polygons:
            corners = shapely.get_coordinates(polygon.exterior).round(4).tolist()
            child(area, "polygon", " ".join(f"{latitude},{longitude}" for longitude, latitude in corners))
        for code in codes:
            geocode = child(area, "geocode")
            child(geocode, "valueName", "ISO 3166-1")
            child(geocode, "value", code)

    def xml(self, sent: dt.datetime) -> bytes:
        """`sent` is in UTC."""
        alert = ElementTree.Element("alert", xmlns=_NAMESPACE)
        about = {"identifier": self.identifier, "sender": self.config.sender, "sent": _cap_time(sent)}
        for tag, text in (
            about | {"status": self.config.status, "msgType": "Alert", "scope": "Public"}
        ).items():
            child(alert, tag, text)
        onset, expires = self._period()
        least_chance = min((chance for _, chance in self._rules()), default=0)
        facts = {
            "language": "en",
            "category": "Met",
            "event": "Heat",
            "urgency": "Future",
            "severity": _SEVERITIES[min(self.level, len(_SEVERITIES)) - 1],
            "certainty": "Likely" if least_chance >= 0.5 else "Possible",
            "onset": _cap_time(onset),
            "expires": _cap_time(expires),
            "senderName": self.config.sender_name,
            "headline": self.headline,
            "description": self._description(),
        }
        info = child(alert, "info")
        for tag, text in facts.items():
            child(info, tag, text)
        self._add_area(info)
        return xml_bytes(alert)


def alerts_of(products: Products, position: int) -> Iterator[Alert]:
    for day in range(1, products.days + 1):
        levels = products.read("warning_level", position, day - 1)
        for level in np.unique(levels[levels > 0]).astype(int).tolist():
            yield Alert(products, position, day, level)
