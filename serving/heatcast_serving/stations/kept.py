"""Forecasts at stations that this home keeps, one small file a start, after their members on the grid are gone."""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heatcast.arrays import Array
from heatcast.data.prepared.splits import Period
from heatcast.data.reading.stations.records import NoMatchError
from heatcast.data.reading.stations.sites import Sites
from heatcast.runtime import storage
from heatcast.times import hours
from heatcast_serving.stations.forecast import ForecastFiles, Held, StationForecast

_DESCRIPTION = "forecast.json"
_MISSING = np.iinfo(np.int16).min


def _packed(values: Array) -> dict[str, Array]:
    """As 16-bit integers, in steps of a hundredth or, where the values range more widely, as fine as fits."""
    known = values[np.isfinite(values)]
    middle, reach = ((known.max() + known.min()) / 2, np.ptp(known) / 2) if known.size else (0.0, 0.0)
    step = max(0.01, float(reach) / 32_000)
    codes = np.where(np.isfinite(values), np.rint((values - middle) / step), _MISSING).astype(np.int16)
    return {"codes": codes, "middle": np.float32(middle), "step": np.float32(step)}  # type: ignore[dict-item]


@dataclass(frozen=True)
class _Start:
    uri: str
    time: np.datetime64

    def load(self) -> "np.lib.npyio.NpzFile":
        return np.load(io.BytesIO(storage.read_bytes(self.uri)))  # type: ignore[no-any-return]


class KeptForecasts(ForecastFiles):
    """The forecasts of one system. Those whose stores still exist are taken to any stations that they lack.

    Args:
        stores: What opens each store that exists, by its start.
    """

    def __init__(self, folder: str, stores: Mapping[np.datetime64, Callable[[], ForecastFiles]]) -> None:
        self.folder, self._stores = folder, stores
        if stores:
            latest = stores[max(stores)]()
            leads = {name: held.tolist() for name, held in latest.leads.items()}
            statistics = {name: latest.statistic(name) for name in leads}
            described = {"data_kind": latest.data_kind, "leads": leads, "statistics": statistics}
            storage.write_json(f"{folder}/{_DESCRIPTION}", described | {"start": str(max(stores))})
        elif not storage.exists(f"{folder}/{_DESCRIPTION}"):
            raise NoMatchError("No forecast is stored.")
        described = storage.read_json(f"{folder}/{_DESCRIPTION}")
        self.data_kind, self._statistics = str(described["data_kind"]), dict(described["statistics"])
        self.leads = {name: np.array(held) for name, held in dict(described["leads"]).items()}
        self.starts = np.array([described["start"]], "datetime64[ns]")

    def statistic(self, name: str) -> str | None:
        return self._statistics[name]  # type: ignore[no-any-return]

    def covered(self, sites: Sites) -> Array:
        return np.flatnonzero(np.isfinite(sites.latitude + sites.longitude))

    def _keep(self, uri: str, files: ForecastFiles, sites: Sites, variable: str, measure: str) -> None:
        covered = files.covered(sites)
        if not len(covered):
            return
        forecast = files.at(sites[covered], variable, measure)
        content = io.BytesIO()
        np.savez_compressed(
            content,
            asked=sites.ids.astype(str),
            stations=forecast.sites.ids.astype(str),
            lead_hours=forecast.lead_hours,
            overhang_hours=np.array([forecast.overhang_hours], float),
            **_packed(forecast.read(np.arange(len(covered)))[0]),  # type: ignore[arg-type]
        )
        storage.write_bytes(uri, content.getvalue())

    def _kept(self, sites: Sites, variable: str, measure: str) -> Sequence[_Start]:
        folder = f"{self.folder}/{variable}-{measure.replace(' ', '-')}"
        for time, open_store in self._stores.items():
            start = _Start(f"{folder}/{time.astype('datetime64[h]')}.npz", time)
            if not (
                storage.exists(start.uri) and np.isin(sites.ids.astype(str), start.load()["asked"]).all()
            ):
                self._keep(start.uri, open_store(), sites, variable, measure)
        names = sorted(name for name in storage.names_in(folder) if name.endswith(".npz"))
        return [_Start(f"{folder}/{name}", np.datetime64(name.removesuffix(".npz"), "ns")) for name in names]

    def at(self, sites: Sites, variable: str, measure: str, period: Period | None = None) -> StationForecast:
        reach = hours(np.arange(0, self.leads[self.source_of(variable)][-1] + 1, 12))
        kept = [
            start
            for start in self._kept(sites, variable, measure)
            if not period or period.contains(start.time + reach).any()
        ]
        if not kept:
            raise NoMatchError("No stored forecast covers these stations in this period.")
        leads, members = np.zeros(0, int), 1
        for file in (start.load() for start in kept):
            leads, members = np.union1d(leads, file["lead_hours"]), max(members, file["codes"].shape[1])
        held = Held((len(kept), len(leads), members, len(sites)))
        for position, file in enumerate(start.load() for start in kept):
            codes, stations = file["codes"], sites.positions_of(file["stations"].astype(object))
            values = np.full(
                (len(leads), members, len(sites) + 1), np.nan, np.float32
            )  # the last is for all others
            at = np.ix_(np.searchsorted(leads, file["lead_hours"]), np.arange(codes.shape[1]), stations)
            values[at] = np.where(codes == _MISSING, np.nan, file["middle"] + file["step"] * codes)
            held.values[position] = values[..., :-1]
        (overhang,) = file["overhang_hours"]
        forecast = StationForecast(
            sites, np.array([start.time for start in kept]), leads, members, held.read, measure
        )
        return forecast if np.isnan(overhang) else replace(forecast, overhang_hours=int(overhang))
