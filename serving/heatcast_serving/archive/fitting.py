"""Fits a correction. A sample of the places chooses each lead's design, and then every place gets its own terms."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.times import hour_of_day, hours, month_of, spread_evenly
from heatcast_serving.archive.pairs import Block, GridPairs, Pairs, StationPairs, open_pairs
from heatcast_serving.archive.trials import FOLDS, Trial, better_weights, cases_of, tried
from heatcast_serving.calibration.emos import Emos
from heatcast_serving.calibration.from_archive import SPEC_FILE, CorrectionSpec, VariableFit, save_fit
from heatcast_serving.calibration.pooling import pooled
from heatcast_serving.store.outside import Comparison

FEWEST_STARTS = 2 * FOLDS
_SAMPLE_CASES = 30_000  # at each lead
_SAMPLE_BYTES = 1 << 29
_FEWEST_SAMPLE_PLACES = 8
_CASES_AT_ONCE = 500_000


def _sample(pairs: Pairs) -> list[Block]:
    """One block for each lead."""
    cases = min(_SAMPLE_CASES, _SAMPLE_BYTES // (4 * pairs.members * len(pairs.lead_hours)))
    places = spread_evenly(pairs.observed_places(), max(_FEWEST_SAMPLE_PLACES, cases // len(pairs.starts)))
    by_lead = defaultdict(list)
    for block in pairs.blocks(places):
        by_lead[block.lead].append(block)
    return [
        Block(
            lead,
            places,
            [
                np.concatenate(parts, axis=-1)
                for parts in zip(*(block.ensembles for block in blocks), strict=True)
            ],
            np.concatenate([block.truth for block in blocks], axis=-1),
        )
        for lead, blocks in sorted(by_lead.items())
    ]


def _weights(sample: Sequence[Block]) -> tuple[float, ...]:
    """One set for all leads, of which a few stand for the rest."""
    some = [sample[at] for at in spread_evenly(np.arange(len(sample)), 4)]
    ensembles = [
        np.concatenate(parts, axis=-1) for parts in zip(*(block.ensembles for block in some), strict=True)
    ]
    return better_weights(ensembles, np.concatenate([block.truth for block in some], axis=-1))


def _fit_places(
    pairs: Pairs, trials: dict[int, Trial], weights: Sequence[float], folder: str, variable: str
) -> None:
    """A lead is saved as soon as all its places are done, so that a grid's leads are never held together."""
    parts: defaultdict[int, list[Emos]] = defaultdict(list)
    for block in pairs.blocks():
        if (trial := trials.get(block.lead)) is None or trial.pool is None:
            continue
        lead_hours = trial.skill.lead_hours
        cases = cases_of(pairs.starts, lead_hours, pooled(block.ensembles, weights), block.truth)
        for places in np.array_split(
            np.arange(len(block.places)), min(len(block.places), 1 + cases.truth.size // _CASES_AT_ONCE)
        ):
            parts[block.lead].append(trial.pool.fit(cases.of_places(places)))
        if block.places[-1] == pairs.place_count - 1:
            fits = parts.pop(block.lead)
            whole = Emos(
                *(np.concatenate([getattr(fit, field.name) for fit in fits]) for field in fields(Emos))
            )
            save_fit(folder, variable, lead_hours, whole, trial.shape)


def _places(pairs: StationPairs | GridPairs) -> dict[str, object]:
    if isinstance(pairs, GridPairs):
        return {"grid": pairs.grid}
    by_id = pairs.cases.sites.by_id().items()
    return {
        "stations": {
            name: (*(None if np.isnan(part) else part for part in site[:3]), site.name)
            for name, site in by_id
        }
    }


def fit_correction(request: Comparison, folder: str) -> CorrectionSpec:
    variables: dict[str, VariableFit] = {}
    starts: list[Array] = []
    valid_times: list[Array] = []
    weights: tuple[float, ...] = ()
    places: dict[str, object] = {}
    for variable in request.variables:
        pairs = open_pairs(request, variable)
        if len(pairs.starts) < FEWEST_STARTS:
            raise UserError(
                f"The archive has {len(pairs.starts)} starts with a truth, and a correction needs {FEWEST_STARTS}. "
                "Add forecasts, or wait for their truth."
            )
        if places and _places(pairs) != places:
            raise UserError(f"{variable} has other places than {request.variables[0]}. Fit them apart.")
        places, sample = _places(pairs), _sample(pairs)
        if request.pooled_with and sample and not variables:
            weights = _weights(sample)
        trials = {}
        with progress.bar(f"fit {variable}", len(sample)) as advance:
            for block in sample:
                if trial := tried(
                    pairs.starts, int(pairs.lead_hours[block.lead]), block.ensembles, weights, block.truth
                ):
                    trials[block.lead] = trial
                advance(block.lead + 1)
        if not trials:
            raise UserError("Nothing could be fitted: the forecast or the truth is NaN at every common time.")
        _fit_places(pairs, trials, weights, folder, variable)
        leads = tuple(trial.skill for trial in trials.values())
        variables[variable] = VariableFit(
            measure=pairs.measure, hours_to_stored_lead=pairs.hours_to_stored_lead, leads=leads
        )
        starts.append(pairs.starts)
        valid_times.append((pairs.starts[:, None] + hours(pairs.lead_hours))[pairs.has_truth])
    every_start, every_valid = np.unique(np.concatenate(starts)), np.unique(np.concatenate(valid_times))
    spec = CorrectionSpec.model_validate(
        {
            "request": request,
            "data_kind": pairs.data_kind,
            "starts": every_start[[0, -1]].astype("datetime64[s]").tolist(),
            "valid_times": every_valid[[0, -1]].astype("datetime64[s]").tolist(),
            "start_hours": np.unique(hour_of_day(every_start)).tolist(),
            "months": np.unique(month_of(every_start)).tolist(),
            "weights": weights,
            "variables": variables,
            **places,
        }
    )
    storage.write_json(f"{folder}/{SPEC_FILE}", spec.model_dump(mode="json"))
    return spec


def digest_of(folder: str) -> str:
    """Of a correction's files. The same archive and truth give the same one."""
    digest = hashlib.sha256()
    for name in sorted(storage.names_in(folder)):
        digest.update(name.encode() + storage.read_bytes(f"{folder}/{name}"))
    return digest.hexdigest()[:16]
