"""A correction that was fitted on an archive of forecasts: what is stored of it, and how it is applied.

Its folder has correction.json, and a file of arrays for each variable and lead that gains.
"""

import math
from dataclasses import dataclass, fields
from datetime import datetime
from functools import cached_property

import numpy as np

from heatcast.arrays import Array
from heatcast.config import Config, check_format
from heatcast.data.reading.stations.sites import Site, Sites
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.tensors import ArrayFile, save_arrays
from heatcast.times import hours, label, year_fraction
from heatcast_serving.calibration.emos import Design, Emos, coupled, moments
from heatcast_serving.store.outside import Comparison

CORRECTION_FORMAT = 1
SPEC_FILE = "correction.json"
_SAME_PLACE_DEGREES = 0.1

Estimate = tuple[float | None, float | None, float | None]  # a value and its 95% interval


class LeadSkill(Config):
    """On starts that were held out in turn."""

    lead_hours: int
    design: Design | None  # None if nothing gains, and the members stay as they are
    cases: int
    raw_crps: float
    crps: float
    gain: Estimate  # 1 - crps / raw_crps
    skill: Estimate  # 1 - crps / that of the archive's own climate


class VariableFit(Config):
    # What the values are: instants, a day's high or low, or something else that has one value a day.
    measure: str
    # For one value a day, the lead at which an outlook stores it lies so much later than the archive's.
    hours_to_stored_lead: int = 0
    leads: tuple[LeadSkill, ...]


class CorrectionSpec(Config):
    format: int = CORRECTION_FORMAT
    request: Comparison  # the archive and the truth
    data_kind: str
    starts: tuple[datetime, datetime]  # the first and the last
    valid_times: tuple[datetime, datetime]
    start_hours: tuple[int, ...]
    months: tuple[int, ...]
    weights: tuple[float, ...] = ()  # of several ensembles, if any are better than equal ones
    variables: dict[str, VariableFit]
    grid: LatLonGrid | None = None
    # Or the latitude, longitude, elevation and name of each station.
    stations: dict[str, tuple[float | None, float | None, float | None, str]] = {}  # noqa: RUF012

    @property
    def period(self) -> str:
        return f"{self.starts[0]:%Y-%m-%d} to {self.starts[1]:%Y-%m-%d}"

    @property
    def gains(self) -> bool:
        return bool(self.weights) or any(lead.design for fit in self.variables.values() for lead in fit.leads)


def save_fit(folder: str, variable: str, lead_hours: int, fit: Emos, shape: Array) -> None:
    arrays = {**vars(fit), "shape": shape}
    save_arrays(
        _fit_uri(folder, variable, lead_hours),
        {name: part.astype(np.float32) for name, part in arrays.items()},
    )


def _fit_uri(folder: str, variable: str, lead_hours: int) -> str:
    return f"{folder}/{variable}-{lead_hours}h.safetensors"


def _nearest(centres: Array, edges: Array, wanted: Array) -> Array:
    at = np.searchsorted(edges, wanted, side="right") - 1
    return np.where(at < len(centres), at, -1)


@dataclass(frozen=True)
class ArchiveCorrection:
    uri: str
    version: str = ""  # in the registry

    @cached_property
    def spec(self) -> CorrectionSpec:
        stored = storage.read_json(f"{self.uri}/{SPEC_FILE}")
        check_format(self.version or self.uri, stored["format"], CORRECTION_FORMAT)
        return CorrectionSpec.model_validate(stored)

    @cached_property
    def sites(self) -> Sites:
        return Sites.of(
            {
                station: Site(*np.array(place, dtype=float).tolist(), name)  # type: ignore[call-arg]
                for station, (*place, name) in self.spec.stations.items()
            }
        )

    def fit_of(self, variable: str) -> VariableFit:
        if variable not in self.spec.variables:
            raise UserError(
                f"{self.version} corrects {', '.join(self.spec.variables)}, and not {variable}. "
                f"Fit one with --variable {variable}."
            )
        return self.spec.variables[variable]

    def weights_of(self, ensembles: int) -> tuple[float, ...]:
        """It refuses another number of ensembles than the archive had."""
        if ensembles != len(self.spec.request.ensembles) and len(self.spec.request.ensembles) > 1:
            raise UserError(
                f"{self.version} was fitted on {len(self.spec.request.ensembles)} ensembles together. "
                "Give the same ones, in the same order."
            )
        return self.spec.weights

    def places_of_stations(self, sites: Sites) -> Array:
        """Each station's position among the correction's, or -1. An id must also lie where it did."""
        if self.spec.grid:
            raise UserError(
                f"{self.version} was fitted on a grid, and this truth is stations. Fit one on them."
            )
        places = self.sites.positions_of(sites.ids)
        apart = np.hypot(
            self.sites.latitude[places] - sites.latitude, self.sites.longitude[places] - sites.longitude
        )
        return np.where(apart > _SAME_PLACE_DEGREES, -1, places)

    def places_of_cells(self, grid: LatLonGrid, rows: range) -> Array:
        """For the flattened rows of any grid: the correction's cell that holds each centre, or -1."""
        if (fitted := self.spec.grid) is None:
            raise UserError(
                f"{self.version} was fitted at stations, and this truth is a grid. Fit one on it."
            )
        edges = fitted.longitude_edges()
        latitude = np.clip(np.array(grid.latitude)[rows], -90, 90 - 1e-9)
        row = _nearest(np.array(fitted.latitude), fitted.latitude_edges(), latitude)[:, None]
        column = _nearest(
            np.array(fitted.longitude), edges, (np.array(grid.longitude) - edges[0]) % 360 + edges[0]
        )
        return np.where((row >= 0) & (column >= 0), row * fitted.shape[1] + column, -1).ravel()

    def _fit(self, variable: str, lead_hours: int, places: Array) -> tuple[Emos, Array] | None:
        """At these places, with the shape of its errors. Only their part of the file is read."""
        gains = any(lead.design and lead.lead_hours == lead_hours for lead in self.fit_of(variable).leads)
        if not (gains and (places >= 0).any()):
            return None
        file = ArrayFile.open(_fit_uri(self.uri, variable, lead_hours))
        first, last = int(places[places >= 0].min()), int(places.max())

        def part(name: str) -> Array:
            each = file.entries[name].shape[1:]
            run = file.read_runs(name, [first * math.prod(each)], (last + 1 - first) * math.prod(each))
            values = run.reshape(-1, *each)[np.maximum(places - first, 0)]
            values[places < 0] = np.nan
            return np.asarray(values)

        return Emos(*(part(field.name) for field in fields(Emos))), file.read("shape")

    def bias(self, variable: str, lead_hours: int, places: Array) -> Array:
        """How far the truth lay above the forecast on average. It is zero where nothing is corrected."""
        fit = self._fit(variable, lead_hours, places)
        return np.nan_to_num(fit[0].bias) if fit else np.zeros(len(places))

    def corrected(
        self, variable: str, lead_hours: int, starts: Array, members: Array, places: Array
    ) -> Array:
        """(start, member, place). Members at a place or a lead that has no fit stay as they are."""
        if (fit := self._fit(variable, lead_hours, places)) is None:
            return members
        emos, shape = fit
        season = year_fraction(starts + hours(lead_hours))
        return coupled(members, *emos.distribution(season, *moments(members)), shape)

    def saw(self, starts: Array, lead_hours: Array) -> tuple[Array, Array]:
        """(start, lead): whether a case lies in the period of the fit, and whether its truth does."""
        valid = starts[:, None] + hours(lead_hours)
        (first, last), (first_valid, last_valid) = np.array(
            [self.spec.starts, self.spec.valid_times], "M8[ns]"
        )
        saw_truth = (valid >= first_valid) & (valid <= last_valid)
        return saw_truth & ((starts >= first) & (starts <= last))[:, None], saw_truth

    def unseen(self, starts: Array, lead_hours: Array, is_held: Array) -> Array:
        """Which of the cases that are held can be scored. It refuses the period of the fit."""
        is_fitted, saw_truth = self.saw(starts, lead_hours)
        if (is_fitted & is_held).any():
            after = np.datetime64(self.spec.valid_times[1], "D") + 1
            raise UserError(
                f"{self.version} was fitted on the period {self.spec.period}, and scores there would flatter it. The "
                f"forecast has {(is_fitted & is_held).any(axis=1).sum()} such starts, from "
                f"{label(starts[(is_fitted & is_held).any(axis=1)][0])}. Score others, as with --period {after},2100."
            )
        return np.asarray(is_held & ~saw_truth)

    def doubts(self, variable: str, starts: Array, lead_hours: Array) -> list[str]:
        """A sentence for each way in which these forecasts differ from the archive's."""
        spec, notes = self.spec, []
        fitted = {lead.lead_hours for lead in self.fit_of(variable).leads}
        if lacking := sorted(set(lead_hours.tolist()) - fitted):
            if len(lacking) == len(lead_hours):
                raise UserError(
                    f"{self.version} was fitted at leads of {', '.join(map(str, sorted(fitted)))} hours, and the "
                    "forecast has none of them."
                )
            notes.append(
                f"{self.version} has no fit of {variable} at {len(lacking)} leads, from {lacking[0]} hours. "
                "They stay raw."
            )
        as_dates = starts.astype("datetime64[s]").tolist()
        if other_hours := {start.hour for start in as_dates} - set(spec.start_hours):
            notes.append(
                f"{self.version} saw no start at {min(other_hours):02} UTC, so it may not suit this one."
            )
        if {start.month for start in as_dates} - set(spec.months):
            notes.append(f"{self.version} did not see this season, so it may not suit it.")
        return notes
