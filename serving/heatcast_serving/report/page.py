"""The report stage: gathers tables and figures into report.html."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd

from heatcast import __version__
from heatcast.data.canonical.variables import describe
from heatcast.data.prepared.splits import describe as describe_periods
from heatcast.data.prepared.store import PreparedStore
from heatcast.heat.variables import DERIVED_HEAT
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.times import label
from heatcast.verify.results import Scores
from heatcast.verify.table import select
from heatcast_serving.engine.location import request_of
from heatcast_serving.products.stored.reading import Products
from heatcast_serving.report.charts import Charts, in_days
from heatcast_serving.report.drawing import STYLE
from heatcast_serving.report.maps import Maps
from heatcast_serving.report.sizes import report_memory_bytes
from heatcast_serving.report.warnings import warning_pictures, warning_tables
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_serving.stored_forecast import StoredForecast
from heatcast_training.saved import SavedModel

_HEAT_VARIABLES = ("t2m", "tasmax", *DERIVED_HEAT)
_SCORECARD = (
    ("rmse", "persistence"),
    ("rmse", "climatology"),
    ("crps", "climatology_probabilistic"),
    ("crps_fair", "climatology_probabilistic"),
    ("twcrps", "climatology_probabilistic"),
    ("twcrps_fair", "climatology_probabilistic"),
)


def render(
    name: str, data_kind: str, facts: Mapping[str, str], sections: Sequence[Mapping[str, Any]], **more: Any
) -> bytes:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(
        files("heatcast_serving.report").joinpath("report.html.jinja").read_text("utf-8")
    )
    values = {
        "name": name,
        "data_kind": data_kind,
        "facts": facts,
        "sections": sections,
        "version": __version__,
    }
    return template.render(values | {"scorecard": None, "notes": ()} | more).encode()


def data_facts(store: PreparedStore) -> dict[str, str]:
    return {
        "Data": store.spec.data_kind,
        "Data fingerprint": store.spec.source_fingerprint,
        "Grid and step": f"{store.source_grid}, every {store.step_hours} hours",
        **{
            f"{split.capitalize()} period": describe_periods(store.splits.periods(split))
            for split in ("train", "validation", "test", "climatology")
        },
    }


def _facts(forecast: StoredForecast) -> dict[str, str]:
    request = request_of(forecast)
    spec, perturbation = SavedModel(request.ensemble.checkpoints[0].uri).spec, request.ensemble.perturbation
    sized = (
        f", amplitude {perturbation.amplitude:g} x the 48-hour error"
        if perturbation.method in ("bred", "noise")
        else ""
    )
    return data_facts(request.store) | {
        "Model": f"{spec.model.name} on a {spec.grid}; inputs {', '.join(map(str, spec.inputs))}",
        "Training": "; then ".join(f"{origin.loss} loss on {origin.data_kind}" for origin in spec.lineage),
        "Checkpoints": ", ".join(
            checkpoint.version or checkpoint.key for checkpoint in request.ensemble.checkpoints
        ),
        "Members": f"{len(request.roster)}; perturbations: {perturbation.method}{sized}",
        "Calibration": f"bias and spread of {', '.join(request.corrected)}, fitted on the validation period"
        if request.corrected
        else "none",
        "Starts": f"{len(request.starts)}, from {label(request.starts[0])} to {label(request.starts[-1])} UTC",
    }


def _change_cell(base: pd.DataFrame, change: pd.DataFrame, lead: int) -> dict[str, str]:
    """A score's relative change from a baseline's, and whether its interval excludes zero. Both are by lead."""
    if lead not in change.index or not base["value"].get(lead):
        return {"text": "-", "verdict": "unclear"}
    verdict = "unclear"
    if change["ci_high"][lead] < 0:
        verdict = "better"
    elif change["ci_low"][lead] > 0:
        verdict = "worse"
    return {"text": f"{change['value'][lead] / base['value'][lead]:+.0%}", "verdict": verdict}


def _scorecard(
    table: pd.DataFrame, paired: pd.DataFrame, thresholds: Mapping[str, str | None], leads: Sequence[int]
) -> dict[str, Any]:
    rows = []
    for variable, tail in thresholds.items():
        for metric, baseline in _SCORECARD:
            threshold = tail if metric.startswith("twcrps") else None
            base = select(table, baseline, variable, metric, threshold=threshold)
            change = select(paired, f"ensemble - {baseline}", variable, metric, threshold=threshold)
            base, change = base.set_index("lead_hours"), change.set_index("lead_hours")
            cells = [_change_cell(base, change, lead) for lead in leads]
            name = {"rmse": "RMSE", "crps": "CRPS", "twcrps": f"twCRPS above {tail}"}[
                metric.removesuffix("_fair")
            ]
            if metric.endswith("_fair"):
                name += ", with unlimited members (fair)"
            rows.append(
                {"variable": variable, "metric": name, "baseline": baseline.replace("_", " "), "cells": cells}
            )
    return {"leads": [in_days(lead) for lead in leads], "rows": rows}


def _nearest(leads: Sequence[int], days: Sequence[float]) -> list[int]:
    return sorted({min(leads, key=lambda lead: abs(lead - 24 * day)) for day in days})


def _page(name: str, forecast: StoredForecast, scores: Scores, products_uri: str | None) -> bytes:
    table, tally = scores.table(), scores.tally()
    tails = {variable: limits[-1].label if limits else None for variable, limits in tally.thresholds.items()}
    tails = dict(sorted(tails.items(), key=lambda pair: pair[0] not in _HEAT_VARIABLES))
    dataset, extremes = (
        open_forecast(forecast.uri),
        open_forecast(forecast.extremes_uri) if forecast.extremes_uri else None,
    )
    diagnostics, leads, sections = scores.diagnostics(), _nearest(forecast.lead_hours, (1, 3, 7)), []
    with mpl.rc_context(STYLE):
        for number, (variable, tail) in enumerate(tails.items()):
            maps = Maps(variable, forecast, dataset, extremes)
            pictures = list(
                Charts(variable, table[table["variable"] == variable], diagnostics, leads, tail).pictures()
            )
            pictures.insert(1, maps.overview(_nearest(forecast.lead_hours, (3,))[0]))
            if number == 0 and variable.startswith(_HEAT_VARIABLES):
                pictures += maps.case_study()
            sections.append({"title": f"{describe(variable).long_name} ({variable})", "pictures": pictures})
        if products_uri:
            products = Products(products_uri)
            pictures, tables = list(warning_pictures(products)), list(warning_tables(products))
            if pictures or tables:
                sections.insert(1, {"title": "Heat warnings", "pictures": pictures, "tables": tables})
    notes = [f"Left out of the scores: {count} {what}." for what, count in tally.left_out.items()]
    notes += [
        f"Dropped from {lead} hours on: {member}." for member, lead in list(forecast.non_finite.items())[:10]
    ]
    card = _scorecard(
        table,
        scores.table("comparisons"),
        tails,
        _nearest(forecast.lead_hours, (1, 2, 3, 4, 5, 7, 10, 14, 21, 28)),
    )
    return render(name, forecast.data_kind, _facts(forecast), sections, scorecard=card, notes=notes)


def _write(page: Callable[[], bytes], uri: str) -> None:
    storage.write_bytes(uri, page())


def report(
    name: str,
    forecast: StoredForecast,
    scores: Scores,
    mapper: Mapper = serial_map,
    products_uri: str | None = None,
) -> str:
    """Write report.html in one task, or find it done. Returns its URI."""
    versions = forecast.attrs["checkpoints"]
    stage = Stage.keyed("report", __version__, name, scores.uri, versions, products_uri)
    uri = f"{stage.uri}/report.html"

    def build() -> None:
        stored_members = 1 if forecast.is_summary else len(forecast.members)
        memory = report_memory_bytes(forecast.grid.shape, stored_members)
        page = partial(_page, name, forecast, scores, products_uri)
        list(mapper(partial(_write, page), [uri], "report", memory_bytes=memory))

    stage.run(build, "report")
    return uri
