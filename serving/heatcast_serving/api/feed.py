"""A forecast's alerts as the API serves them: as they were issued, or else worked out from its products."""

import datetime as dt
from dataclasses import dataclass

from heatcast.runtime import storage
from heatcast.runtime.relocation import lasting_fingerprint
from heatcast_serving.products.delivery.alerts import Alert, AlertRun
from heatcast_serving.products.delivery.cap import CAP_TYPE, alert_feed, cap_xml
from heatcast_serving.products.delivery.issue import Issue
from heatcast_serving.products.stored.reading import Products

__all__ = ["ATOM_TYPE", "CAP_TYPE", "ServedAlerts"]

ATOM_TYPE = "application/atom+xml"


@dataclass(frozen=True)
class ServedAlerts:
    products: Products
    position: int
    sent: dt.datetime
    by_name: dict[str, Alert]
    issue: Issue | None

    @classmethod
    def of(
        cls, products: Products, position: int, issue_folder: str | None, created: dt.datetime
    ) -> "ServedAlerts":
        issue = Issue.in_folder(issue_folder) if issue_folder else None
        if issue and position == len(products.starts) - 1:
            return cls(products, position, issue.sent, {alert.name: alert for alert in issue.alerts}, issue)
        run = AlertRun(products, position, lasting_fingerprint(products.uri), created.replace(tzinfo=None))
        return cls(products, position, run.sent, {alert.name: alert for alert in run.alerts()}, issue)

    def feed(self, name: str, url: str) -> bytes:
        return alert_feed(self.products, self.position, name, self.sent, self.by_name.values(), url, url)

    def xml(self, name: str) -> bytes:
        alert = self.by_name[name]
        if self.issue and storage.exists(uri := self.issue.alert_uri(alert)):
            return storage.read_bytes(uri)
        return cap_xml(self.products, alert)
