"""Scores forecasts at stations: pooled as the region `global`, and with each station as a region of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.canonical.variables import describe
from heatcast.data.reading.stations.records import NoMatchError
from heatcast.errors import UserError
from heatcast.heat.temperatures import require_kelvin
from heatcast.verify.table import COLUMNS, score_tables
from heatcast.verify.tally import Tally
from heatcast_serving.scoring.treatment import RAW, UNTREATED, Treatment
from heatcast_serving.stations.cases import StationCases, listed, warn_of_shifts
from heatcast_serving.stations.climate import ClimateRecord
from heatcast_serving.stations.forecast import ForecastFiles, open_forecast_files
from heatcast_serving.stations.observed import observed_for
from heatcast_serving.stations.stored_outlooks import is_stored_outlooks, kept_outlooks
from heatcast_serving.stations.sums import PERSISTENCE, StationSums
from heatcast_serving.store.outside import Comparison

POOLED, WITH_CLIMATE = "global", "with_climate"
_LEAST_PERSISTENCE_SHARE = 0.9  # of the cases, for it to be shown beside the others


@dataclass
class StationScores:
    data_kind: str = ""
    starts: int = 0
    pooled: list[Tally] = field(default_factory=list)  # of all stations, for each variable
    scores: list[pd.DataFrame] = field(default_factory=list)
    paired: list[pd.DataFrame] = field(default_factory=list)

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        scores, paired = (
            pd.concat(
                [part for part in parts if len(part)] or [pd.DataFrame(columns=COLUMNS)], ignore_index=True
            )
            for parts in (self.scores, self.paired)
        )
        return scores, paired

    @property
    def tally(self) -> Tally:
        """For the curves. It holds the variables that share the first one's leads and starts."""
        first = self.pooled[0]
        alike = [
            t
            for t in self.pooled
            if t.lead_hours == first.lead_hours and np.array_equal(t.starts, first.starts)
        ]
        thresholds = {name: values for tally in alike for name, values in tally.thresholds.items()}
        return replace(
            first, thresholds=thresholds, sums={key: sums for t in alike for key, sums in t.sums.items()}
        )


def open_cases(request: Comparison, variable: str) -> StationCases:
    options = request.options()
    files: dict[str, ForecastFiles] = {}
    for name, uris in {
        **request.ensembles,
        **({"other": request.against} if request.against else {}),
    }.items():
        side = options["against" if name == "other" else "forecast"]
        files[name] = (
            kept_outlooks(uris[0]) if is_stored_outlooks(uris) else open_forecast_files(uris, variable, side)
        )
    observed = observed_for(files["forecast"], variable, request.truth, options["truth"])
    return StationCases.of(files, observed.shifted(request.shifts), variable, request.period)


def _climate_record(cases: StationCases, request: Comparison, variable: str) -> ClimateRecord:
    observed, stations = cases.observed, cases.stations
    if request.climatology:
        files = open_forecast_files(request.forecast, variable, request.options()["forecast"])
        observed = observed_for(files, variable, request.climatology, request.options()["climatology"])
        stations = observed.sites.positions_of(cases.sites.ids)
        shifts = np.zeros(len(observed.sites), int)
        shifts[stations[stations >= 0]] = cases.observed.shift_days[cases.stations][stations >= 0]
        observed = replace(observed, shift_days=shifts)
    west_and_east = np.array([-180, 0, 180])
    valid = np.unique([cases.first.valid_times(lead, west_and_east) for lead in cases.first.lead_hours])
    return ClimateRecord(observed, stations, cases.first.starts[0], valid)


def _without_sparse_persistence(tally: Tally) -> Tally:
    weights = {system: sums["weight"].sum() for (system, _), sums in tally.sums.items()}
    is_sparse = weights.get(PERSISTENCE, 0) < _LEAST_PERSISTENCE_SHARE * max(weights.values(), default=0)
    return replace(
        tally,
        sums={key: sums for key, sums in tally.sums.items() if not (is_sparse and key[0] == PERSISTENCE)},
    )


def _pooling(tallies: Iterator[Tally], pool: Tally) -> Iterator[Tally]:
    """Passes the tallies on, and adds their stations to the pool."""
    for tally in tallies:
        for key, sums in tally.sums.items():
            totals = pool.sums.setdefault(key, {})
            totals |= {
                name: totals.get(name, 0) + values.sum(axis=2, keepdims=True) for name, values in sums.items()
            }
        yield tally


def _only(tally: Tally, stations: Array, systems: Sequence[str] | None) -> Tally:
    sums = {
        key: {name: values[:, :, stations] for name, values in sums.items()}
        for key, sums in tally.sums.items()
        if systems is None or key[0] in systems
    }
    return replace(tally, regions=np.array(tally.regions, object)[stations].tolist(), sums=sums)


def add_scores(result: StationScores, sums: StationSums, record: ClimateRecord) -> dict[str, int]:
    """Adds one variable. Returns the stations whose dates seem to be off, with the shift that suits each."""
    cases, has_climate, shifts = sums.cases, record.has_climate(), dict[str, int]()
    everywhere = np.arange(len(cases.sites))
    rounds = [(POOLED, everywhere, record if has_climate.all() else None)]
    if not has_climate.all():
        progress.say(
            f"No climatology at {listed(cases.sites.ids[~has_climate])}: the record does not hold these seasons "
            "outside the forecasts' period. --climatology can give one."
        )
        rounds += [(WITH_CLIMATE, everywhere[has_climate], record)] if has_climate.any() else []
    # At thousands of stations the baselines are given only pooled. Each station keeps its skill against them.
    systems = None if sums.has_few_curves else ("forecast", RAW, "other")
    pools, by_station = [], []
    for region, stations, climate in rounds:
        pool = sums.empty_tally([region], with_climate=climate is not None)
        is_shown = dict(zip(cases.sites.ids, has_climate == (climate is not None), strict=True))
        for tally in _pooling(sums.tallies(stations, climate, shifts), pool):
            shown = _only(tally, np.flatnonzero([is_shown[station] for station in tally.regions]), systems)
            if shown.regions and shown.sums:
                by_station.append(
                    score_tables(_without_sparse_persistence(shown), "forecast", regions_apart=True)
                )
        pools += [_without_sparse_persistence(pool)] if pool.sums else []
    if not pools:
        raise NoMatchError("Nothing could be scored: the forecast or the truth is NaN at every common time.")
    for scores, paired in (*(score_tables(pool, "forecast") for pool in pools), *by_station):
        result.scores.append(scores)
        result.paired.append(paired)
    result.pooled.append(pools[0])
    result.data_kind, result.starts = cases.observed.data_kind, max(result.starts, len(cases.first.starts))
    return shifts


def sums_of(cases: StationCases, request: Comparison, variable: str, treatment: Treatment) -> StationSums:
    first = cases.first
    is_scored = treatment.scorable([variable], first.starts, first.lead_hours, cases.has_truth())
    for correction in treatment.corrections.values():
        if (fitted := correction.fit_of(variable).measure) != first.measure:
            raise UserError(f"{correction.version} was fitted on {fitted}, and these are {first.measure}.")
        if len(lacking := cases.sites.ids[correction.places_of_stations(cases.sites) < 0]):
            progress.say(
                f"{correction.version} was not fitted at {listed(lacking)}, where the members stay raw."
            )
    return StationSums(cases, variable, list(request.ensembles), treatment, is_scored, request.thresholds)


def score_cases(
    by_variable: Iterator[tuple[str, StationCases]],
    request: Comparison,
    treatment: Treatment = UNTREATED,
) -> StationScores:
    result = StationScores()
    for variable, cases in by_variable:
        shifts = add_scores(
            result, sums_of(cases, request, variable, treatment), _climate_record(cases, request, variable)
        )
        warn_of_shifts(shifts, cases.sites)
    return result


def score_at_stations(request: Comparison, treatment: Treatment = UNTREATED) -> StationScores:
    if request.reforecasts:
        raise UserError(
            "At stations, `heatcast calibrate` removes a forecast's drift, in place of --reforecasts."
        )
    if request.regions:
        raise UserError(
            "At stations each one is a region of its own. Leave out --region, and give only its stations."
        )
    if all(describe(name).units == "K" for name in request.variables):
        require_kelvin("--threshold", *request.thresholds)
    return score_cases(((name, open_cases(request, name)) for name in request.variables), request, treatment)
