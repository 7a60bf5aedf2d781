"""Commands that look at files, and need no experiment."""

import json
import tempfile
from contextlib import ExitStack
from functools import cache
from typing import Annotated, Any

import typer

from heatcast_pipelines.cli.options import Json, Names, Units, pairs
from heatcast_pipelines.cli.running import before_services, checked_out

commands = typer.Typer()

_SCORE_FILES = ("scores.csv", "comparisons.csv", "diagnostics.zarr")
_PRINTED_METRICS = ("rmse", "bias", "crps", "crps_fair", "spread", "spread_error_ratio", "acc")


@commands.command()
def inspect(
    sources: Annotated[
        list[str], typer.Argument(metavar="SOURCE...", help="Files, stores, folders or globs, read as one.")
    ],
    as_json: Json = False,
    names: Names = None,
    units: Units = None,
) -> None:
    """Show what is in a source, and which experiments it can feed."""
    with before_services():
        from heatcast_pipelines.planning.inspection import as_lines, inspect_source

        inspection = inspect_source(sources, pairs("--name", names), pairs("--units", units))
    print(json.dumps(inspection, indent=1) if as_json else "\n".join(as_lines(inspection)))


def _region(text: str) -> Any:
    from pathlib import PurePath

    if text.lower().endswith((".json", ".geojson")):
        return {"name": PurePath(text).stem, "geojson": text}
    if text.count(",") == 3:
        return {
            "name": text,
            "box": dict(zip(("south", "north", "west", "east"), text.split(","), strict=True)),
        }
    return text


@commands.command()
def score(
    forecast: Annotated[
        list[str],
        typer.Argument(metavar="FORECAST...", help="Anyone's forecast, in any form that inspect reads."),
    ],
    truth: Annotated[list[str], typer.Option(metavar="SOURCE", help="The analysis to score against.")],
    variable: Annotated[
        list[str], typer.Option(metavar="NAME", help="A canonical name such as t2m. Repeat it for more.")
    ],
    threshold: Annotated[
        list[str] | None,
        typer.Option(metavar="VALUE", help="An event's threshold, in SI units or as '35 degC'."),
    ] = None,
    region: Annotated[
        list[str] | None, typer.Option(help="A built-in name, SOUTH,NORTH,WEST,EAST, or a GeoJSON file.")
    ] = None,
    against: Annotated[
        list[str] | None, typer.Option(metavar="FORECAST", help="A second forecast, for paired tests.")
    ] = None,
    reforecasts: Annotated[
        list[str] | None,
        typer.Option(metavar="FORECAST", help="Past forecasts of the first system, to remove its drift."),
    ] = None,
    climatology: Annotated[
        list[str] | None, typer.Option(metavar="SOURCE", help="Other years of the truth.")
    ] = None,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="Also write the tables and curves here.")
    ] = None,
    as_json: Json = False,
    names: Names = None,
    units: Units = None,
) -> None:
    """Score anyone's forecast against an analysis.

    --name and --units can say which side they are for, as in --units forecast:t2m=degC.
    """
    with before_services(), ExitStack() as services:
        import pandas as pd

        from heatcast.verify import table
        from heatcast_pipelines.experiments.messages import validated
        from heatcast_serving.scoring.outside import compare
        from heatcast_serving.store.outside import Comparison

        @cache  # the services start once, however often work is handed out
        def start_services() -> None:
            from heatcast_pipelines.running.session import session

            services.enter_context(session())

        def on_ray(function: Any, items: Any, description: str, *, memory_bytes: int = 0) -> Any:
            from heatcast.runtime.cluster import ray_map

            start_services()
            return ray_map(function, items, description, memory_bytes=memory_bytes)

        files = {
            "forecast": forecast,
            "truth": truth,
            "against": against or (),
            "reforecasts": reforecasts or (),
            "climatology": climatology or (),
        }
        settings = {
            "variables": variable,
            "thresholds": threshold or (),
            "regions": [_region(text) for text in region or ()],
        }
        request = validated(
            Comparison,
            {**files, **settings, "names": pairs("--name", names), "units": pairs("--units", units)},
        )
        folder = out and checked_out(out, "", _SCORE_FILES)
        tally, data_kind = compare(request, on_ray)
        tally.report_left_out()
        scores, paired = table.score_tables(tally, "forecast")
        if against:
            scores = pd.concat([scores, paired[paired["system"] == "forecast - other"]])
        if folder:
            from heatcast.verify.results import write_scores
            from heatcast_pipelines.running.publish import publish

            with tempfile.TemporaryDirectory() as scratch:
                write_scores(scratch, tally, "forecast", data_kind)
                publish(folder, {name: f"{scratch}/{name}" for name in _SCORE_FILES})
    if as_json:
        print(json.dumps(table.to_records(scores)))
        return
    shown = scores[scores["metric"].isin(_PRINTED_METRICS)].pivot(
        index=["variable", "region", "system", "lead_hours"], columns="metric", values="value"
    )
    print(
        f"{len(tally.starts)} starts against {data_kind}. --json or --out gives every score, with intervals."
    )
    print(
        shown[[name for name in _PRINTED_METRICS if name in shown]].to_string(
            float_format="{:.5g}".format, na_rep="-"
        )
    )


@commands.command()
def schema() -> None:
    """Print the JSON schema of an experiment file, for your editor."""
    from heatcast_pipelines.experiments.editor_schema import editor_schema

    print(json.dumps(editor_schema(), indent=1))
