"""The classifier's report: its skill against delay."""

import matplotlib as mpl
import pandas as pd

from heatcast.data.prepared.store import shared_store
from heatcast.runtime import storage
from heatcast.verify import table
from heatcast_serving.report.drawing import STYLE
from heatcast_serving.report.layout import Page, Section, data_facts
from heatcast_serving.report.panels import Panel, Picture
from heatcast_serving.scoring.classifier import VARIABLE
from heatcast_training.classifier.fit import ClassifierJob

_STYLES = {
    "classifier": ("#D55E00", "-"),
    "classifier_no_transfer": ("#6B4423", "--"),
    "emulated_pattern": ("#CC79A7", "--"),
    "ensemble": ("#009E73", "-"),
    "logistic": ("#0072B2", "-."),
    "climatology": ("#555555", ":"),
}
_TITLES = {
    "hit_rate": "True positive rate",
    "false_alarm_rate": "False positive rate",
    "mcc": "Matthews correlation",
    "brier_skill": "Brier skill",
}


def _picture(scores: pd.DataFrame, region: str, level: str) -> Picture:
    panels = {metric: Panel(f"{title} (no units)", "delay (days)") for metric, title in _TITLES.items()}
    for metric, panel in panels.items():
        for system, (colour, line) in _STYLES.items():
            if len(rows := table.select(scores, system, VARIABLE, metric, region, level)):
                days, interval = rows["lead_hours"] / 24, (rows["ci_low"], rows["ci_high"])
                panel.curve(system.replace("_", " "), days, rows["value"], colour, line, interval, marker=".")
    events = table.select(scores, "truth", VARIABLE, "distinct_events", region, level)["value"].iloc[0]
    reading = (
        "Zero correlation or skill is no better than climatology; shading is the 95% interval over years, "
        f"which hold {events:.0f} distinct events."
    )
    return Picture.of(list(panels.values()), f"Events above {level}", reading)


def classifier_report(name: str, job: ClassifierJob, folder: str) -> str:
    scores, spec = table.from_csv(storage.read_bytes(f"{folder}/scores.csv")), job.spec
    with mpl.rc_context(STYLE):
        sections = [
            Section(region, [_picture(scores, region, level) for level in rows["threshold"].unique()])
            for region, rows in scores.groupby("region", sort=False)
        ]
    store = shared_store(job.store_uri)
    facts = data_facts(store)
    if len(spec.folds) > 1:
        facts = {fact: value for fact, value in facts.items() if "period" not in fact} | {
            "Splits": f"{len(spec.folds)} folds of whole years, pooled"
        }
    facts |= {
        "Event": f"the mean t2m anomaly over {spec.event.duration_days} days, "
        f"beginning in months {', '.join(map(str, spec.event.months))}",
        "Model": f"protocol '{spec.settings.protocol}', {spec.settings.trials} trials",
    }
    exports = "The numbers behind the figures are in scores.csv."
    page = Page(f"heatcast report: {name}", store.spec.data_kind, sections, facts, exports)
    storage.write_bytes(f"{folder}/report.html", page.html())
    return f"{folder}/report.html"
