"""A town's own members, which a correction to its station gave, in place of those of its cell."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.derived import derivation
from heatcast.data.climate.climatology import Climate
from heatcast.sphere.tiles import as_slice
from heatcast.tensors import load_arrays
from heatcast_serving.products.definitions.days import Zone, on_dates
from heatcast_serving.store.forecast_store import Chunk
from heatcast_serving.store.stored import StartMembers
from heatcast_serving.stored_forecast import StoredForecast

# The arrays of a start's file, beside each variable's (lead, member, town).
SITES = "sites"  # the towns' positions in the territory
OFFSETS = "offsets"  # (high or low, town): how much warmer than its cell each usually is
SKILL = "skill"  # (the value and its interval's ends, day)
SKILL_LAYERS = ("crps_skill", "crps_skill_ci_low", "crps_skill_ci_high")
_LEVELS = ("thresholds", "date_records", "year_record", "return_levels")  # of a climate, in kelvin


def towns_uri(folder: str, position: int) -> str:
    return f"{folder}/towns-{position}.safetensors"


_loaded = lru_cache(maxsize=1)(load_arrays)


@dataclass(frozen=True)
class Towns:
    """Those among a group's sites. A town's climate and its past days are its cell's, moved by its usual offset."""

    uri: str
    sites: Array  # of the group: their positions in the territory
    held: tuple[str, ...]  # the forecast's variables

    @classmethod
    def of(cls, forecast: StoredForecast, position: int, sites: Array) -> "Towns | None":
        folder = forecast.corrected_uri
        return cls(towns_uri(folder, position), sites, forecast.variables) if folder else None

    @cached_property
    def _matched(self) -> tuple[Array, Array]:
        """Their positions in the group, and in the file."""
        _, in_group, in_file = np.intersect1d(self.sites, _loaded(self.uri)[SITES], return_indices=True)
        return in_group, in_file

    def offset(self, variable: str) -> Array:
        """For each of the group's sites."""
        (in_group, in_file), arrays, offset = (
            self._matched,
            _loaded(self.uri),
            np.zeros(len(self.sites), np.float32),
        )
        if OFFSETS in arrays and not variable.startswith("d2m"):
            high, low = arrays[OFFSETS][:, in_file]
            is_low = variable.endswith(("_min", "tasmin"))
            offset[in_group] = low if is_low else (high + low) / 2 if variable.endswith("_mean") else high
        return offset

    def climate(self, variable: str, of_cells: Climate) -> Climate:
        offset, mean_terms = self.offset(variable), np.array(of_cells.mean_terms)
        mean_terms[:, 0] += offset
        levels = {name: getattr(of_cells, name) for name in _LEVELS if getattr(of_cells, name) is not None}
        moved = {
            name: fields + offset
            if isinstance(fields, np.ndarray)
            else fields.mapped(lambda values: values + offset)
            for name, fields in levels.items()
        }
        return replace(of_cells, mean_terms=mean_terms, **moved)

    def skill_layers(self, zones: list[Zone]) -> dict[str, Array]:
        """Each is (day, site) on the map's dates, and NaN at a site that is not corrected."""
        skill = _loaded(self.uri)[SKILL]
        layers = np.full((*skill.shape, 1, len(self.sites)), np.nan, np.float32)
        layers[..., self._matched[0]] = skill[..., None, None]
        return {name: on_dates(layer, zones)[:, 0] for name, layer in zip(SKILL_LAYERS, layers, strict=True)}

    def members(self, of_cells: StartMembers) -> StartMembers:
        return _TownMembers(self, of_cells) if OFFSETS in _loaded(self.uri) else of_cells


@dataclass(frozen=True)
class _TownMembers:
    towns: Towns
    of_cells: StartMembers

    @property
    def chunk(self) -> Chunk:
        return self.of_cells.chunk

    def read(self, variable: str, leads: range, members: range, rows: range) -> Array:
        values, arrays = self.of_cells.read(variable, leads, members, rows), _loaded(self.towns.uri)
        in_group, in_file = self.towns._matched
        if variable in arrays:
            values[:, :, 0, in_group] = arrays[variable][as_slice(leads), as_slice(members)][..., in_file]
        elif variable not in self.towns.held and (rule := derivation(variable, self.towns.held)):
            inputs = (self.read(name, leads, members, rows)[..., in_group] for name in rule.inputs)
            values[..., in_group] = rule.function(*inputs)
        return values
