"""What one run of a service tells of the next: alerts, messages and the bulletin."""

import json
import logging
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from fastapi.testclient import TestClient

from heatcast.runtime.settings import Settings
from heatcast_serving.api.app import create_app
from outlook_inputs import START
from service_inputs import daily_forecast, run_service

HOT, COOL = 312, 295


@pytest.fixture
def inbox(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.messages += [message] * (server.status == 200)
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.messages, server.status = [], 200
        monkeypatch.setenv("HOOK_PASSWORD", "s3cr@t/word")
        server.setting = (
            f'notify={{urls: "json://heat:${{HOOK_PASSWORD}}@127.0.0.1:{server.server_port}/", level: 2}}'
        )
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def alerts_in(files):
    """The texts of each alert, by tag."""
    trees = {path.name: ElementTree.parse(path) for path in Path(files["alerts"]).iterdir()}
    return {name: {node.tag.split("}")[1]: node.text for node in tree.iter()} for name, tree in trees.items()}


def test_each_change_is_sent_once_and_a_failure_loses_nothing(tmp_path, inbox, new_storage, caplog):
    new_storage()
    caplog.set_level(logging.DEBUG)
    hot = str(tmp_path / "hot.nc")
    daily_forecast(HOT, 0, days=4).to_netcdf(hot)

    def new_messages(forecast):
        inbox.messages.clear()
        files = run_service(tmp_path, forecast, inbox.setting)
        return [message["message"] for message in inbox.messages], Path(files["bulletin.html"]).read_text()

    inbox.status = 500
    assert new_messages(hot)[0] == []
    inbox.status = 200
    (raised,), first_page = new_messages(hot)
    assert (
        "Raised to level 2 (be prepared)\nFri 2 Jul to Mon 5 Jul: <b>Ain</b> & Süd, =Côte-d'Or, Hamlet"
        in raised
    )
    assert new_messages(hot) == ([], first_page)

    cooler = daily_forecast(COOL, 0, days=3, later=1)
    cooler["tasmax"].loc[{"latitude": 48, "longitude": 4}] = np.nan
    (lifted,), page = new_messages(cooler)
    assert (
        "Lifted, was level 2 (be prepared)\nSat 3 Jul to Mon 5 Jul: <b>Ain</b> & Süd, =Côte-d'Or\n" in lifted
    )
    assert "No longer known, was level 2 (be prepared)\nSat 3 Jul to Mon 5 Jul: Hamlet" in lifted
    assert "What changed since the forecast of 2021-07-01 00:00 UTC" in page
    assert new_messages(hot)[0] == []  # an older forecast raises nothing again

    stored = b"".join(path.read_bytes() for path in Path(Settings().storage_root).rglob("*.json"))
    assert "s3cr" not in caplog.text + stored.decode()


@pytest.mark.parametrize("is_live", [False, True])
def test_later_runs_update_and_cancel_the_districts_alerts(tmp_path, new_storage, is_live):
    new_storage()
    today = (np.datetime64(datetime.now(UTC).date()) - START) // np.timedelta64(1, "D") - 1 if is_live else 0
    setting = (
        "products.alerts={web: 'https://example.org', language: fr-FR, severities: [Moderate, Severe], "
        "instruction: Buvez, headline: 'Canicule : {area}'}"
    )
    first = alerts_in(run_service(tmp_path, daily_forecast(HOT, 0, days=4, later=today), setting))
    later = daily_forecast(HOT, 0, days=3, later=today + 1)
    later["tasmax"].loc[{"longitude": [1, 2]}] = COOL
    later["tasmax"].loc[{"latitude": 48, "longitude": 4}] = np.nan
    files = run_service(tmp_path, later, setting)
    second, by_identifier = alerts_in(files), {alert["identifier"]: alert for alert in first.values()}

    # The later run does not reach the first day, whose alerts stand.
    first_day = {alert["identifier"] for name, alert in first.items() if "-day1-" in name}
    assert len(first_day & {alert["identifier"] for alert in second.values()}) == 3
    second = {name: alert for name, alert in second.items() if alert["identifier"] not in first_day}
    assert {(alert["value"], alert["msgType"]) for alert in second.values()} == {
        ("01", "Cancel"),
        ("2A", "Update"),
        ("10", "Alert"),
    }
    for alert in second.values():
        assert (alert["sent"] < alert["expires"], alert["web"], alert["language"]) == (
            True,
            "https://example.org",
            "fr-FR",
        )
        if alert["msgType"] == "Alert":  # its level is not known now, so it stands as it was sent
            assert alert == by_identifier[alert["identifier"]]
            assert (alert["severity"], alert["instruction"], alert["headline"]) == (
                "Severe",
                "Buvez",
                "Canicule : Hamlet",
            )
            continue
        _, identifier, sent = alert["references"].split(",")
        earlier = by_identifier[identifier]
        assert (earlier["value"], earlier["onset"], earlier["sent"]) == (alert["value"], alert["onset"], sent)
        assert sent < alert["sent"]

    client = TestClient(create_app(None, list), base_url="http://127.0.0.1")
    feed = ElementTree.fromstring(client.get("/api/alerts").content)
    assert feed.findtext("{*}id") == f"urn:heatcast:{tmp_path.name}"
    served = {
        Path(link.get("href")).name: client.get(link.get("href")).content
        for link in feed.findall("{*}entry/{*}link")
    }
    assert served == {path.name: path.read_bytes() for path in Path(files["alerts"]).iterdir()}


def test_without_districts_each_contiguous_area_has_its_alert(tmp_path, outside_data):
    from lxml import etree

    (tmp_path / "service.yaml").write_text(f"name: {tmp_path.name}")
    forecast = daily_forecast(COOL, 0, days=1)
    forecast["tasmax"].loc[{"latitude": 47, "longitude": [0, 1, 4]}] = HOT
    assert [alert["areaDesc"] for alert in alerts_in(run_service(tmp_path, forecast)).values()] == [
        "Parts of France"
    ] * 2
    forecast["tasmax"].loc[{"longitude": [1, 4]}] = COOL
    files = run_service(tmp_path, forecast)
    assert sorted((alert["msgType"], "geocode" in alert) for alert in alerts_in(files).values()) == [
        ("Cancel", False),
        ("Update", False),
    ]
    schema = etree.XMLSchema(etree.parse(outside_data("feeds/cap/*.xsd")))
    for path in Path(files["alerts"]).iterdir():
        schema.assertValid(etree.parse(path))
