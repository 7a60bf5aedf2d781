"""Writes an alert in the Common Alerting Protocol 1.2, and a feed of alerts in Atom."""

import datetime as dt
import re
from collections.abc import Iterable
from itertools import pairwise
from xml.etree import ElementTree

import shapely

from heatcast.heat.temperatures import with_unit
from heatcast.times import label
from heatcast_serving.products.delivery.alerts import Alert
from heatcast_serving.products.stored.reading import Products

CAP_TYPE = "application/cap+xml"
_NAMESPACE = "urn:oasis:names:tc:emergency:cap:1.2"
_LOCAL_MAP = "http://127.0.0.1:8000/"  # of `heatcast serve`. Aggregators refuse an alert with no address
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_REPLAY = "This replays a past forecast, so it is dated from the forecast's start."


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


def _filled(template: str, products: Products, alert: Alert) -> str:
    values = {
        "area": alert.area_name,
        "date": alert.date,
        "level": alert.level,
        "level_name": products.level_name(alert.level),
    }
    return re.sub(r"\{(\w+)\}", lambda field: str(values.get(field[1], field[0])), template)


def headline(products: Products, alert: Alert) -> str:
    if template := products.metadata.alerts.headline:
        return _filled(template, products, alert)
    when = f"in the 24 hours up to {alert.date} UTC" if products.day_kind == "lead" else f"on {alert.date}"
    what = f", level {alert.level} ({products.level_name(alert.level)})," if alert.level else " lifted"
    return f"Heat warning{what} {when}" + (f": {alert.area_name}" if alert.district else "")


def _rules(products: Products, level: int) -> list[tuple[str, float]]:
    return [(rule.product, rule.probability) for rule in products.metadata.rules if rule.level == level]


def _description(products: Products, alert: Alert) -> str:
    provenance = products.provenance()
    if template := products.metadata.alerts.description:
        return f"{_filled(template, products, alert)} {provenance.get('credit', '')}".strip()
    reasons = [
        f"{with_unit(products.attrs[name]['long_name'], products.unit)}: {100 * chance:.0f}% or more."
        for name, chance in _rules(products, alert.level)
    ]
    source = f"From {provenance['members']} members, started at {label(alert.start)} UTC."
    skill = f"Skill at this lead: {products.skill('warning_level', alert.day)['verdict']}."
    data = f"Data: {provenance['data_kind']}."
    return " ".join([*reasons, source, skill, data, provenance.get("credit", "")]).strip()


def _add_area(info: ElementTree.Element, alert: Alert) -> None:
    """An area is the union of its polygons and its codes, so a country's code would warn the whole country."""
    area = child(info, "area")
    child(area, "areaDesc", alert.area_name)
    for polygon in (piece for part in shapely.get_parts(alert.shape) for piece in _without_holes(part)):
        corners = shapely.get_coordinates(polygon.exterior).round(4).tolist()
        child(area, "polygon", " ".join(f"{latitude},{longitude}" for longitude, latitude in corners))
    if alert.district:
        geocode = child(area, "geocode")
        child(geocode, "valueName", "district")
        child(geocode, "value", alert.district)


def _add_all(parent: ElementTree.Element, texts: dict[str, str | None]) -> None:
    for tag, text in texts.items():
        if text:
            child(parent, tag, text)


def _for_level(by_level: tuple[str, ...], level: int) -> str | None:
    return by_level[min(level, len(by_level)) - 1] if by_level and level else None


def cap_xml(products: Products, alert: Alert) -> bytes:
    config, root = products.metadata.alerts, ElementTree.Element("alert", xmlns=_NAMESPACE)
    references = (f"{sender},{identifier},{_cap_time(sent)}" for sender, identifier, sent in alert.references)
    about = {
        "identifier": alert.identifier,
        "sender": config.sender,
        "sent": _cap_time(alert.sent),
        "status": config.status,
        "msgType": alert.kind,
        "scope": "Public",
        "note": _REPLAY if alert.is_replay else None,
        "references": " ".join(references),
    }
    _add_all(root, about)
    least_chance = min((chance for _, chance in _rules(products, alert.level)), default=0)
    facts = {
        "language": config.language,
        "category": "Met",
        "event": config.event,
        "responseType": None if alert.level else "AllClear",
        "urgency": "Future" if alert.level else "Past",
        "severity": _for_level(config.severities, alert.level) or "Minor",
        "certainty": "Likely" if least_chance >= 0.5 else "Possible" if alert.level else "Unlikely",
        "onset": _cap_time(alert.onset),
        "expires": _cap_time(alert.expires),
        "senderName": config.sender_name,
        "headline": headline(products, alert),
        "description": _description(products, alert),
        "instruction": _for_level(config.instruction, alert.level),
        "web": config.web or _LOCAL_MAP,
        "contact": config.contact,
    }
    _add_all(info := child(root, "info"), facts)
    _add_area(info, alert)
    return xml_bytes(root)


def _atom_time(time: dt.datetime) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%S}+00:00"


def alert_feed(
    products: Products,
    position: int,
    name: str,
    sent: dt.datetime,
    alerts: Iterable[Alert],
    url: str,
    own_url: str,
) -> bytes:
    """Its id is the service's, so it stays from run to run. An alert lies at `url`, under its name."""
    config, feed = products.metadata.alerts, ElementTree.Element("feed", xmlns="http://www.w3.org/2005/Atom")
    child(feed, "id", f"urn:heatcast:{name}")
    start = label(products.starts[position]).replace(" ", "T")
    child(feed, "title", f"Heat warnings of {name}, from {start} UTC")
    lacking = products.metadata.unavailable
    if unknown := lacking.get("unknown_site_levels") or lacking.get("unknown_levels"):
        child(feed, "subtitle", f"{unknown} That there is no alert does not mean that there is no danger.")
    child(feed, "updated", _atom_time(sent))
    child(child(feed, "author"), "name", config.sender_name)
    child(feed, "link", rel="self", href=own_url)
    for alert in alerts:
        entry = child(feed, "entry")
        child(entry, "id", f"urn:heatcast:{alert.identifier}")
        child(entry, "title", alert.headline or headline(products, alert))
        child(entry, "updated", _atom_time(alert.sent))
        child(child(entry, "author"), "name", config.sender_name)
        child(entry, "summary", f"{alert.kind}. Status: {config.status}.")
        child(entry, "link", rel="alternate", type=CAP_TYPE, href=f"{url}/{alert.name}.xml")
    return xml_bytes(feed)
