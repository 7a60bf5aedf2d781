"""What each part of the ensemble's design contributes: more checkpoints, and more members."""

from functools import partial

import numpy as np
import xarray as xr
from scipy.special import gammaln

from heatcast.arrays import Array
from heatcast.parallel import Mapper
from heatcast.sphere.regions import cell_areas
from heatcast.times import hours
from heatcast_serving.scoring.memory import design_tiling
from heatcast_serving.scoring.starts_mean import StartsMean
from heatcast_serving.scoring.systems import RunStores

_SUBSETS = 200


def design(stores: RunStores, variable: str, mapper: Mapper) -> xr.Dataset:
    request = stores.request
    leads = len(request.lead_hours)
    tiling = design_tiling(request.grid.shape, stores.size(variable), leads, request.roster.checkpoints)
    tasks = [(start, rows) for start in request.starts for rows in tiling.tiles]
    work = partial(_tile_sums, stores, variable)
    results = mapper(work, tasks, f"design of {variable}", memory_bytes=tiling.memory_bytes)

    over_starts = StartsMean(leads)
    whole: dict[str, Array] = {}
    for (_, rows), sums in zip(tasks, results, strict=True):
        whole = {part: whole.get(part, 0) + values for part, values in sums.items()}
        if rows == tiling.tiles[-1]:
            area = whole.pop("area")[0]
            over_starts.add({part: values / area for part, values in whole.items()})
            whole = {}
    means = over_starts.means()

    dataset = _spread_by_checkpoints(means["covariance"]).assign_coords(lead_hours=request.lead_hours)
    if "highest" in means:
        dataset["highest_anomaly"] = ("lead_hours", "ensemble_size"), means["highest"]
        dataset.coords["ensemble_size"] = _sizes(len(request.roster))
    return dataset


def _tile_sums(stores: RunStores, variable: str, task: tuple[np.datetime64, range]) -> dict[str, Array]:
    """Sums weighted by area, each with the leads first."""
    start, rows = task
    request = stores.request
    climate = stores.forecast.truth.within(rows).climate(variable)
    ensembles = stores.raw(variable, rows).rollout(start, request.lead_hours)
    controls = stores.controls(variable, rows).rollout(start, request.lead_hours)
    sums: dict[str, list[Array]] = {}
    for lead in request.lead_hours:
        control = next(controls)[variable].reshape(request.roster.checkpoints, -1)  # (checkpoint, cell)
        areas = cell_areas(request.grid, rows).ravel() * np.isfinite(control).any(axis=0)
        deviations = np.where(areas > 0, control - control.mean(axis=0, dtype=np.float64), 0)
        at_lead = {"area": areas.sum(), "covariance": (deviations * areas) @ deviations.T}
        if request.config.output == "members":
            members = np.asarray(next(ensembles)[variable])
            times = start + hours([lead])
            anomalies = (members - climate.mean(times)) / climate.std(times)
            anomalies.sort(axis=0)
            by_rank = np.where(areas > 0, anomalies.reshape(len(members), -1), 0) @ areas
            at_lead["highest"] = expected_highest(by_rank, _sizes(len(members)))
        for part, values in at_lead.items():
            sums.setdefault(part, []).append(values)
    return {part: np.stack(by_lead) for part, by_lead in sums.items()}


def _sizes(members: int) -> list[int]:
    """The powers of two up to the ensemble's size, and that size."""
    return sorted({*(2**power for power in range(members.bit_length())), members})


def expected_highest(members: Array, sizes: list[int]) -> Array:
    """(size, ...): the highest of so many members, averaged over every way to draw them without replacement."""
    count = len(members)
    rank, size = np.arange(1, count + 1), np.array(sizes)[:, None]
    # The member of rank r is the highest in C(r - 1, n - 1) of the C(N, n) draws.
    log_draws_won = gammaln(rank) - gammaln(np.maximum(rank - size, 0) + 1)
    log_draws = gammaln(count + 1) - gammaln(count - size + 1)
    chance = np.where(rank >= size, size * np.exp(log_draws_won - log_draws), 0)
    return np.tensordot(chance, np.sort(members, axis=0), axes=1)


def _spread_by_checkpoints(covariance: Array) -> xr.Dataset:
    """The spread of so many checkpoints, drawn with replacement, from (lead, checkpoint, checkpoint)."""
    count = covariance.shape[1]
    if count < 2:
        return xr.Dataset()
    rng, sizes = np.random.default_rng(0), np.arange(2, count + 1)
    spreads = []  # (size, lead, subset)
    for size in sizes:
        drawn = rng.multinomial(size, np.full(count, 1 / count), _SUBSETS)  # (subset, checkpoint)
        squares = np.einsum("bi,lii->lb", drawn, covariance)
        squared_sum = np.einsum("bi,lij,bj->lb", drawn, covariance, drawn)
        spreads.append(np.sqrt(np.maximum(squares - squared_sum / size, 0) / (size - 1)))
    low, high = np.quantile(spreads, [0.025, 0.975], axis=-1)
    parts = {"spread": np.mean(spreads, axis=-1), "spread_low": low, "spread_high": high}
    dims = "checkpoints", "lead_hours"
    return xr.Dataset({part: (dims, values) for part, values in parts.items()}, {"checkpoints": sizes})
