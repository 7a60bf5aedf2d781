"""Which alerts a forecast gives: one for each date and each district or contiguous area, and what they replace."""

import datetime as dt
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import shapely

from heatcast.arrays import Array
from heatcast.config import Config
from heatcast.sphere.area import polygons_of
from heatcast.sphere.countries import countries_touching
from heatcast.sphere.coverage import shape_cells
from heatcast.sphere.places import country_names
from heatcast_serving.products.definitions.days import hours_east_of
from heatcast_serving.products.delivery.outlines import outline_in_area
from heatcast_serving.products.stored.reading import Products

_OUTLINE_DEGREES = 0.01  # how far an alert's outline may stray from the district's
_MARGIN_DEGREES = 1e-3  # so that areas which only touch do not count as overlapping


class Alert(Config):
    """All times are in UTC."""

    name: str  # of its file
    identifier: str
    sender: str
    sent: dt.datetime
    is_replay: bool
    start: dt.datetime  # of the forecast
    day: int  # counted from 1
    date: str
    onset: dt.datetime
    expires: dt.datetime
    level: int  # 0 if it cancels
    district: str | None  # its id
    area_name: str
    outline: str  # as hexadecimal WKB
    references: tuple[
        tuple[str, str, dt.datetime], ...
    ] = ()  # the sender, identifier and time of each that it replaces
    headline: str | None = None  # once it is written, since it may outlast its products

    @property
    def shape(self) -> shapely.Geometry:
        return shapely.from_wkb(self.outline)

    @property
    def kind(self) -> Literal["Alert", "Update", "Cancel"]:
        return "Cancel" if not self.level else "Update" if self.references else "Alert"

    @property
    def reference(self) -> tuple[str, str, dt.datetime]:
        return self.sender, self.identifier, self.sent


class _Warned(NamedTuple):
    level: int
    district: str | None
    area_name: str
    shape: shapely.Geometry


class AlertRun:
    """The alerts of one start. `key` makes their identifiers unique."""

    def __init__(
        self, products: Products, position: int, key: str, now: dt.datetime, after: dt.datetime | None = None
    ) -> None:
        """They are sent later than `after`."""
        self._products, self._position, self._key = products, position, key
        self._start: dt.datetime = products.starts[position].astype("datetime64[s]").item()
        self._dates, self._numbers = products.day_names(position), Counter[str]()
        self._districts = (
            products.territory.sites("district") if products.territory.has_layers(position) else {}
        )
        whole_map = products.territory.area or shapely.box(-180, -90, 180, 90)
        # Every alert of a past forecast would have expired before it was sent.
        self._is_replay = self._period(products.days, whole_map)[0] + dt.timedelta(1) <= now
        self.sent = (self._start if self._is_replay else now).replace(microsecond=0)
        if after and self.sent <= after:
            self.sent = after + dt.timedelta(seconds=1)

    def _period(self, day: int, shape: shapely.Geometry) -> tuple[dt.datetime, dt.datetime]:
        """From when the day first begins at any of its places, to when it last ends."""
        if self._products.day_kind == "lead":
            return self._start + dt.timedelta(day - 1), self._start + dt.timedelta(day)
        midnight, (west, _, east, _) = dt.datetime.fromisoformat(self._dates[day - 1]), shape.bounds
        latest, earliest = hours_east_of(np.array([west, min(east, 179.999)])).tolist()
        return midnight - dt.timedelta(hours=np.ceil(earliest)), midnight + dt.timedelta(
            hours=24 - np.floor(latest)
        )

    @cached_property
    def _district_levels(self) -> dict[str, Array]:
        if not self._districts:
            return {}
        levels = self._products.territory.layers(self._position)["warning_level"]
        return {site.id: levels[:, at] for at, site in self._districts.items()}

    @cached_property
    def _region_cells(self) -> dict[str, Array]:
        return {
            name: np.flatnonzero(self._products.region_share(name))
            for name in self._products.metadata.regions
        }

    def _named(self, shape: shapely.Geometry) -> str:
        grid, names = self._products.grid, country_names()
        regions = []
        if self._region_cells:
            ((cells, _),) = shape_cells([shape], grid)
            regions = [
                name for name, of_region in self._region_cells.items() if np.isin(cells, of_region).any()
            ]
        inner = shape.buffer(-0.05) or shape  # a neighbour that it only borders on is not warned
        places = dict.fromkeys([*regions, *sorted(names[code] for code in countries_touching([inner]))])
        return f"Parts of {', '.join(places)}" if places else "At sea"

    def _warned(self, day: int) -> Iterator[_Warned]:
        for site in self._districts.values():
            if (level := self._district_levels[site.id][day - 1]) > 0:
                tolerance = min(_OUTLINE_DEGREES, site.land.area**0.5 / 20)
                yield _Warned(int(level), site.id, site.name, polygons_of(site.land.simplify(tolerance)))
        if self._districts:
            return
        levels = self._products.read("warning_level", self._position, day - 1)
        for level in np.unique(levels[levels > 0]).astype(int).tolist():
            for shape in sorted(
                outline_in_area(levels == level, self._products), key=lambda part: -part.area
            ):
                yield _Warned(level, None, self._named(shape), shape)

    def _alert(self, day: int, warned: _Warned, replaced: Sequence[Alert]) -> Alert:
        name = f"{self._start:%Y%m%d%H}-day{day}-level{warned.level}"
        self._numbers[name] += 1
        name += f"-{self._numbers[name]}" if self._numbers[name] > 1 else ""
        onset, expires = self._period(day, warned.shape)
        return Alert(
            name=name,
            identifier=f"heatcast-{self._key[:12]}-{name}",
            sender=self._products.metadata.alerts.sender,
            sent=self.sent,
            is_replay=self._is_replay,
            start=self._start,
            day=day,
            date=self._dates[day - 1],
            onset=onset,
            expires=expires,
            level=warned.level,
            district=warned.district,
            area_name=warned.area_name,
            outline=shapely.to_wkb(warned.shape, hex=True),
            references=[alert.reference for alert in replaced],
        )

    def _is_known_at(self, day: int, alert: Alert) -> bool:
        if alert.district and alert.district in self._district_levels:
            return bool(np.isfinite(self._district_levels[alert.district][day - 1]))
        ((cells, shares),) = shape_cells([alert.shape], self._products.grid)
        is_unknown = (
            np.isnan(self._products.read("warning_level", self._position, day - 1)) & self._products.in_area()
        )
        return not is_unknown.ravel()[cells[shares > 0.01]].any()

    def alerts(self, earlier: Sequence[Alert] = ()) -> list[Alert]:
        """With those of the earlier ones that still stand, because this forecast does not know their level."""
        standing = defaultdict(list)
        for alert in (alert for alert in earlier if alert.level and alert.expires > self.sent):
            standing[alert.date].append(alert)
        alerts = []
        for day, date in enumerate(self._dates, 1):
            before, replaced = standing.pop(date, []), set[int]()
            by_district = {alert.district: [at] for at, alert in enumerate(before)}
            tree = shapely.STRtree(
                [None if alert.district else alert.shape.buffer(-_MARGIN_DEGREES) for alert in before]
            )
            for warned in self._warned(day):
                same_place = (
                    by_district.get(warned.district, [])
                    if warned.district
                    else sorted(tree.query(warned.shape, "intersects").tolist())
                )
                replaced.update(same_place)
                alerts.append(self._alert(day, warned, [before[at] for at in same_place]))
            for alert in (alert for at, alert in enumerate(before) if at not in replaced):
                lifted = _Warned(0, alert.district, alert.area_name, alert.shape)
                alerts.append(
                    self._alert(day, lifted, [alert]) if self._is_known_at(day, alert) else _carried(alert)
                )
        alerts += [_carried(alert) for of_date in standing.values() for alert in of_date]
        return [alert for alert in alerts if alert.expires > self.sent]


def _carried(alert: Alert) -> Alert:
    """Under a name that no alert of a later run can have."""
    return alert.model_copy(update={"name": alert.identifier.removeprefix("heatcast-")})
