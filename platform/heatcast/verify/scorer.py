"""Gathers the sums of several systems on the same cases, one start time at a time."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climatology import Climate
from heatcast.errors import UserError
from heatcast.forecaster import Forecaster
from heatcast.parallel import Mapper, serial_map
from heatcast.sphere.regions import RegionWeights
from heatcast.summary import Summary
from heatcast.times import HOUR
from heatcast.verify.statistics import Case, Normal, Sums, efi_sums, field_sums
from heatcast.verify.tally import Tally
from heatcast.verify.thresholds import Threshold, threshold_fields

REFERENCE_SYSTEM = "climatology_probabilistic"
EFI_SUFFIX = "_efi"


@dataclass(frozen=True)
class Scorer:
    systems: Mapping[str, Forecaster[Array | Summary]]
    truth: Forecaster[Array]
    lead_hours: Sequence[int]
    regions: RegionWeights
    thresholds: Mapping[str, Sequence[Threshold]]  # for each variable to score
    climate: Callable[[str], Climate | None]

    def gather(self, starts: Array, mapper: Mapper = serial_map) -> Tally:
        tally = Tally(starts, self.lead_hours, self.regions.names, self.thresholds)
        for position, part in enumerate(mapper(self._one_start, list(starts), "score")):
            tally.left_out += part.left_out
            for key, sums in part.sums.items():
                tally.put(key, (position,), {name: values[0] for name, values in sums.items()})
        if not tally.sums:
            raise UserError("Nothing could be scored: the forecast or the truth is NaN at every common time.")
        return tally

    def _one_start(self, start: np.datetime64) -> Tally:
        tally = Tally(np.array([start]), self.lead_hours, self.regions.names, self.thresholds)
        rollouts = [system.rollout(start, self.lead_hours) for system in self.systems.values()]
        observed = self.truth.rollout(start, self.lead_hours)
        for position, (lead, truth, *fields) in enumerate(
            zip(self.lead_hours, observed, *rollouts, strict=True)
        ):
            named = dict(zip(self.systems, fields, strict=True))
            for variable in self.thresholds:
                found = self._one_case(
                    variable, start + lead * HOUR, truth[variable][0], named, tally.left_out
                )
                for system, sums in found.items():
                    tally.put((system, variable), (0, position), sums)
        return tally

    def _one_case(
        self,
        variable: str,
        time: np.datetime64,
        truth: Array,
        fields: Mapping[str, Mapping[str, Array | Summary]],
        left_out: Counter[str],
    ) -> dict[str, Sums]:
        forecasts = {system: held[variable] for system, held in fields.items() if variable in held}
        covered = np.logical_and.reduce([np.isfinite(truth), *map(_covers, forecasts.values())])
        finite = {system: _finite_members(forecast, covered) for system, forecast in forecasts.items()}
        if not covered.any() or any(_size(finite[name]) < min(2, _size(forecasts[name])) for name in finite):
            left_out[f"cases of {variable} with no truth or no forecast"] += 1
            return {}
        case = self._case(variable, time, truth, covered)
        sums = {}
        for system, forecast in finite.items():
            nominal = _size(forecasts[system])
            if dropped := nominal - _size(forecast):
                left_out[f"non-finite member fields of {variable} in {system}"] += dropped
            sums[system] = field_sums(forecast, case, nominal)
            if isinstance(index := fields[system].get(variable + EFI_SUFFIX), np.ndarray):
                sums[system] |= efi_sums(index[0][covered], case)
        if REFERENCE_SYSTEM in sums:
            for own in sums.values():
                own["reference_brier"] = sums[REFERENCE_SYSTEM]["brier"]
        return sums

    def _case(self, variable: str, time: np.datetime64, truth: Array, covered: Array) -> Case:
        climate, thresholds, normal = self.climate(variable), self.thresholds[variable], None
        if climate is not None:
            extremes = np.full((len(thresholds), covered.sum()), np.nan)
            for number, (value, is_percentile) in enumerate(thresholds):
                if is_percentile:
                    extremes[number] = climate.anomaly_threshold(value)[covered]
            times = np.array([time])
            normal = Normal(climate.mean(times)[0][covered], climate.std(times)[0][covered], extremes)
        limits = threshold_fields(thresholds, climate, time, truth.shape)[:, covered]
        return Case(truth[covered].astype(np.float64), self.regions.at(time)[covered.ravel()], limits, normal)


def _size(forecast: Array | Summary) -> int:
    """A summary has left its non-finite members out already, and its bins follow its distribution."""
    if isinstance(forecast, Summary):
        return len(forecast.distribution) if forecast.members > 1 else forecast.members
    return len(forecast)


def _covers(forecast: Array | Summary) -> Array:
    return np.asarray(
        np.isfinite(forecast.mean) if isinstance(forecast, Summary) else np.isfinite(forecast).any(0)
    )


def _finite_members(forecast: Array | Summary, covered: Array) -> Array | Summary:
    if isinstance(forecast, Summary):
        counts = None if forecast.exceedances is None else forecast.exceedances[:, covered]
        parts = forecast.mean[covered], forecast.variance[covered], forecast.distribution[:, covered]
        return Summary(forecast.members, *parts, counts)
    members = forecast.reshape(len(forecast), -1) if covered.all() else forecast[:, covered]
    finite = np.isfinite(members).all(axis=1)
    return members if finite.all() else members[finite]
