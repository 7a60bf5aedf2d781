"""A mirror of the live feeds on loopback. It makes its GRIB messages as they are asked for, and can misbehave."""

import json
import re
import threading
from collections import Counter
from contextlib import suppress
from datetime import datetime
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import eccodes
import numpy as np

SLOT_BYTES = 2_000_000  # between the messages of an ECMWF file, as if others lay there
_ECMWF = re.compile(
    r"/(?P<date>\d{8})/(?P<hour>\d\d)z/(?P<model>ifs|aifs-ens)/0p25/(?P<stream>\w+)/"
    r"(?P=date)(?P=hour)0000-(?P<step>\d+)h-(?P=stream)-(?P<kind>\w+)\.(?P<ending>grib2|index)"
)
_NOAA = re.compile(
    r"/(?P<model>gfs|gefs)\.(?P<date>\d{8})/(?P<hour>\d\d)/atmos/(gfs|pgrb2sp25/ge[cp](?P<member>\d\d))"
    r"\.t(?P=hour)z\.pgrb2s?\.0p25\.f(?P<step>\d{3})(?P<ending>\.idx)?"
)
# Discipline 0: category, number, type of level, level, and NOAA's name for them.
_PARAMETERS = {
    "2t": (0, 0, 103, 2, "TMP:2 m above ground"),
    "2d": (0, 6, 103, 2, "DPT:2 m above ground"),
    "mx2t": (0, 0, 103, 2, "TMAX:2 m above ground"),
    "mn2t": (0, 0, 103, 2, "TMIN:2 m above ground"),
    "gh": (3, 5, 100, 50000, "HGT:500 mb"),
    "10u": (2, 2, 103, 10, "UGRD:10 m above ground"),
    "10v": (2, 3, 103, 10, "VGRD:10 m above ground"),
    "ssrd": (4, 7, 1, 0, "DSWRF:surface"),
}


def temperature(cycle, hours, member, latitude, longitude):
    """Hot afternoons, each date and member differently so."""
    solar_hours = (
        (cycle - datetime(2000, 1, 1)).total_seconds() / 3600 + hours + ((longitude + 180) % 360 - 180) / 15
    )
    weather = 4 * np.sin(solar_hours / 17 + 1.3 * member + np.radians(3 * latitude))
    return (
        272
        + 32 * np.cos(np.radians(latitude)) ** 0.5
        + 5 * np.cos(2 * np.pi * (solar_hours - 15) / 24)
        + weather
    )


def sunshine(step, latitude):
    """The mean flux of the six hours up to the step."""
    return (100 + 25 * (step % 24)) * np.cos(np.radians(latitude))


def _values(centre, name, cycle, step, span, member, latitude, longitude):
    if name == "ssrd":
        energy = sum(21_600 * sunshine(end, latitude) for end in range(6, step + 1, 6))
        return (energy if centre == "ecmwf" else sunshine(step, latitude)) + 0 * longitude
    if name in ("10u", "10v"):
        return {"10u": 3.0, "10v": -4.0}[name] + 0 * (latitude + longitude)
    if span:
        hourly = [temperature(cycle, step - back, member, latitude, longitude) for back in range(span + 1)]
        return np.max(hourly, axis=0) if name == "mx2t" else np.min(hourly, axis=0)
    field = temperature(cycle, step, member, latitude, longitude)
    return {"2t": field, "2d": field - 14, "gh": 5000 + 16 * (field - 262)}[name]


class Mirror:
    """`cycles` gives each published cycle's last step. `templates` are real messages, by centre."""

    def __init__(self, cycles, degrees=10, templates=None, members=None):
        self.cycles, self.degrees, self.templates, self.members = cycles, degrees, templates or {}, members
        self.has_wind_and_sun = False
        self.lacks = lambda cycle, step, member, name: False
        self.fault = lambda path, wanted_range: None  # or the name of a way to go wrong
        self.sent = Counter()  # by path and range
        self.message, self._lock = cache(self._message), threading.Lock()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), type("Handler", (_Handler,), {"mirror": self}))
        self.root = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def _message(self, centre, name, cycle, step, span, member):
        west, rows, columns = (
            180 if centre == "ecmwf" else 0,
            round(180 / self.degrees) + 1,
            round(360 / self.degrees),
        )
        category, number, level_type, level, _ = _PARAMETERS[name]
        keys = {
            "Ni": columns,
            "Nj": rows,
            "latitudeOfFirstGridPointInDegrees": 90,
            "latitudeOfLastGridPointInDegrees": -90,
            "longitudeOfFirstGridPointInDegrees": west,
            "longitudeOfLastGridPointInDegrees": (west - self.degrees) % 360,
            "iDirectionIncrementInDegrees": self.degrees,
            "jDirectionIncrementInDegrees": self.degrees,
            "productDefinitionTemplateNumber": (8 if span else 0) if member is None else (11 if span else 1),
            **({} if member is None else {"perturbationNumber": member}),
            "dataDate": int(f"{cycle:%Y%m%d}"),
            "dataTime": 100 * cycle.hour,
            "parameterCategory": category,
            "parameterNumber": {"mx2t": 4, "mn2t": 5}.get(name, number) if centre == "noaa" else number,
            "typeOfFirstFixedSurface": level_type,
            "scaleFactorOfFirstFixedSurface": 0,
            "scaledValueOfFirstFixedSurface": level,
            **(
                {"typeOfStatisticalProcessing": {"mx2t": 2, "mn2t": 3}.get(name, int(centre == "ecmwf"))}
                if span
                else {}
            ),
            "stepRange": f"{step - span}-{step}" if span else str(step),
        }
        latitude, longitude = np.linspace(90, -90, rows)[:, None], west + self.degrees * np.arange(columns)
        with self._lock:
            template = self.templates.get(centre)
            handle = (
                eccodes.codes_new_from_message(template)
                if template
                else eccodes.codes_grib_new_from_samples("GRIB2")
            )
            for key, value in keys.items():
                eccodes.codes_set(handle, key, value)
            eccodes.codes_set_values(
                handle, _values(centre, name, cycle, step, span, member or 0, latitude, longitude).ravel()
            )
            message = eccodes.codes_get_message(handle)
            eccodes.codes_release(handle)
        return message

    def _fields(self, model, cycle, step, members):
        """(name, span, member) of each message in a file."""
        span = {"ifs": 3 if step <= 144 else 6, "gefs": 6}.get(model, 0) if step else 0
        names = [("2d", 0), *([("mn2t", span), ("mx2t", span)] if span else []), ("gh", 0), ("2t", 0)]
        names = names if step == 0 else [name for name in names if name[0] != "gh"]
        if self.has_wind_and_sun and step % 6 == 0:
            names += [("10u", 0), ("10v", 0), *([("ssrd", 6 if model == "gefs" else step)] if step else [])]
        members = [member for member in members if self.members is None or (member or 0) < self.members]
        fields = [(name, name_span, member) for name, name_span in names for member in members]
        return [field for field in fields if not self.lacks(cycle, step, field[2] or 0, field[0])]

    def file(self, path):
        """An index as bytes, a GRIB file as its messages by offset, or None."""
        if not (match := _ECMWF.fullmatch(path) or _NOAA.fullmatch(path)):
            return None
        cycle, step = datetime.strptime(match["date"] + match["hour"], "%Y%m%d%H"), int(match["step"])
        if step > self.cycles.get(cycle, -1):
            return None
        return (self._ecmwf_file if match.re is _ECMWF else self._noaa_file)(match, cycle, step)

    def _ecmwf_file(self, match, cycle, step):
        members = {"fc": [None], "cf": [None], "pf": range(1, 51), "ef": range(1, 51)}[match["kind"]]
        is_before_50r1 = cycle < datetime(2026, 5, 12, 6)
        if match["kind"] == "fc" and (match["stream"] == "scda") != bool(is_before_50r1 and cycle.hour % 12):
            return None
        members = [None, *members] if match["kind"] == "ef" and is_before_50r1 else members
        messages, lines = {}, []
        for slot, (name, span, member) in enumerate(self._fields(match["model"], cycle, step, members)):
            message = messages[slot * SLOT_BYTES] = self.message("ecmwf", name, cycle, step, span, member)
            entry = {"date": match["date"], "time": f"{match['hour']}00", "step": str(step), "levtype": "sfc"}
            entry |= {"levtype": "pl", "levelist": "500"} if name == "gh" else {}
            entry |= {"number": str(member)} if member else {}
            entry |= {
                "param": f"{name}{span}" if name in ("mx2t", "mn2t") else name,
                "_offset": slot * SLOT_BYTES,
                "_length": len(message),
            }
            lines.append(json.dumps(entry))
        return "\n".join(lines).encode() if match["ending"] == "index" else messages

    def _noaa_file(self, match, cycle, step):
        member = int(match["member"]) if match["member"] else None
        messages, lines, offset = {}, [], 0
        for number, (name, span, _) in enumerate(self._fields(match["model"], cycle, step, [member]), 1):
            statistic = {"mx2t": "max", "mn2t": "min"}.get(name, "ave")
            when = (
                f"{step - span}-{step} hour {statistic} fcst"
                if span
                else f"{step} hour fcst"
                if step
                else "anl"
            )
            lines.append(f"{number}:{offset}:d={cycle:%Y%m%d%H}:{_PARAMETERS[name][-1]}:{when}:ENS=+{member}")
            messages[offset] = self.message("noaa", name, cycle, step, span, member)
            offset += len(messages[offset])
        return ("\n".join(lines).encode() if match["ending"] else messages) or None


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm, wbufsize = "HTTP/1.1", True, -1

    def handle(self):
        with suppress(ConnectionError):  # the client hangs up on what is too large
            super().handle()

    def finish(self):
        with suppress(ConnectionError):
            super().finish()

    def log_message(self, *arguments):
        pass

    def _answer(self, status, body=b"", cut=False, **headers):
        self.send_response(status)
        for name, value in {"Content_Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if cut else body)
        self.close_connection = cut

    def do_GET(self):
        wanted = self.headers.get("Range")
        content, fault = self.mirror.file(self.path), self.mirror.fault(self.path, wanted)
        if content is None or fault in ("429", "503"):
            return self._answer(int(fault) if content else 404, Retry_After=0)
        if not fault:
            self.mirror.sent[self.path, wanted] += 1
        if isinstance(content, bytes):
            return self._answer(200, content * (100_000 if fault == "huge" else 1), cut=fault == "cut")
        offset = int(wanted.removeprefix("bytes=").partition("-")[0])
        other = (
            next(other_offset for other_offset in content if other_offset != offset)
            if fault in ("wrong range", "other field")
            else offset
        )
        body = bytes(content[other])[: -9 if fault == "short" else None]
        if fault == "no range":
            return self._answer(200, b"".join(content.values()))
        first = other if fault == "wrong range" else offset
        return self._answer(
            206, body, fault == "cut", Content_Range=f"bytes {first}-{first + len(body) - 1}/*"
        )
