"""A report among a run's artifacts, with each of its figures as a file that MLflow can show and compare."""

import base64
import html
import re
import tempfile
from pathlib import Path

from heatcast.runtime import storage, tracking

_FIGURE = re.compile(r'<img alt="(?P<title>[^"]*)" src="data:image/png;base64,(?P<content>[^"]*)">')


def attach_report(run: tracking.Run, uri: str) -> None:
    run.attach(uri)
    with tempfile.TemporaryDirectory() as folder:
        for figure in _FIGURE.finditer(storage.read_bytes(uri).decode()):
            name = "-".join(re.findall(r"\w+", html.unescape(figure["title"]).lower()))[:100]
            Path(folder, f"{name}.png").write_bytes(base64.b64decode(figure["content"]))
        run.attach(folder, "figures")
