"""The bulletin's maps, as parts of an SVG drawing: the districts as shapes, or else the cells as a picture."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from PIL import Image, ImageColor

from heatcast.arrays import Array
from heatcast.sphere.area import box_around
from heatcast.sphere.countries import borders
from heatcast.sphere.land import coastlines
from heatcast.sphere.regions import Box
from heatcast_serving.products.stored.reading import Products

UNKNOWN_COLOUR = "#a6a6a6"
_NO_WARNING_COLOUR = "#eef3ea"
_WARNING_COLOURS = (
    "#fed976",
    "#feb24c",
    "#fd8d3c",
    "#f03b20",
    "#bd0026",
)  # ColorBrewer's, as on the web page
_WIDTH = 1000  # in the drawing's units, of which whole numbers are fine enough
_PIXELS_ACROSS = 500


def level_colours(count: int) -> list[str]:
    """For so many levels, from 0 on."""
    steps = np.linspace(0, len(_WARNING_COLOURS) - 1, count - 1).round().astype(int)
    return [_NO_WARNING_COLOUR, *(_WARNING_COLOURS[step] for step in steps)]


@dataclass(frozen=True)
class MapFrame:
    box: Box
    width: int = _WIDTH

    @classmethod
    def of(cls, products: Products) -> "MapFrame":
        """Around the districts that the forecast reaches, or the area, or else the whole grid."""
        latitude, longitude = products.grid.latitude_edges(), products.grid.longitude_edges()
        west, east = (-180, 180) if products.grid.is_global else longitude[[0, -1]]
        whole = Box(south=latitude[0], north=latitude[-1], west=west, east=east)
        districts = np.array(
            [site.land for site in products.territory.sites("district").values()], dtype=object
        )
        parts = shapely.get_parts(districts if len(districts) else [products.territory.area])
        parts = parts[shapely.intersects(parts, whole.shape)]
        if not len(parts):
            return cls(whole)
        shape = shapely.GeometryCollection(list(parts))
        return cls(box_around(shape, box_around(shape, 0).width / 50))

    @property
    def _west(self) -> float:
        return -180.0 if self.box.width == 360 else (self.box.west + 180) % 360 - 180

    @property
    def height(self) -> int:
        """A degree of longitude is as long as in the middle of the map."""
        shortening = max(np.cos(np.radians((self.box.south + self.box.north) / 2)), 0.3)
        return max(1, round(self.width * (self.box.north - self.box.south) / (self.box.width * shortening)))

    def path(self, shapes: Sequence[shapely.Geometry]) -> str:
        """Of polygons or of lines, within the frame."""
        west, box, pieces = self._west, self.box, []
        scale = np.array([self.width / box.width, -self.height / (box.north - box.south)])
        simple = shapely.simplify(shapes, box.width / self.width)
        for turn in (0, -360, 360):
            parts = shapely.get_parts(
                shapely.clip_by_rect(simple, west + turn, box.south, west + turn + box.width, box.north)
            )
            for line in (*shapely.get_rings(parts), *parts[shapely.get_dimensions(parts) == 1]):
                points = (
                    ((shapely.get_coordinates(line) - [west + turn, box.north]) * scale).round().astype(int)
                )
                pieces.append("M" + " ".join(map(str, points.ravel())) + "Z" * line.is_closed)
        return "".join(pieces)

    def coasts_and_borders(self) -> str:
        lines = [*coastlines(), *map(np.array, borders())]
        return self.path([shapely.LineString(line) for line in lines if len(line) > 1])

    def picture(self, products: Products, levels: Array) -> str:
        """A PNG in base64 of one day's (row, column). It is white outside the grid and the area."""
        down = max(1, _PIXELS_ACROSS * self.height // self.width)
        latitude = self.box.north - (np.arange(down) + 0.5) / down * (self.box.north - self.box.south)
        longitude = self._west + (np.arange(_PIXELS_ACROSS) + 0.5) / _PIXELS_ACROSS * self.box.width
        rows, columns, is_on_grid = products.cells(latitude[:, None], longitude)
        colours = [*level_colours(len(products.metadata.level_names)), UNKNOWN_COLOUR, "#ffffff"]
        classes = np.nan_to_num(levels[rows, columns], nan=len(colours) - 2).astype(np.uint8)
        classes[~(is_on_grid & products.in_area()[rows, columns])] = len(colours) - 1
        image, content = Image.fromarray(classes), io.BytesIO()
        image.putpalette([part for colour in colours for part in ImageColor.getrgb(colour)])
        image.save(content, "PNG")
        return base64.b64encode(content.getvalue()).decode()
