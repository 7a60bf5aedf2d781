"""The report stage: gathers tables and figures into report.html, and exports their numbers."""

from collections.abc import Callable, Sequence
from functools import partial

import matplotlib as mpl

from heatcast import __version__
from heatcast.data.canonical.variables import describe
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.sphere.regions import Region
from heatcast.times import label
from heatcast.verify.results import Scores
from heatcast_serving.engine.location import request_of
from heatcast_serving.products.stored.reading import Products
from heatcast_serving.report.charts import Charts, nearest_leads
from heatcast_serving.report.drawing import STYLE
from heatcast_serving.report.framing import Focus, places_among
from heatcast_serving.report.layout import Page, Section, data_facts
from heatcast_serving.report.maps import Maps
from heatcast_serving.report.numbers import curves_csv, maps_netcdf
from heatcast_serving.report.sizes import CURVES_FILE, MAPS_FILE, report_memory_bytes
from heatcast_serving.report.verdict import (
    HEAT_VARIABLES,
    SCORECARD_DAYS,
    Verdict,
    highest_thresholds,
    warning_sentences,
)
from heatcast_serving.report.warnings import warning_section
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_serving.stored_forecast import StoredForecast
from heatcast_training.saved import SavedModel


def engine_facts(forecast: StoredForecast) -> dict[str, str]:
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


def _variable_sections(
    forecast: StoredForecast, scores: Scores, verdict: Verdict, focus: Focus | None
) -> list[Section]:
    dataset = open_forecast(forecast.uri)
    extremes = open_forecast(forecast.extremes_uri) if forecast.extremes_uri else None
    diagnostics, leads, sections = (
        scores.diagnostics(),
        nearest_leads(forecast.lead_hours, (1, 3, 7)),
        list[Section](),
    )
    for variable, tail in verdict.tails.items():
        table = verdict.scores[verdict.scores["variable"] == variable]
        maps = Maps(variable, forecast, dataset, extremes, focus)
        pictures = list(Charts(variable, table, diagnostics, leads, tail).pictures())
        pictures.insert(1, maps.overview(nearest_leads(forecast.lead_hours, (3,))[0]))
        if not sections and variable.startswith(HEAT_VARIABLES):
            pictures += maps.case_study()
        sections.append(
            Section(f"{describe(variable).long_name} ({variable})", pictures, short_title=variable)
        )
    return sections


def _page(
    name: str, forecast: StoredForecast, scores: Scores, products_uri: str | None, focus: Focus | None
) -> Page:
    tally = scores.tally()
    verdict = Verdict(scores.table(), scores.table("comparisons"), highest_thresholds(tally))
    sentences = list(verdict.sentences())

    sections = [
        Section("Scorecard", tables=[verdict.scorecard(nearest_leads(forecast.lead_hours, SCORECARD_DAYS))])
    ]
    sections += _variable_sections(forecast, scores, verdict, focus)
    if products_uri and (warnings := warning_section(products := Products(products_uri))):
        sections.insert(2, warnings)
        sentences += warning_sentences(products)

    notes = [f"Left out of the scores: {count} {what}." for what, count in tally.left_out.items()]
    notes += [
        f"Dropped from {lead} hours on: {member}." for member, lead in list(forecast.non_finite.items())[:10]
    ]
    exports = (
        f"The numbers of every curve and table are in {CURVES_FILE}, and those of every map in {MAPS_FILE}."
    )
    title, facts = f"heatcast report: {name}", engine_facts(forecast)
    return Page(title, forecast.data_kind, sections, facts, exports, verdict=sentences, notes=notes)


def _write(draw: Callable[[], Page], folder: str) -> None:
    with mpl.rc_context(STYLE):
        page = draw()
    storage.write_bytes(f"{folder}/{CURVES_FILE}", curves_csv(page.sections))
    storage.write_bytes(f"{folder}/{MAPS_FILE}", maps_netcdf(page.sections))
    storage.write_bytes(f"{folder}/report.html", page.html())


def report(
    name: str,
    forecast: StoredForecast,
    scores: Scores,
    mapper: Mapper = serial_map,
    products_uri: str | None = None,
    regions: Sequence[Region] = (),
) -> str:
    """Write report.html in one task, or find it done. Returns its URI. The files of its numbers lie beside it.

    The case study is taken from those of the regions that are places, if there are any.
    """
    versions, places = forecast.attrs["checkpoints"], places_among(regions, forecast.grid)
    identities = [place.identity() for place in places]
    stage = Stage.keyed("report", __version__, name, scores.uri, versions, products_uri, identities)

    def build() -> None:
        stored_members = 1 if forecast.is_summary else len(forecast.members)
        memory = report_memory_bytes(forecast.grid.shape, stored_members)
        focus = Focus.on(places, forecast.grid) if places else None
        draw = partial(_page, name, forecast, scores, products_uri, focus)
        list(mapper(partial(_write, draw), [stage.uri], "report", memory_bytes=memory))

    stage.run(build, "report")
    return f"{stage.uri}/report.html"
