"""What lies beside products.zarr: the area, the districts and the places, their layers, and the people."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import shapely

from heatcast.arrays import Array
from heatcast.runtime import storage
from heatcast.tensors import load_arrays, save_arrays

SiteKind: TypeAlias = Literal["district", "place"]


class Site(NamedTuple):
    """A district or a place."""

    kind: SiteKind
    id: str
    name: str
    shape: shapely.Geometry  # as the user gave it. A place's is a point
    land: shapely.Geometry  # its part that is not open sea
    people: float | None = None


def _hex(shape: shapely.Geometry | None) -> str | None:
    return None if shape is None else str(shapely.to_wkb(shape, hex=True))


@dataclass(frozen=True)
class StoredTerritory:
    folder: str | None  # of the products' stage

    def write(
        self, area: shapely.Geometry | None, sites: Sequence[Site], fields: Mapping[str, Array], credit: str
    ) -> None:
        records = [
            site._asdict()
            | {"shape": _hex(site.shape), "land": None if site.land is site.shape else _hex(site.land)}
            for site in sites
        ]
        storage.write_json(
            f"{self.folder}/territory.json", {"area": _hex(area), "sites": records, "credit": credit}
        )
        save_arrays(f"{self.folder}/territory.safetensors", fields)

    @cached_property
    def _stored(self) -> tuple[shapely.Geometry | None, list[Site], str]:
        if self.folder is None:
            return None, [], ""
        stored, sites = storage.read_json(f"{self.folder}/territory.json"), []
        for record in stored["sites"]:
            shape = shapely.from_wkb(record["shape"])
            sites.append(Site(**record | {"shape": shape, "land": shapely.from_wkb(record["land"]) or shape}))
        return shapely.from_wkb(stored["area"]), sites, stored["credit"]

    @property
    def area(self) -> shapely.Geometry | None:
        """Its land."""
        return self._stored[0]

    @property
    def population_credit(self) -> str:
        return self._stored[2]

    def sites(self, kind: SiteKind) -> dict[int, Site]:
        """By their positions in the layers."""
        return {at: site for at, site in enumerate(self._stored[1]) if site.kind == kind}

    @cached_property
    def fields(self) -> dict[str, Array]:
        """Each is (row, column): `people`, and `in_area` if there is an area."""
        return {} if self.folder is None else load_arrays(f"{self.folder}/territory.safetensors")

    def layers_uri(self, position: int) -> str:
        return f"{self.folder}/sites/{position}.safetensors"

    def has_layers(self, position: int) -> bool:
        """Only the starts that are exported have any."""
        return self.folder is not None and storage.exists(self.layers_uri(position))

    def layers(self, position: int) -> dict[str, Array]:
        """Each is (day, site)."""
        return load_arrays(self.layers_uri(position))
