"""The case stage: writes the page and the tables of one event."""

from collections.abc import Iterator, Sequence
from functools import partial

import matplotlib as mpl
import numpy as np
import pandas as pd

from heatcast import __version__
from heatcast.csv_text import csv_bytes
from heatcast.data.prepared.splits import describe
from heatcast.data.prepared.store import shared_store
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.times import DAY
from heatcast_serving.products.making.sources import product_set_of
from heatcast_serving.products.stored.reading import Products
from heatcast_serving.report.case import wording
from heatcast_serving.report.case.averages import Area, Reference, Run
from heatcast_serving.report.case.definition import (
    DAYS_FILE,
    PAGE_FILE,
    STARTS_FILE,
    Case,
    IssuedForecast,
    days_around,
    event_product,
)
from heatcast_serving.report.case.figures import CaseMaps, against_lead, plumes
from heatcast_serving.report.case.results import Foreseen, Observed, by_start
from heatcast_serving.report.drawing import STYLE
from heatcast_serving.report.layout import Page, Section
from heatcast_serving.report.page import engine_facts
from heatcast_serving.report.sizes import case_memory_bytes

_NOTABLE_SHARE = 0.005


def _runs(issued: Sequence[IssuedForecast]) -> list[Run]:
    """The earliest first."""
    runs = []
    for one in issued:
        product_set, products = product_set_of(one.forecast, one.config), Products(one.products_uri)
        runs += [
            Run(one.forecast, product_set, products, position) for position in range(len(products.starts))
        ]
    return sorted(runs, key=lambda run: run.start)


def _facts(case: Case, run: Run, area: Area) -> dict[str, str]:
    forecast, (rows, columns) = run.forecast, np.nonzero(area.share)
    latitude, longitude = forecast.grid.latitude[rows[0]], forecast.grid.longitude[columns[0]]
    cells = f"{len(rows)} cells" if len(rows) > 1 else f"the cell at {latitude:.4g} N, {longitude:.4g} E"
    facts = {
        "Place": f"{case.place.region.name}: {cells}",
        "Product": run.product_set.layers[event_product(run.product_set)].title,
        "Daily high": run.product_set.daily_high("t2m"),
        "Chances": "calibrated on the validation period"
        if forecast.chances
        else "plain shares of the members",
        "Forecast by": forecast.model,
    }
    if forecast.engine_run:
        return facts | engine_facts(forecast)
    if forecast.climate_uri:
        climate = shared_store(forecast.climate_uri)
        facts["Climate"] = f"{climate.spec.data_kind}, {describe(climate.splits.periods('climatology'))}"
    if case.truth_uri:
        facts["Truth"] = shared_store(case.truth_uri).spec.data_kind
    return facts | {
        "Members": str(len(forecast.members)),
        "Credit": forecast.attrs.get("credit") or "none asked",
    }


def _notes(case: Case, run: Run, area: Area, table: pd.DataFrame) -> Iterator[str]:
    yield from case.notes
    beyond_grid = case.place.outside_share(run.forecast.grid)
    if (left_out := 1 - (1 - beyond_grid) * (1 - area.left_out_share)) >= _NOTABLE_SHARE:
        yield f"Of the region's area, {left_out:.0%} has no forecast or no observations. The figures are for the rest."
    if np.datetime64(case.dates.last) > run.dates[-1]:
        yield (
            f"No forecast reaches beyond {wording.day_text(run.dates[-1])}, so the rest of the event is not known to "
            "any. To judge a part of it, such as its peak, name those dates."
        )
    if len(without := table[table["days_known"] == 0]):
        days = ", ".join(map(wording.day_text, without["start"]))
        yield f"There is no forecast of the event from {days}."


def _write(case: Case, issued: Sequence[IssuedForecast], folder: str) -> list[str]:
    """Returns the verdict."""
    runs = _runs(issued)
    around = days_around(case.dates, max(run.product_set.days for run in runs))
    dates = np.arange(np.datetime64(around.first), np.datetime64(around.last) + DAY)
    reference = Reference(runs[-1], dates, case.truth_uri)
    area = Area.of(case.place, runs, reference)
    observed = Observed.of(reference, area, case.dates.contains(dates))
    foreseen = [Foreseen.of(run, area, observed) for run in runs]
    table = by_start(foreseen)

    with mpl.rc_context(STYLE):
        tables = wording.starts_table(table, len(observed.named_dates)), wording.dates_table(foreseen)
        sections = [
            Section("Was it foreseen?", [against_lead(table, observed)], tables),
            Section("Day by day", [plumes(foreseen)]),
            Section("Maps", list(CaseMaps(case.place, reference, foreseen).pictures())),
        ]
    if table["chance"].notna().any():
        sections.append(Section("Other products", tables=[wording.products_table(foreseen)]))
    page = Page(
        f"Heat in {case.place.region.name}, {wording.dates_text(observed.named_dates)}",
        runs[-1].forecast.data_kind,
        sections,
        _facts(case, runs[-1], area),
        f"The numbers of each forecast are in {STARTS_FILE}, and those of each date in {DAYS_FILE}.",
        verdict=list(wording.verdict(table, observed, is_point=bool(case.place.point))),
        notes=list(_notes(case, runs[-1], area, table)),
    )
    about = {"place": case.place.region.name, "model": runs[-1].forecast.model, "data_kind": page.data_kind}
    by_date = pd.concat([one.by_date() for one in foreseen])
    storage.write_bytes(f"{folder}/{STARTS_FILE}", csv_bytes(table.assign(**about)))
    storage.write_bytes(f"{folder}/{DAYS_FILE}", csv_bytes(by_date.assign(**about)))
    storage.write_bytes(f"{folder}/{PAGE_FILE}", page.html())
    return [page.title, *page.verdict, *page.notes]


def case_study(
    case: Case, issued: Sequence[IssuedForecast], mapper: Mapper = serial_map
) -> tuple[str, list[str]]:
    """Write the case in one task, or find it done. Returns its folder, and the lines that its page opens with.

    The forecasts share one grid and one climate.
    """
    made_from = [(one.products_uri, one.forecast.model) for one in issued]
    stage = Stage.keyed("case", __version__, case, case.place.region.identity(), made_from)

    def build() -> list[str]:
        forecast = issued[-1].forecast
        memory = case_memory_bytes(
            product_set_of(forecast, issued[-1].config), forecast.grid.shape, len(forecast.members)
        )
        (lines,) = mapper(partial(_write, case, issued), [stage.uri], "case", memory_bytes=memory)
        return lines

    return stage.uri, stage.run(build, "case")
