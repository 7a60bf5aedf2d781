"""The feeds: their hosts, paths, members and steps."""

from dataclasses import dataclass, replace
from datetime import datetime

from heatcast.data.feeds.parameters import Centre
from heatcast.errors import UserError, suggestion
from heatcast.runtime.settings import Settings

CYCLE_HOURS = 6
_IFS_50R1 = datetime(
    2026, 5, 12, 6
)  # from then on the control is in `oper`, as are the runs of 06 and 18 UTC
_IFS_SHORT_HOURS = 144  # the reach of those two runs, and of the three-hourly steps
_ECMWF_ROOT = "https://storage.googleapis.com/ecmwf-open-data"
_ECMWF_PATH = "{date}/{hour}z/MODEL/0p25/{stream}/{date}{hour}0000-{step}h-{stream}-{kind}.grib2"
_CREDITS = {
    "ecmwf": (
        "Based on data of the European Centre for Medium-Range Weather Forecasts, © ECMWF, www.ecmwf.int, under "
        "CC BY 4.0 (creativecommons.org/licenses/by/4.0). The data were changed by heatcast. ECMWF accepts no "
        "liability for any error or omission in them, for their availability, or for any loss from their use."
    ),
    "noaa": "Based on data of NOAA's National Centers for Environmental Prediction, changed by heatcast.",
}


@dataclass(frozen=True)
class Feed:
    name: str
    title: str
    centre: Centre
    root: str
    template: str  # of a file's path under the root
    members: int = 1  # member 0 is the control
    reach_hours: int = 0  # that heatcast reads; of a deterministic run it needs only the analysis
    has_extremes: bool = False

    @property
    def credit(self) -> str:
        return _CREDITS[self.centre]

    def reach(self, cycle: datetime) -> int:
        return _IFS_SHORT_HOURS if self.name == "ifs-ens" and cycle.hour % 12 else self.reach_hours

    def extreme_windows(self, step: int) -> list[tuple[int, int]]:
        """The last hour and the span of each maximum or minimum that is part of the six hours up to this step."""
        if not (self.has_extremes and step):
            return []
        return (
            [(step - 3, 3), (step, 3)] if self.name == "ifs-ens" and step <= _IFS_SHORT_HOURS else [(step, 6)]
        )

    def _stream_and_kind(self, cycle: datetime, member: int) -> tuple[str, str]:
        if self.name == "aifs-ens":
            return "enfo", "pf" if member else "cf"
        if self.name == "ifs-ens" and (member or cycle < _IFS_50R1):
            return "enfo", "ef"
        return "scda" if cycle.hour % 12 and cycle < _IFS_50R1 else "oper", "fc"

    def path(self, cycle: datetime, step: int, member: int) -> str:
        """Of the GRIB file that holds this member's step, under the root."""
        stream, kind = self._stream_and_kind(cycle, member)
        parts = {"date": f"{cycle:%Y%m%d}", "hour": f"{cycle:%H}", "stream": stream, "kind": kind}
        try:
            return self.template.format(**parts, step=step, member=f"p{member:02}" if member else "c00")
        except (KeyError, IndexError, ValueError) as error:
            raise UserError(
                f"HEATCAST_FEED_PATHS: '{self.template}' is no template ({error}). Its fields are date, hour, step, "
                "member, stream and kind."
            ) from error

    def index_path(self, path: str) -> str:
        return f"{path.removesuffix('.grib2')}.index" if self.centre == "ecmwf" else f"{path}.idx"


_IFS_PATH = _ECMWF_PATH.replace("MODEL", "ifs")
ANALYSES = (
    Feed("ifs", "ECMWF's IFS", "ecmwf", _ECMWF_ROOT, _IFS_PATH),
    Feed(
        "gfs",
        "NOAA's GFS",
        "noaa",
        "https://noaa-gfs-bdp-pds.s3.amazonaws.com",
        "gfs.{date}/{hour}/atmos/gfs.t{hour}z.pgrb2.0p25.f{step:03}",
    ),
)
ENSEMBLES = (
    Feed("ifs-ens", "ECMWF's IFS ENS", "ecmwf", _ECMWF_ROOT, _IFS_PATH, 51, 360, has_extremes=True),
    Feed(
        "aifs-ens",
        "ECMWF's AIFS ENS",
        "ecmwf",
        _ECMWF_ROOT,
        _ECMWF_PATH.replace("MODEL", "aifs-ens"),
        51,
        360,
    ),
    Feed(
        "gefs",
        "NOAA's GEFS",
        "noaa",
        "https://noaa-gefs-pds.s3.amazonaws.com",
        "gefs.{date}/{hour}/atmos/pgrb2sp25/ge{member}.t{hour}z.pgrb2s.0p25.f{step:03}",
        31,
        240,
        has_extremes=True,
    ),
)


def feed_named(name: str, among: tuple[Feed, ...]) -> Feed:
    """With the host and the paths that the environment names."""
    by_name = {feed.name: feed for feed in among}
    if name not in by_name:
        raise UserError(f"'{name}' is no feed for this command. {suggestion(name, by_name)}")
    feed, settings = by_name[name], Settings()
    root = (settings.feed_root or feed.root).rstrip("/")
    return replace(feed, root=root, template=settings.feed_paths.get(name, feed.template))
