"""A feed's ensemble, for an outlook."""

from collections.abc import Collection
from datetime import datetime

from heatcast.data.feeds.ensembles import survey_of
from heatcast.data.feeds.parameters import HIGHEST
from heatcast.data.feeds.reader import Reader
from heatcast_serving.outlook.members import ExternalEnsemble

DEFAULT_DAYS = 10


def feed_ensemble(
    reader: Reader, cycle: datetime | None, days: int | None, indices: Collection[str] = ()
) -> ExternalEnsemble:
    """Wind and sunshine are fetched only for the `indices` that need them."""
    feed = reader.feed
    survey = survey_of(
        reader,
        cycle,
        days or min(DEFAULT_DAYS, feed.reach(cycle) // 24 if cycle else DEFAULT_DAYS),
        with_wind_and_sun=bool(indices),
    )
    unavailable = {}
    if missing := sorted(set(range(feed.members)) - set(survey.members)):
        listed = ", ".join(map(str, missing[:10])) + (" and more" if len(missing) > 10 else "")
        unavailable["members"] = (
            f"The chances count {len(survey.members)} of {feed.members} members. These are missing: {listed}."
        )
    if feed.has_extremes and HIGHEST not in survey.variables:
        unavailable["extremes"] = "The feed's own maxima and minima are missing, so the highs are estimated."
    return ExternalEnsemble(
        feed.name,
        feed.title,
        (feed.name, feed.root),
        survey.cycle,
        list(survey.steps),
        survey.members,
        survey.variables,
        survey.read,
        lambda: reader.download(survey.places),
        feed.credit,
        unavailable,
    )
