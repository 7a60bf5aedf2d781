"""What a correction gained on starts that were held out, in words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from heatcast.arrays import Array
from heatcast_serving.calibration.from_archive import ArchiveCorrection, CorrectionSpec, Estimate


def overall_gain(spec: CorrectionSpec) -> float:
    leads = [lead for fit in spec.variables.values() for lead in fit.leads]
    raw = sum(lead.raw_crps for lead in leads)
    return 1 - sum(lead.crps for lead in leads) / raw if raw else 0.0


def _percent(estimate: Estimate) -> str:
    value, low, high = estimate
    if value is None:
        return "-"
    return f"{value:.1%}" + ("" if low is None or high is None else f" [{low:.1%}, {high:.1%}]")


def summary(correction: ArchiveCorrection) -> str:
    spec = correction.spec
    count = len(spec.stations)
    places = f"on a {spec.grid}" if spec.grid else f"at {count} station{'s' * (count > 1)}"
    fitted = f"{correction.version} was fitted {places} of {spec.data_kind}, on starts from {spec.period}."
    if not spec.gains:
        return (
            f"{fitted} It gains nothing on starts that were held out, so it leaves the members as they are."
        )
    return f"{fitted} On starts that were held out, it lowers the CRPS by {overall_gain(spec):.1%}."


def as_lines(correction: ArchiveCorrection) -> Iterator[str]:
    spec = correction.spec
    yield summary(correction)
    if spec.request.pooled_with:
        weights = ", ".join(f"{weight:g}" for weight in spec.weights)
        yield f"The ensembles weigh {weights}." if weights else "No weights beat equal ones."
    for variable, fit in spec.variables.items():
        yield f"{variable} ({fit.measure}), cross-validated, with 95% intervals:"
        yield f"{'lead':>8}{'cases':>8}{'raw CRPS':>10}{'CRPS':>8}  {'gain':<25}{'skill against climate':<25}fit"
        for lead in fit.leads:
            yield (
                f"{lead.lead_hours:>6} h{lead.cases:>8}{lead.raw_crps:>10.4g}{lead.crps:>8.4g}  "
                f"{_percent(lead.gain):<25}{_percent(lead.skill):<25}{lead.design or 'none: no gain'}"
            )


def skill_sentence(skill: Array) -> str:
    """From (the value and its interval's ends, day)."""
    days = [
        f"{value:.2f} on day {day}" + ("" if low > 0 else " (not proven)")
        for day, (value, low, _) in enumerate(skill.T, 1)
        if np.isfinite(value)
    ]
    return f"Its verified CRPS skill against the climate is {', '.join(days)}." if days else ""


def skill_table(correction: ArchiveCorrection) -> pd.DataFrame:
    """A row for each variable and lead."""
    rows = []
    for variable, fit in correction.spec.variables.items():
        for lead in fit.leads:
            row: dict[str, object] = {
                "correction": correction.version,
                "period": correction.spec.period,
                "variable": variable,
            }
            row |= lead.model_dump(exclude={"gain", "skill"})
            for name, estimate in (("gain", lead.gain), ("crps_skill", lead.skill)):
                row |= zip((name, f"{name}_ci_low", f"{name}_ci_high"), estimate, strict=True)
            rows.append(row)
    return pd.DataFrame(rows)
