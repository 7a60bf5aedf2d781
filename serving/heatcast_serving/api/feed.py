"""A forecast's alerts, as an Atom feed that links to each."""

import datetime as dt
from collections.abc import Iterable
from xml.etree import ElementTree

from heatcast_serving.products.delivery.alerts import Alert, child, xml_bytes

CAP_TYPE, ATOM_TYPE = "application/cap+xml", "application/atom+xml"


def atom_feed(
    forecast_id: str,
    title: str,
    subtitle: str | None,
    updated: dt.datetime,
    alerts: Iterable[Alert],
    forecast_url: str,
) -> bytes:
    stamp = updated.isoformat(timespec="seconds")
    feed = ElementTree.Element("feed", xmlns="http://www.w3.org/2005/Atom")
    child(feed, "id", f"urn:heatcast:{forecast_id}")
    child(feed, "title", title)
    if subtitle:
        child(feed, "subtitle", subtitle)
    child(feed, "updated", stamp)
    child(child(feed, "author"), "name", "heatcast")
    child(feed, "link", rel="self", href=f"{forecast_url}/alerts")
    for alert in alerts:
        entry = child(feed, "entry")
        child(entry, "id", f"urn:heatcast:{alert.identifier}")
        child(entry, "title", alert.headline)
        child(entry, "updated", stamp)
        child(child(entry, "author"), "name", alert.config.sender_name)
        child(entry, "summary", f"Status: {alert.config.status}.")
        child(entry, "link", rel="alternate", type=CAP_TYPE, href=f"{forecast_url}/alerts/{alert.name}.xml")
    return xml_bytes(feed)
