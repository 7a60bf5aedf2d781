"""Reads and scores 30 years at many stations, and prints the time and the peak memory of `heatcast score`.

    python benchmarks/stations.py FOLDER STATIONS [csv|dly]

The truth is one long table or GHCN-Daily files, and the forecast is NetCDF with one lead and two members.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import pyarrow as pa
from pyarrow import csv

DATES = np.arange("1991-01-01", "2021-01-01", dtype="datetime64[D]")
AT_ONCE = 200


def dly_lines(station: str, tenths: np.ndarray) -> bytes:
    months = DATES.astype("datetime64[M]")
    by_day = np.full((360, 31), -9999)
    by_day[(months - months[0]).astype(int), (DATES - months).astype(int)] = tenths
    line = f"{station}%sTMAX{'%5d   ' * 31}\n"
    labels = (str(month).replace("-", "") for month in np.unique(months))
    return "".join(
        line % (label, *days) for label, days in zip(labels, by_day.tolist(), strict=True)
    ).encode()


def write(folder: Path, count: int, form: str) -> None:
    rng, ids = np.random.default_rng(0), np.array([f"XX{number:09}" for number in range(count)])
    (folder / "truth").mkdir(parents=True)
    with (
        netCDF4.Dataset(folder / "forecast.nc", "w") as forecast,
        (folder / f"truth/all.{form}").open("wb") as truth,
    ):
        for name, size in {"time": len(DATES), "step": 1, "member": 2, "station": count}.items():
            forecast.createDimension(name, size)
        for name, values, units in (
            ("time", np.arange(len(DATES)), "days since 1990-12-31"),
            ("step", [24], "hours"),
        ):
            forecast.createVariable(name, "i4", name).units = units
            forecast[name][:] = values
        forecast.createVariable("station", str, "station")[:] = ids.astype(object)
        members = forecast.createVariable(
            "tasmax", "f4", tuple(forecast.dimensions), chunksizes=(1000, 1, 2, AT_ONCE)
        )
        members.units = "degC"
        for first in range(0, count, AT_ONCE):
            some = ids[first : first + AT_ONCE]
            usual = rng.normal(20, 5, (len(some), len(DATES)))
            members[..., first : first + len(some)] = usual.T[:, None, None] + rng.normal(
                size=(len(DATES), 1, 2, len(some))
            )
            tenths = np.rint(10 * (usual + rng.normal(size=usual.shape))).astype(int)
            if form == "dly":
                truth.writelines(map(dly_lines, some, tenths))
                continue
            places = np.repeat(np.arange(first, first + len(some)) / 200, len(DATES))
            columns = (
                np.repeat(some, len(DATES)),
                places,
                places,
                np.tile(DATES, len(some)),
                tenths.ravel() / 10,
            )
            table = pa.table(columns, names=["station", "latitude", "longitude", "date", "tmax"])
            csv.write_csv(table, truth, csv.WriteOptions(include_header=not first, quoting_style="none"))


def main(folder: Path, count: int, form: str = "csv") -> None:
    if not folder.exists():
        write(folder, count, form)
    command = [
        "heatcast",
        "score",
        "forecast.nc",
        "--truth",
        "truth",
        "--variable",
        "tasmax",
        "--out",
        "scores",
    ]
    began = time.monotonic()
    _, status, usage = os.wait4(subprocess.Popen([*command, "--threshold", "30 degC"], cwd=folder).pid, 0)
    print(
        f"{count} stations as {form}: status {status}, {time.monotonic() - began:.0f} s, "
        f"{usage.ru_utime + usage.ru_stime:.0f} s of processor, {usage.ru_maxrss / 1e6:.2f} GB"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:])
