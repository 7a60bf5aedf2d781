"""Commands that look at files, and need no experiment."""

import json
from contextlib import ExitStack
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any

import typer

from heatcast_pipelines.cli.options import Json, Names, Units, pairs
from heatcast_pipelines.cli.running import before_services, checked_out

if TYPE_CHECKING:
    from heatcast.data.prepared.splits import Period
    from heatcast_serving.store.outside import Comparison

commands = typer.Typer()

ValidPeriod = Annotated[
    str | None,
    typer.Option("--period", metavar="FIRST,LAST", help="Only what is valid in these days, months or years."),
]
Shifts = Annotated[
    list[str] | None,
    typer.Option(
        "--shift", metavar="STATION=DAYS", help="Move a station's values so many days later, or all's."
    ),
]
PooledWith = Annotated[
    list[str] | None,
    typer.Option(
        "--with", metavar="FORECAST", help="A further ensemble, to pool with the first. Repeat it for more."
    ),
]

_MOST_PRINTED_REGIONS = 30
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
    truth: Annotated[
        list[str], typer.Option(metavar="SOURCE", help="The analysis or the stations to score against.")
    ],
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
    correction: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Correct the forecast first, and keep it as forecast_raw."),
    ] = None,
    period: ValidPeriod = None,
    shifts: Shifts = None,
    pooled_with: PooledWith = None,
) -> None:
    """Score anyone's forecast against an analysis, or at stations.

    --name and --units can say which side they are for, as in --units forecast:t2m=degC.
    """
    with before_services(), ExitStack() as services:
        import pandas as pd

        from heatcast.verify import table
        from heatcast_pipelines.operations.scoring import SCORE_FILES, scored
        from heatcast_serving.scoring.treatment import Treatment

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
        request = _request({**files, **settings}, names, units, period, shifts, pooled_with)
        folder = out and checked_out(out, "", SCORE_FILES)
        treatment = Treatment()
        if correction:
            from heatcast_pipelines.running.corrections import registered_correction

            treatment = Treatment(registered_correction(correction))
        result = scored(request, treatment, on_ray)
        scores, paired = result.tables
        if against:
            scores = pd.concat([scores, paired[paired["system"] == "forecast - other"]])
        if folder:
            result.publish(folder)
    if as_json:
        for number, part in enumerate(table.in_parts(scores)):
            print(", " if number else "[", json.dumps(table.to_records(part))[1:-1], sep="", end="")
        print("]")
        return
    print(
        f"{result.starts} starts against {result.data_kind}. --json or --out gives every score, with intervals."
    )
    if not region and scores["region"].nunique() > _MOST_PRINTED_REGIONS:
        scores = scores[scores["region"] == "global"]
        print("These are all the stations together. The same options give each one's own.")
    shown = scores[scores["metric"].isin(_PRINTED_METRICS)].pivot(
        index=["variable", "region", "system", "lead_hours"], columns="metric", values="value"
    )
    print(
        shown[[name for name in _PRINTED_METRICS if name in shown]].to_string(
            float_format="{:.5g}".format, na_rep="-"
        )
    )


def _request(
    settings: dict[str, Any],
    names: list[str] | None,
    units: list[str] | None,
    period: str | None,
    shifts: list[str] | None,
    pooled_with: list[str] | None,
) -> "Comparison":
    from heatcast_pipelines.experiments.messages import validated
    from heatcast_serving.store.outside import Comparison

    options = {
        "names": pairs("--name", names),
        "units": pairs("--units", units),
        "shifts": pairs("--shift", shifts),
    }
    further = [(uri,) for uri in pooled_with or ()]
    return validated(Comparison, {**settings, **options, "period": period_of(period), "pooled_with": further})


def period_of(text: str | None) -> "Period | None":
    from heatcast.data.prepared.splits import Period
    from heatcast_pipelines.experiments.messages import validated

    ends = [end.strip() for end in (text or "").split(",")]
    return validated(Period, {"first": ends[0], "last": ",".join(ends[1:]) or ends[0]}) if text else None


@commands.command()
def calibrate(
    truth: Annotated[list[str], typer.Option(metavar="SOURCE", help="Stations, or an analysis on a grid.")],
    variable: Annotated[
        list[str],
        typer.Option(metavar="NAME", help="A canonical name such as t2m or tasmax. Repeat it for more."),
    ],
    names: Annotated[
        list[str],
        typer.Option(
            "--name", metavar="NAME", help="The correction's name. With OLD=NEW, a variable's canonical name."
        ),
    ],
    archive: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[ARCHIVE]...", help="Past forecasts; by default the outlooks that this home has stored."
        ),
    ] = None,
    period: ValidPeriod = None,
    shifts: Shifts = None,
    pooled_with: PooledWith = None,
    units: Units = None,
    as_json: Json = False,
) -> None:
    """Fit a correction of anyone's ensemble on its archive, and register it."""
    with before_services():
        from heatcast.errors import UserError
        from heatcast_pipelines.operations import corrections
        from heatcast_pipelines.running.session import check_services

        plain_names = [name for name in names if "=" not in name]
        if len(plain_names) != 1:
            raise UserError("Give the correction one name, as in --name my-stations.")
        settings = {
            "forecast": archive or [corrections.this_homes_outlooks()],
            "truth": truth,
            "variables": variable,
        }
        request = _request(
            settings, [name for name in names if "=" in name], units, period, shifts, pooled_with
        )
        check_services(("MLflow",))
        correction = corrections.calibrate(request, plain_names[0])
        lines = list(corrections.fitted_lines(correction))
    described = {
        "version": correction.version,
        **correction.spec.model_dump(mode="json", exclude={"grid", "stations"}),
    }
    print(json.dumps(described, indent=1) if as_json else "\n".join(lines))


@commands.command()
def schema() -> None:
    """Print the JSON schema of an experiment file, for your editor."""
    from heatcast_pipelines.experiments.editor_schema import editor_schema

    print(json.dumps(editor_schema(), indent=1))
