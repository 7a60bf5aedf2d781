"""Corrections from an archive as registered versions: fitting one, and comparing and promoting two."""

import datetime as dt
import re
import tempfile
from collections.abc import Iterator

from heatcast.data.prepared.splits import Period
from heatcast.data.reading.stations.source import holds_stations
from heatcast.errors import UserError
from heatcast.runtime import storage, tracking
from heatcast_pipelines.chain.stage import Outcome
from heatcast_pipelines.experiments.schema import Criterion
from heatcast_pipelines.operations import promotion
from heatcast_pipelines.operations.scoring import Scored, scored
from heatcast_pipelines.running.corrections import KIND, KIND_TAG, correction_of, registered_correction
from heatcast_serving.archive.fitting import digest_of, fit_correction
from heatcast_serving.archive.verdicts import as_lines, overall_gain
from heatcast_serving.calibration.from_archive import ArchiveCorrection
from heatcast_serving.scoring.treatment import Treatment
from heatcast_serving.stations.scoring import open_cases
from heatcast_serving.stations.stored_outlooks import PREFIX, stored_systems
from heatcast_serving.store.outside import Comparison

_TRIAL_DAYS = 30  # the latest, on which a refit must do as well as the champion
_FAR_FUTURE = dt.date(2200, 1, 1)


def this_homes_outlooks() -> str:
    systems = stored_systems()
    if len(systems) != 1:
        stored = ", ".join(PREFIX + system for system in systems) or "none"
        raise UserError(
            f"Name the archive: files of past forecasts, or this home's outlooks. It has stored {stored}."
        )
    return PREFIX + systems[0]


def _with_whole_paths(request: Comparison) -> Comparison:
    """A refit may run in another folder."""

    def whole(uris: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(uri if uri.startswith(PREFIX) else storage.absolute(uri) for uri in uris)

    paths = {"forecast": whole(request.forecast), "truth": whole(request.truth)}
    return request.model_copy(update={**paths, "pooled_with": tuple(map(whole, request.pooled_with))})


def calibrate(request: Comparison, name: str) -> ArchiveCorrection:
    """Fits a correction and registers it. The same fit is never registered twice."""
    if not re.fullmatch(r"\w[\w.-]{0,99}", name, re.ASCII):
        raise UserError(
            f"'{name}' cannot name a correction. Use letters, digits, dots, dashes and underscores."
        )
    if tracking.is_registered(name) and tracking.resolve(name).tags.get(KIND_TAG) != KIND:
        raise UserError(f"'{name}' is a registered model. Give the correction a name of its own.")
    with tempfile.TemporaryDirectory() as folder:
        spec = fit_correction(_with_whole_paths(request), folder)
        key = digest_of(folder)
        tags = {
            KIND_TAG: KIND,
            "data_kind": spec.data_kind,
            "period": spec.period,
            "gain": f"{overall_gain(spec):.4f}",
        }
        parameters = spec.request.model_dump(mode="json", exclude_defaults=True)
        with tracking.Run.keyed(key, f"{name} correction", parameters, tags).active() as run:
            run.log_curves(
                {
                    f"held_out/{variable}/{metric}": {
                        lead.lead_hours: getattr(lead, metric) for lead in fit.leads
                    }
                    for variable, fit in spec.variables.items()
                    for metric in ("crps", "raw_crps")
                }
            )
            return correction_of(run.register(name, folder, key, tags))


def fitted_lines(correction: ArchiveCorrection) -> Iterator[str]:
    yield from as_lines(correction)
    name = correction.version.partition("/")[0]
    if (holder := promotion.champion(name)) and str(holder) != correction.version:
        yield f"--correction {name} still means its champion, {holder}. `heatcast promote {name}` can change that."


def _judged(
    first: ArchiveCorrection, second: ArchiveCorrection, period: Period | None, archive: tuple[str, ...] = ()
) -> tuple[Scored, list[promotion.GateCheck]]:
    """By default on all that the first one's archive holds after both were fitted."""
    fitted_until = max(correction.spec.valid_times[1] for correction in (first, second)).date()
    changes = {
        "forecast": archive or first.spec.request.forecast,
        "variables": tuple(name for name in first.spec.variables if name in second.spec.variables),
        "period": period or Period(first=fitted_until + dt.timedelta(1), last=_FAR_FUTURE),
    }
    if not changes["variables"]:
        raise UserError(f"{first.version} and {second.version} correct different variables.")
    result = scored(first.spec.request.model_copy(update=changes), Treatment(first, second))
    criteria = (
        Criterion(variable=name, metric="crps", threshold=None, region="global")
        for name in result.tally.thresholds
    )
    return result, [
        promotion.finding(result.tally, criterion, ("forecast", "other")) for criterion in criteria
    ]


def compare_corrections(
    first: str, second: str, period: Period | None, archive: tuple[str, ...]
) -> tuple[Scored, list[str]]:
    corrections = registered_correction(first), registered_correction(second)
    result, checks = _judged(*corrections, period, archive)
    title = f"{corrections[0].version} minus {corrections[1].version} on {result.starts} starts, with 95% intervals."
    return result, [f"{title} Negative is better for the first.", *map(str, checks)]


def promote_correction(
    name: str,
    challenger: str,
    period: Period | None = None,
    archive: tuple[str, ...] = (),
    *,
    must_be_clear: bool = True,
) -> Outcome:
    """The challenger must beat the champion's CRPS on cases that neither saw. A first one must beat the raw members."""
    version, holder = tracking.resolve(challenger), promotion.champion(name)
    correction, reasons = correction_of(version), ["There was no champion."]
    if str(holder) == str(version):
        return Outcome(lines=[f"{holder} is the champion already."])
    passed = correction.spec.gains
    if not (passed or holder):
        reasons = [f"{version} gains nothing on the raw members."]
    elif holder:
        result, checks = _judged(correction, correction_of(holder), period, archive)
        passed = all(check.high < 0 if must_be_clear else check.difference <= 0 for check in checks)
        reasons = [f"Against {holder}, from {result.starts} starts:", *map(str, checks)]
    if not passed:
        promotion.record(version, "refused", reasons)
        return Outcome(
            lines=[*reasons, f"Refused: {holder} stays the champion." if holder else "Refused."], refused=True
        )
    return Outcome(
        lines=[*reasons, f"Promoted: {promotion.crown(name, version, holder, reasons)} is the champion."]
    )


def refit(name: str, today: dt.date) -> Outcome:
    """Fits on all that the archive now holds but for its latest days, which decide between that and the champion."""
    current = registered_correction(name)
    if promotion.champion(name) is None:  # or the new version would serve before it was judged
        promotion.crown(name, tracking.resolve(current.version), None, ["It served before the first refit."])
    last, asked = today - dt.timedelta(_TRIAL_DAYS), current.spec.request.period
    if last <= current.spec.valid_times[1].date():
        whole_archive = current.spec.request.model_copy(update={"period": None})
        if holds_stations(whole_archive.truth):
            for variable in whole_archive.variables:
                open_cases(whole_archive, variable)  # which keeps the new outlooks at the stations
        return Outcome(
            lines=[f"{current.version} stays: the archive has not grown by {_TRIAL_DAYS} days since."]
        )
    period = Period(first=asked.first if asked else current.spec.starts[0].date(), last=last)
    challenger = calibrate(current.spec.request.model_copy(update={"period": period}), name)
    outcome = promote_correction(name, challenger.version, must_be_clear=False)
    return Outcome(lines=[*as_lines(challenger), *outcome.lines])
