"""Issues a forecast under a service's name: the bulletin and the alerts, which build on the run before."""

import datetime as dt
from collections.abc import Sequence
from pathlib import Path

from heatcast.config import Config, check_format, fingerprint
from heatcast.runtime import relocation, storage
from heatcast.runtime.locks import exclusive_everywhere
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import Stage
from heatcast_serving.products.delivery.alerts import Alert, AlertRun
from heatcast_serving.products.delivery.bulletin import bulletin_html
from heatcast_serving.products.delivery.cap import alert_feed, cap_xml, headline
from heatcast_serving.products.delivery.changes import Levels, compared, followed_places
from heatcast_serving.products.stored.reading import Products

ISSUE_FORMAT = 1
UNNAMED = "outlook"  # of files, with no name of its own. One such has nothing to do with the next
_NO_NAME = "This outlook has no name, so it is compared with no other."
_FIRST = "This is the first run of this name."
_OUTDATED = "A later forecast has been issued already, so this one replaces nothing."


class Issue(Config):
    format: int = ISSUE_FORMAT
    name: str
    folder: str  # of its stage
    products_uri: str
    start: dt.datetime  # the latest of its products
    sent: dt.datetime
    is_outdated: bool  # a later start had been issued before it
    levels: Levels
    alerts: tuple[Alert, ...]  # of that start, and those of earlier runs that still stand

    @classmethod
    def read(cls, uri: str) -> "Issue | None":
        try:
            stored = relocation.read_record(uri)
        except FileNotFoundError:
            return None
        check_format(uri, stored["format"], ISSUE_FORMAT)
        return cls.model_validate(stored)

    @classmethod
    def in_folder(cls, folder: str) -> "Issue | None":
        return cls.read(f"{folder}/issue.json")

    @property
    def outputs(self) -> dict[str, str]:
        return {name: f"{self.folder}/{name}" for name in ("alerts", "alerts.atom", "bulletin.html")}

    def alert_uri(self, alert: Alert) -> str:
        return f"{self.folder}/alerts/{alert.name}.xml"


def service_folder(name: str) -> str:
    return f"{Settings().storage_root}/services/{name}"


def memory_folder(name: str, products: Products) -> str:
    """What a name remembers from run to run. A test never updates, cancels or stands in for an actual warning."""
    return f"{service_folder(name)}/{products.metadata.alerts.status.lower()}"


def issue(name: str, products_uri: str, latest_starts: int) -> Issue:
    """Issuing the same products again changes nothing."""
    products = Products(products_uri)
    latest_uri = f"{memory_folder(name, products)}/issue.json"
    with exclusive_everywhere(fingerprint("issue", name), "bulletin"):
        previous = Issue.read(latest_uri)
        if previous and previous.products_uri == products_uri and Stage.at(previous.folder).is_complete:
            return previous
        start = products.starts[-1].astype("datetime64[s]").item()
        is_outdated = previous is not None and start < previous.start
        previous = None if is_outdated else previous
        stage = Stage.keyed(
            "exports", "issue", name, products_uri, latest_starts, is_outdated, previous and previous.folder
        )
        stage.run(
            lambda: _write(stage, name, products, latest_starts, previous, is_outdated=is_outdated),
            "bulletin and alerts",
        )
        issued = Issue.in_folder(stage.uri)
        assert issued is not None
        if not is_outdated and name != UNNAMED:
            relocation.write_record(latest_uri, issued)
    return issued


def _write_alerts(
    folder: str, products: Products, alerts: Sequence[Alert], previous: Issue | None
) -> list[Alert]:
    """Returns them with their headlines. One that an earlier run wrote is copied as it was sent."""
    earlier = {alert.identifier: previous.alert_uri(alert) for alert in previous.alerts} if previous else {}
    for alert in alerts:
        source = earlier.get(alert.identifier)
        content = (
            storage.read_bytes(source) if source and storage.exists(source) else cap_xml(products, alert)
        )
        storage.write_bytes(f"{folder}/{alert.name}.xml", content)
    return [
        alert.model_copy(update={"headline": alert.headline or headline(products, alert)}) for alert in alerts
    ]


def _write(
    stage: Stage,
    name: str,
    products: Products,
    latest_starts: int,
    previous: Issue | None,
    *,
    is_outdated: bool,
) -> None:
    now, folder = dt.datetime.now(dt.UTC).replace(tzinfo=None), f"{stage.uri}/alerts"
    storage.remove(folder)
    if not storage.is_remote(folder):
        Path(folder).mkdir(parents=True)  # it stays empty where there is no warning
    *earlier_starts, latest = range(len(products.starts))[-latest_starts:]
    for position in earlier_starts:
        _write_alerts(folder, products, AlertRun(products, position, stage.key, now).alerts(), None)
    run = AlertRun(products, latest, stage.key, now, previous.sent if previous else None)
    alerts = _write_alerts(folder, products, run.alerts(previous.alerts if previous else ()), previous)
    feed = alert_feed(products, latest, name, run.sent, alerts, "alerts", "alerts.atom")
    storage.write_bytes(f"{stage.uri}/alerts.atom", feed)

    places = followed_places(products, latest)
    changes, levels = compared(previous.levels if previous else {}, places)
    since = (
        previous.start if previous else _OUTDATED if is_outdated else _NO_NAME if name == UNNAMED else _FIRST
    )
    page = bulletin_html(products, name, places, since, changes if previous else ())
    storage.write_bytes(f"{stage.uri}/bulletin.html", page.encode())
    issued = Issue(
        name=name,
        folder=stage.uri,
        products_uri=products.uri,
        start=products.starts[latest].astype("datetime64[s]").item(),
        sent=run.sent,
        is_outdated=is_outdated,
        levels=levels,
        alerts=alerts,
    )
    relocation.write_record(f"{stage.uri}/issue.json", issued)
