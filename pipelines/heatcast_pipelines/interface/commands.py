"""The commands as functions. A mistake in the input raises `heatcast.errors.UserError`."""

import json
from collections.abc import Sequence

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
    feed: str | None = None,
    start: str = "latest",
    days: int | None = None,
    climate: Places | None = None,
    observed: Places | None = None,
    overrides: Overrides | None = None,
    out: Place | None = None,
) -> Result:
    """Make heat products from anyone's ensemble: files, or the feed "ifs-ens", "aifs-ens" or "gefs"."""
    options = flags(feed=feed, start=start, days=days, climate=listed(climate), observed=listed(observed))
    options += flags(set=as_settings(overrides), out=listed(out))
    return Result.printed_as(output_of(["outlook", *options, "--", *listed(files)]))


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
) -> pd.DataFrame:
    """Score anyone's forecast files against an analysis. `against` adds paired differences from a second forecast."""
    options = flags(truth=listed(truth), variable=listed(variables), threshold=list(thresholds))
    options += flags(region=listed(regions), against=listed(against), climatology=listed(climatology))
    options += flags(out=listed(out))
    return pd.DataFrame(json.loads(output_of(["score", "--json", *options, "--", *listed(forecast)])))
