"""Makes the layers of the districts and the places, and stores them with their shapes and people."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely

from heatcast.arrays import Array
from heatcast.parallel import Mapper
from heatcast.runtime.settings import Settings
from heatcast.sphere.area import area_shape, box_around
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.population import CREDIT, read_population, shipped_population
from heatcast.tensors import load_arrays, save_arrays
from heatcast_serving.products.counting.chances import climate_chances
from heatcast_serving.products.counting.judging import judged
from heatcast_serving.products.counting.reduction import Reduced, reduce_members
from heatcast_serving.products.counting.site_files import read_sites
from heatcast_serving.products.counting.sites import SiteGroup, SiteMembers, site_groups
from heatcast_serving.products.counting.territory import Territory
from heatcast_serving.products.counting.towns import Towns
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.days import on_dates
from heatcast_serving.products.definitions.layers import ProductSet
from heatcast_serving.products.stored.reading import AREA_SHARE
from heatcast_serving.products.stored.sizes import Division
from heatcast_serving.products.stored.territory import StoredTerritory
from heatcast_serving.store.stored import StartMembers
from heatcast_serving.stored_forecast import StoredForecast

UNKNOWN_SHARE = "unknown_share"  # of a district's land, for which the forecast has no value
_BOUND = "bound/"  # before the names of `Reduced.least_shares`, where they are kept among the layers


@dataclass(frozen=True)
class SiteMaker:
    """What the tasks share. Counting needs the members, so a summary does it early and saves the result."""

    forecast: StoredForecast
    product_set: ProductSet
    divided: Division

    @classmethod
    def of(cls, forecast: StoredForecast, product_set: ProductSet, divided: Division) -> "SiteMaker":
        config = product_set.config.model_copy(update={"event": None})  # which is for regions
        return cls(forecast, replace(product_set, config=config), divided)

    @property
    def positions(self) -> range:
        return range(len(self.forecast.starts))[-self.product_set.config.exported_starts :]

    def saved_uri(self, position: int) -> str:
        return f"{self.forecast.folder}/heat/{position}-sites.safetensors"

    def counted(
        self, territory: Territory, position: int, members: StartMembers, mapper: Mapper
    ) -> dict[str, Array]:
        """Each is (..., 1, site)."""
        groups = site_groups(territory, self.product_set, self.divided.members)
        tasks = [(position, members, group) for group in groups]
        parts = mapper(self._count, tasks, "districts and places", memory_bytes=self._memory_bytes)
        return _gathered(territory, groups, list(parts))

    def save_counts(self, territory: Territory, members: Mapping[int, StartMembers], mapper: Mapper) -> None:
        for position in (position for position in members if position in self.positions):
            save_arrays(
                self.saved_uri(position), self.counted(territory, position, members[position], mapper)
            )

    def layers(
        self, territory: Territory, position: int, members: StartMembers | None, mapper: Mapper
    ) -> dict[str, Array]:
        """Each is (day, site), on the map's dates. Without members, the counts are those that a summary saved."""
        counts = (
            self.counted(territory, position, members, mapper)
            if members
            else load_arrays(self.saved_uri(position))
        )
        groups = site_groups(territory, self.product_set, self.divided.members)
        tasks = [
            (position, {name: values[..., group.sites] for name, values in counts.items()}, group)
            for group in groups
        ]
        parts = mapper(self._judge, tasks, "their warnings", memory_bytes=self._memory_bytes)
        unknown = np.full((self.product_set.days, len(territory.longitude)), np.nan, dtype=np.float32)
        layers = dict.fromkeys(self._kept, unknown) | _gathered(territory, groups, list(parts))
        return layers | {UNKNOWN_SHARE: np.nan_to_num(layers.get(UNKNOWN_SHARE, unknown), nan=1)}

    @property
    def _memory_bytes(self) -> int:
        return min(self.divided.memory_bytes, int(Settings().task_memory_bytes))

    @property
    def _kept(self) -> list[str]:
        layers = self.product_set.layers
        return [
            name
            for name, layer in layers.items()
            if layer.by_day and layer.kind not in ("plume", "reference", "member")
        ]

    def _count(self, task: tuple[int, StartMembers, SiteGroup]) -> dict[str, Array]:
        position, on_grid, group = task
        local_climate, size = (
            group.local_climate(self.forecast, self.product_set, position),
            self.divided.members,
        )
        members, all_at_once = (
            SiteMembers(on_grid, group, self.divided),
            self.divided._replace(block=size, holds_highs=True),
        )
        towns = Towns.of(self.forecast, position, group.sites)
        reduced = reduce_members(
            local_climate,
            towns.members(members) if towns else members,
            all_at_once,
            np.zeros((0, *local_climate.shape)),
        )
        bounds = {_BOUND + name: shares for name, shares in reduced.least_shares.items()}
        return reduced.layers | bounds | {UNKNOWN_SHARE: (1 - members.known_share[None]).clip(0).round(4)}

    def _judge(self, task: tuple[int, dict[str, Array], SiteGroup]) -> dict[str, Array]:
        position, counts, group = task
        local_climate, fits = (
            group.local_climate(self.forecast, self.product_set, position),
            self.forecast.chances,
        )
        bounds = {
            name.removeprefix(_BOUND): values for name, values in counts.items() if name.startswith(_BOUND)
        }
        # A group that had no gap saved no bound.
        bounds = {name: values for name, values in bounds.items() if not np.isnan(values).all()}
        climate = climate_chances(local_climate) if fits else {}
        layers = judged(
            local_climate, Reduced(dict(counts), np.zeros(0), bounds), climate, fits, self.divided.members
        )
        # As for a region: the part that is not known could call for a warning.
        level, unknown_share = layers["warning_level"], counts[UNKNOWN_SHARE]
        level[(level == 0) & (unknown_share >= AREA_SHARE)] = np.nan
        on_map_dates = {name: on_dates(layers[name], local_climate.zones)[:, 0] for name in self._kept}
        if towns := Towns.of(self.forecast, position, group.sites):
            on_map_dates |= towns.skill_layers(local_climate.zones)
        return on_map_dates | {UNKNOWN_SHARE: np.broadcast_to(unknown_share, level[:, 0].shape)}


def _gathered(
    territory: Territory, groups: Sequence[SiteGroup], parts: Sequence[Mapping[str, Array]]
) -> dict[str, Array]:
    """With all sites along the last axis."""
    gathered: dict[str, Array] = {}
    for group, part in zip(groups, parts, strict=True):
        for name, values in part.items():
            if name not in gathered:
                gathered[name] = np.full((*values.shape[:-1], len(territory.longitude)), np.nan, np.float32)
            gathered[name][..., group.sites] = values
    return gathered


def store_territory(config: ProductsConfig, grid: LatLonGrid, in_area: Array | None, folder: str) -> None:
    """A district has the people that its table gives, or else those of the population grid."""
    area, sites = config.area and area_shape(config.area), read_sites(config).sites
    if source := config.population:
        districts = [site.land for site in sites if site.kind == "district"]
        box = (
            box_around(shapely.GeometryCollection([*shapely.get_parts([area, *districts])]), 1)
            if area
            else None
        )
        population = read_population(source.file, box, is_density=source.holds == "density")
    else:
        population = shipped_population()
    uncounted = [at for at, site in enumerate(sites) if site.kind == "district" and site.people is None]
    for at, people in zip(uncounted, population.within([sites[at].land for at in uncounted]), strict=True):
        sites[at] = sites[at]._replace(people=None if np.isnan(people) else float(people.round()))
    fields = {"people": population.by_cell(grid, area)} | ({} if in_area is None else {"in_area": in_area})
    StoredTerritory(folder).write(area, sites, fields, "" if source else CREDIT)
