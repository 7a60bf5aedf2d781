"""The commands as functions. A mistake in the input raises `heatcast.errors.UserError`."""

import json
from collections.abc import Mapping, Sequence

import pandas as pd

from heatcast_pipelines.interface.arguments import Overrides, Place, Places, as_settings, flags, listed
from heatcast_pipelines.interface.child import output_of
from heatcast_pipelines.interface.result import Result


def run(
    experiment: Place,
    *,
    sources: Places | None = None,
    overrides: Overrides | None = None,
    out: Place | None = None,
) -> Result:
    """Prepare, train, register, forecast, score and report. Stages that are done already are skipped.

    Args:
        experiment: A packaged name such as "quick", or a YAML file.
        sources: Data in place of the experiment's.
        overrides: Settings to change, such as {"forecast.days": 10}.
        out: Where results go; by default heatcast-output/NAME.
    """
    options = flags(source=listed(sources), set=as_settings(overrides), out=listed(out))
    return Result.printed_as(output_of(["run", *options, "--", *listed(experiment)]))


def finetune(
    experiment: Place,
    parent: str,
    *,
    sources: Places | None = None,
    overrides: Overrides | None = None,
    out: Place | None = None,
) -> Result:
    """Train on from a registered version. With `out` it also forecasts, scores and reports, as `run` does."""
    options = flags(parent=parent, source=listed(sources), set=as_settings(overrides), out=listed(out))
    return Result.printed_as(output_of(["finetune", *options, "--", *listed(experiment)]))


def outlook(
    files: Places | None = None,
    *,
    config: Place | None = None,
    feed: str | Sequence[str] | None = None,
    start: str = "latest",
    days: int | None = None,
    climate: Places | None = None,
    observed: Places | None = None,
    overrides: Overrides | None = None,
    out: Place | None = None,
    correction: str | None = None,
) -> Result:
    """Make heat products from anyone's ensemble: files, or any of the feeds "ifs-ens", "aifs-ens" and "gefs"."""
    options = flags(
        feed=listed(feed), start=start, days=days, climate=listed(climate), observed=listed(observed)
    )
    options += flags(set=as_settings(overrides), out=listed(out))
    options += flags(config=listed(config), correction=correction)
    return Result.printed_as(output_of(["outlook", *options, "--", *listed(files)]))


def _as_pairs(shifts: Mapping[str, int] | None) -> list[str]:
    return [f"{station}={days}" for station, days in (shifts or {}).items()]


def score(
    forecast: Places,
    truth: Places,
    *,
    variables: str | Sequence[str] = "t2m",
    thresholds: Sequence[float | str] = (),
    regions: Places | None = None,
    against: Places | None = None,
    climatology: Places | None = None,
    out: Place | None = None,
    correction: str | None = None,
    period: str | None = None,
    shifts: Mapping[str, int] | None = None,
) -> pd.DataFrame:
    """Score anyone's forecast files against an analysis, or at stations.

    Args:
        against: A second forecast, for paired differences.
        correction: A registered one, which gives the system `forecast` beside `forecast_raw`.
        period: Of the valid times, such as "2011,2014".
        shifts: By how many days each of these stations' values belong later.
    """
    options = flags(truth=listed(truth), variable=listed(variables), threshold=list(thresholds))
    options += flags(region=listed(regions), against=listed(against), climatology=listed(climatology))
    options += flags(out=listed(out), correction=correction, period=period, shift=_as_pairs(shifts))
    return pd.DataFrame(json.loads(output_of(["score", "--json", *options, "--", *listed(forecast)])))


def calibrate(
    archive: Places | None,
    truth: Places,
    name: str,
    *,
    variables: str | Sequence[str] = "t2m",
    period: str | None = None,
    shifts: Mapping[str, int] | None = None,
) -> str:
    """Fit a correction on past forecasts, or with None on this home's outlooks. Returns its registered version."""
    options = flags(
        truth=listed(truth), variable=listed(variables), name=name, period=period, shift=_as_pairs(shifts)
    )
    return str(json.loads(output_of(["calibrate", "--json", *options, "--", *listed(archive)]))["version"])
