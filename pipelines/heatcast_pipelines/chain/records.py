"""What MLflow and the terminal are told of scores and reports."""

import base64
import html
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from heatcast.runtime import storage, tracking
from heatcast.verify.table import select

_LOGGED_METRICS = (
    "rmse",
    "bias",
    "acc",
    "crps",
    "crps_fair",
    "crps_skill",
    "crps_skill_fair",
    "twcrps",
    "twcrps_skill",
    "twcrps_skill_fair",
    "spread",
    "spread_error_ratio",
    "brier_skill",
    "brier_skill_fair",
    "roc_area",
    "mcc",
    "hit_rate",
    "false_alarm_rate",
)
_BASELINE_METRICS = ("rmse", "crps", "mcc")
_FIGURE = re.compile(r'<img alt="(?P<title>[^"]*)" src="data:image/png;base64,(?P<content>[^"]*)">')


def _curve_name(*parts: str) -> str:
    """The parts that are not empty, as a path that MLflow accepts."""
    return "/".join(part.replace("/", "_").replace("..", "_").strip(". ") for part in parts if part)


def log_scores(run: tracking.Run, table: pd.DataFrame, system: str) -> None:
    """Logs curves by lead in hours, under names that every run shares, such as `t2m/twcrps/p95/land`."""
    is_system = table["system"] == system
    in_whole_domain = table["region"] == table["region"].iloc[0]
    of_system = is_system & table["metric"].isin(_LOGGED_METRICS)
    baselines = ~is_system & in_whole_domain & table["metric"].isin(_BASELINE_METRICS)
    logged = table[of_system | baselines].fillna({"threshold": ""})
    curves = {}
    for key, rows in logged.groupby(["system", "variable", "metric", "threshold", "region"]):
        name, variable, metric, threshold, region = key
        prefix, suffix = "" if name == system else name, "" if region == "global" else region
        curve = dict(zip(rows["lead_hours"], rows["value"], strict=True))
        curves[_curve_name(prefix, variable, metric, threshold, suffix)] = curve
    run.log_curves(curves)


def headline(table: pd.DataFrame, data_kind: str) -> Iterator[str]:
    """Lines that set the ensemble's RMSE beside the baselines', on days 1, 3 and 7 or else at the last lead."""
    scored = set(table["lead_hours"])
    leads = [lead for lead in (24, 72, 168) if lead in scored] or [max(scored)]
    yield f"RMSE on {data_kind}:"
    yield f"  {'variable':<12}{'lead':>7}{'ensemble':>11}{'persistence':>13}{'climatology':>13}"
    for variable in table["variable"].unique():
        curves = [
            select(table, system, variable, "rmse").set_index("lead_hours")["value"]
            for system in ("ensemble", "persistence", "climatology")
        ]
        for lead in leads:
            ensemble, persistence, climatology = (curve.get(lead, float("nan")) for curve in curves)
            yield f"  {variable:<12}{lead:>5} h{ensemble:>11.4g}{persistence:>13.4g}{climatology:>13.4g}"


def attach_report(run: tracking.Run, uri: str) -> None:
    """With each of its figures as a file that MLflow can show and compare."""
    run.attach(uri)
    with tempfile.TemporaryDirectory() as folder:
        for figure in _FIGURE.finditer(storage.read_bytes(uri).decode()):
            name = "-".join(re.findall(r"\w+", html.unescape(figure["title"]).lower()))[:100]
            Path(folder, f"{name}.png").write_bytes(base64.b64decode(figure["content"]))
        run.attach(folder, "figures")
