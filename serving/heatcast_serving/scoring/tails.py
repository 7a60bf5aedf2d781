"""What many members buy: how often the truth lies above the hottest one, and whether rare chances hold."""

from functools import partial

import numpy as np
import xarray as xr
from scipy.special import ndtri
from scipy.stats import hypergeom

from heatcast.arrays import Array, has_values
from heatcast.parallel import Mapper
from heatcast.sphere.regions import cell_areas
from heatcast.times import hours, spread_evenly
from heatcast.verify.intervals import estimates
from heatcast_serving.scoring.memory import design_tiling
from heatcast_serving.scoring.systems import RunStores

RARE_CHANCES = np.array([1e-2, 1e-3])
_SMALL_SIZES = (32, 58)  # that of `quick`, and that of ECMWF's ensemble as Mahesh et al. (2024) match it
_MEANINGS = {
    "above_hottest": "share of the cases in which the truth lay above every member",
    "above_counted": "share in which it lay above the level that this share of the members passed",
    "above_normal": "share in which it lay above the level that a normal distribution of the members gave this chance",
}


def sizes_for(members: int) -> list[int]:
    return [*(size for size in _SMALL_SIZES if size < members), members]


def exceedances(members: Array, truth: Array, sizes: list[int]) -> dict[str, Array]:
    """From (member, case): `above_hottest` is (size, case), and the others (size, chance, case).

    The first is the mean over every way to draw so many members. The others draw them evenly, and so from
    every checkpoint. A chance that is too small for the members to count gets the hottest one's level.
    """
    drawn_sizes = np.minimum(sizes, len(members))[:, None]  # some members may have been dropped
    below, case_of = np.unique((members < truth).sum(axis=0), return_inverse=True)
    subsets = [spread_evenly(members, size) for size in sizes]
    counted = [np.quantile(subset, 1 - RARE_CHANCES, axis=0, method="weibull") for subset in subsets]
    normal = [
        subset.mean(axis=0) - ndtri(RARE_CHANCES)[:, None] * subset.std(axis=0, ddof=1) for subset in subsets
    ]
    return {
        "above_hottest": hypergeom.pmf(drawn_sizes, len(members), below, drawn_sizes)[:, case_of],
        "above_counted": truth > np.array(counted),
        "above_normal": truth > np.array(normal),
    }


def _tile_sums(stores: RunStores, variable: str, task: tuple[np.datetime64, range]) -> dict[str, Array]:
    """Sums over the known cells, weighted by area, each with the leads first."""
    (start, rows), request = task, stores.request
    areas, sizes = cell_areas(request.grid, rows), sizes_for(len(request.roster))
    leads = len(request.lead_hours)
    sums = {name: np.zeros((leads, len(sizes), len(RARE_CHANCES))) for name in _MEANINGS}
    sums |= {"above_hottest": np.zeros((leads, len(sizes))), "area": np.zeros(leads)}
    truths = stores.forecast.truth.within(rows).observed(variable, start + hours(request.lead_hours))
    ensembles = stores.forecast.stored([variable], rows).rollout(start, request.lead_hours)
    for lead, (truth, fields) in enumerate(zip(truths, ensembles, strict=True)):
        members = np.asarray(fields[variable])
        is_kept = has_values(members)
        is_known = np.isfinite(truth) & np.isfinite(members[is_kept.argmax()])
        if is_kept.sum() < 2 or not is_known.any():
            continue
        sums["area"][lead] = areas[is_known].sum()
        for name, cases in exceedances(members[:, is_known][is_kept], truth[is_known], sizes).items():
            sums[name][lead] = cases @ areas[is_known]
    return sums


@np.errstate(invalid="ignore")
def _shares(by_start: dict[str, Array], counts: Array) -> dict[str, Array]:
    """(resample, lead, ...)."""
    areas = counts @ by_start["area"]
    return {name: (np.tensordot(counts, by_start[name], axes=1).T / areas.T).T for name in _MEANINGS}


def tails(stores: RunStores, variable: str, mapper: Mapper) -> xr.Dataset:
    """Of the members as they are published. Each share comes with `_low` and `_high`, its 95% interval."""
    request = stores.request
    leads, starts = len(request.lead_hours), len(request.starts)
    tiling = design_tiling(request.grid.shape, stores.size(variable), leads, request.roster.checkpoints)
    tasks = [(start, rows) for start in request.starts for rows in tiling.tiles]
    work = partial(_tile_sums, stores, variable)
    by_task = list(mapper(work, tasks, f"tails of {variable}", memory_bytes=tiling.memory_bytes))
    by_start = {
        name: np.sum(np.split(np.stack([sums[name] for sums in by_task]), starts), axis=1)
        for name in by_task[0]
    }

    coords = {
        "lead_hours": request.lead_hours,
        "ensemble_size": sizes_for(len(request.roster)),
        "chance": RARE_CHANCES,
    }
    dataset = xr.Dataset(coords=coords)
    for name, (share, low, high) in estimates(partial(_shares, by_start), starts).items():
        dims = tuple(coords)[: share.ndim]
        dataset[name] = dims, share, {"long_name": _MEANINGS[name]}
        dataset[f"{name}_low"], dataset[f"{name}_high"] = (dims, low.clip(0, 1)), (dims, high.clip(0, 1))
    return dataset
