"""The equiangular gnomonic cubed sphere.

Faces 0 to 3 are centred on the equator at 0, 90, 180 and 270 E, with x eastward and y northward.
Face 4 is the south and face 5 the north. Seen from outside, x and y are right-handed on all six.
"""

from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.sphere import cube_maps

SOUTH, NORTH = 4, 5

# Per face: its centre, its x direction and its y direction.
FACE_AXES = np.array(
    [
        [(1, 0, 0), (0, 1, 0), (0, 0, 1)],
        [(0, 1, 0), (-1, 0, 0), (0, 0, 1)],
        [(-1, 0, 0), (0, -1, 0), (0, 0, 1)],
        [(0, -1, 0), (1, 0, 0), (0, 0, 1)],
        [(0, 0, -1), (0, 1, 0), (1, 0, 0)],
        [(0, 0, 1), (0, 1, 0), (-1, 0, 0)],
    ]
)


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Points on the unit sphere, with x, y and z last."""
    phi, lam = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


@dataclass(frozen=True)
class CubedSphere:
    face_size: int
    maps: str | None = None  # the checksum of a published model's own, which then say where its cells lie

    @property
    def shape(self) -> tuple[int, ...]:
        return 6, self.face_size, self.face_size

    @property
    def dims(self) -> tuple[str, ...]:
        return "face", "y", "x"

    def _edge_angles(self) -> Array:
        return np.linspace(-np.pi / 4, np.pi / 4, self.face_size + 1)

    def centres(self) -> tuple[Array, Array]:
        """Latitude and longitude of every cell, in degrees."""
        if self.maps:
            published = cube_maps.load(self.maps)
            return published.latitude, published.longitude
        edges = self._edge_angles()
        along = np.tan((edges[1:] + edges[:-1]) / 2)
        y, x = np.meshgrid(along, along, indexing="ij")
        points = np.einsum("ayx,fac->cfyx", np.stack([np.ones_like(x), x, y]), FACE_AXES)
        latitude = np.degrees(np.arctan2(points[2], np.hypot(points[0], points[1])))
        return latitude, np.degrees(np.arctan2(points[1], points[0])) % 360

    def areas(self) -> Array:
        """Exact cell areas on the unit sphere."""
        along = np.tan(self._edge_angles())
        y, x = np.meshgrid(along, along, indexing="ij")
        solid_angle_from_centre = np.arctan(x * y / np.sqrt(1 + x**2 + y**2))
        return np.tile(np.diff(np.diff(solid_angle_from_centre, axis=0), axis=1), (6, 1, 1))

    def locate(self, points: Array) -> Array:
        """The flat index of the cell that holds each point (x, y and z last)."""
        face = np.argmax(points @ FACE_AXES[:, 0].T, axis=-1)
        depth, x, y = np.einsum("...c,...ac->a...", points, FACE_AXES[face])
        size = self.face_size
        row, column = (
            np.clip(((np.arctan(side / depth) / (np.pi / 2) + 0.5) * size).astype(np.int64), 0, size - 1)
            for side in (y, x)
        )
        return np.asarray((face * size + row) * size + column)

    def crossings(self, longitude: Array) -> Array:
        """For meridians (n, 1), latitudes (n, k) that include every place where they cross a cell edge."""
        along = np.tan(self._edge_angles())
        sine, cosine = np.abs(np.sin(np.radians(longitude))), np.abs(np.cos(np.radians(longitude)))
        equatorial = np.arctan(along * np.maximum(sine, cosine))
        polar = np.hstack([np.arctan2(side, along[along > 1e-12]) for side in (sine, cosine)])
        return np.asarray(np.degrees(np.hstack([equatorial, polar, -polar])))

    def __str__(self) -> str:
        return f"C{self.face_size} cubed sphere" + (" with a published model's maps" if self.maps else "")


def halo_index(face_size: int, width: int) -> Array:
    """For each cell of the padded faces, the flat index of the cell that fills it.

    Top and bottom are filled first, then left and right from the padded neighbours, which gives the
    corners. The shape is (6, face_size + 2 width, face_size + 2 width).
    """
    if not 0 < width <= face_size:
        raise ValueError(f"A halo of {width} cells does not fit a face of {face_size}.")
    cells = np.arange(6 * face_size**2).reshape(6, face_size, face_size)
    # Quarter turns that lay a polar face flat against equatorial face f, and that face against the pole.
    tall = [
        np.vstack([np.rot90(cells[SOUTH], -f)[-width:], cells[f], np.rot90(cells[NORTH], f)[:width]])
        for f in range(4)
    ]
    padded = [np.hstack([tall[f - 1][:, -width:], tall[f], tall[(f + 1) % 4][:, :width]]) for f in range(4)]
    wide = [face[width:-width] for face in padded]
    opposite = np.rot90(cells[2], 2)
    south = np.vstack([opposite[-width:], cells[SOUTH], cells[0, :width]])
    north = np.vstack([cells[0, -width:], cells[NORTH], opposite[:width]])
    for polar, turn in ((south, 1), (north, -1)):
        left, right = np.rot90(wide[3], -turn), np.rot90(wide[1], turn)
        padded.append(np.hstack([left[:, -width:], polar, right[:, :width]]))
    return np.stack(padded)
