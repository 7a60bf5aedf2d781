"""The explain stage: attributions as a table and a figure."""

import io
from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from heatcast.csv_text import csv_bytes
from heatcast.data.prepared.store import shared_store
from heatcast.parallel import Mapper
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast_serving.report.charts import in_days
from heatcast_serving.report.drawing import LEAD_COLOURS, STYLE
from heatcast_training.explain import Explainer

_AGES = {
    "the start, or constant": (-0.001, 1),
    "1 to 2 days before": (-2.001, -0.001),
    "earlier": (-np.inf, -2.001),
}


def attribution_png(table: pd.DataFrame, data_kind: str) -> bytes:
    leads, cases, variables = (list(table[column].unique()) for column in ("lead_hours", "cases", "variable"))
    with mpl.rc_context(STYLE):
        figure = Figure(figsize=(11, len(cases) * (1.5 + 0.17 * len(variables))), layout="constrained")
        for number, panel in enumerate(figure.subplots(len(cases), len(leads), squeeze=False).ravel()):
            subset, lead = cases[number // len(leads)], leads[number % len(leads)]
            rows, left = (
                table[(table["cases"] == subset) & (table["lead_hours"] == lead)],
                np.zeros(len(variables)),
            )
            for (age, span), colour in zip(_AGES.items(), LEAD_COLOURS, strict=True):
                sizes = (
                    rows[rows["input_day"].between(*span)]
                    .groupby("variable")["attribution"]
                    .sum()
                    .reindex(variables, fill_value=0)
                )
                panel.barh(variables, sizes, left=left, color=colour, label=age)
                left += sizes.to_numpy()
            panel.set(title=f"{subset.capitalize()} cases, {in_days(lead)}", xlabel="standard deviations")
            panel.invert_yaxis()
            panel.tick_params(labelleft=number % len(leads) == 0)
        figure.suptitle(f"Mean size of each input's contribution over summer land ({data_kind})")
        figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=len(_AGES))
        figure.savefig(png := io.BytesIO(), format="png", dpi=120)
        return png.getvalue()


def explained(
    model_uri: str, store_uri: str, variable: str, lead_hours: Sequence[int], cases: int, mapper: Mapper
) -> str:
    """A folder with attributions.csv and attributions.png."""
    stage = Stage.keyed("attributions", model_uri, store_uri, variable, lead_hours, cases)

    def build() -> None:
        table, data_kind = (
            Explainer(model_uri, store_uri, variable).table(lead_hours, cases, mapper),
            shared_store(store_uri).spec.data_kind,
        )
        storage.write_bytes(f"{stage.uri}/attributions.csv", csv_bytes(table.assign(data_kind=data_kind)))
        storage.write_bytes(f"{stage.uri}/attributions.png", attribution_png(table, data_kind))

    stage.run(build, "explain")
    return stage.uri
