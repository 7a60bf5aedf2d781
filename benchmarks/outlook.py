"""Times `heatcast outlook` at IFS ENS's full size, against a mirror in this process, and samples its memory.

python benchmarks/outlook.py ECMWF_MESSAGE.grib2 [--days 10] [--members 51]

The messages have the packing of the real one that is given, and fields that are made up.
"""

import argparse
import os
import sys
import tempfile
import time
from datetime import datetime
from functools import cache
from pathlib import Path

import eccodes
from watching import watch

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from mirror import Mirror

CYCLE = datetime(2026, 6, 18)
HEAD_BYTES = 400  # a message's labels lie within these


class Relabelled:
    """A message that shares its data with others."""

    def __init__(self, head: bytes, whole: bytes) -> None:
        self.head, self.whole = head, whole

    def __len__(self) -> int:
        return len(self.whole)

    def __bytes__(self) -> bytes:
        return self.head + self.whole[HEAD_BYTES:]


class FullSizeMirror(Mirror):
    """Packing ten thousand fields would take longer than the outlook, so one day of two members serves for all."""

    def __init__(self, days: int, template: bytes, members: int) -> None:
        super().__init__({CYCLE: 24 * days}, 0.25, {"ecmwf": template}, members)
        self.packed, self.file = cache(super()._message), cache(self.file)

    def _message(
        self, centre: str, name: str, cycle: datetime, step: int, span: int, member: int | None
    ) -> Relabelled:
        whole = self.packed(centre, name, cycle, 24 + step % 24, span, (member or 0) % 2)
        handle = eccodes.codes_new_from_message(whole)
        eccodes.codes_set(handle, "perturbationNumber", member or 0)
        eccodes.codes_set(handle, "stepRange", f"{step - span}-{step}" if span else str(step))
        head = eccodes.codes_get_message(handle)[:HEAD_BYTES]
        eccodes.codes_release(handle)
        return Relabelled(head, whole)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("template", type=Path)
    parser.add_argument("--days", type=int, default=10)
    parser.add_argument("--members", type=int, default=51)
    options = parser.parse_args()
    mirror = FullSizeMirror(options.days, options.template.read_bytes(), options.members)
    for step in range(0, 24 * options.days + 1, 3):  # so that making the messages is not timed
        if step <= 144 or step % 6 == 0:
            for stream, kind in (("oper", "fc"), ("enfo", "ef")):
                mirror.file(f"/20260618/00z/ifs/0p25/{stream}/20260618000000-{step}h-{stream}-{kind}.grib2")
    with tempfile.TemporaryDirectory() as folder:
        home, out = Path(folder, "home"), Path(folder, "out")
        command = [
            str(Path(sys.executable).with_name("heatcast")),
            "outlook",
            "--feed=ifs-ens",
            "--start=2026-06-18",
        ]
        environment = os.environ | {"HEATCAST_HOME": str(home), "HEATCAST_FEED_ROOT": mirror.root}
        began = time.monotonic()
        watched = watch([*command, f"--days={options.days}", f"--out={out}"], environment, [home, out], 8e9)
    for stage, usage in watched.stages.items():
        print(f"{stage:<10}{usage.seconds:>6.0f} s{usage.all_bytes / 1e9:>7.2f} GB")
    minutes, disk_gb = (time.monotonic() - began) / 60, watched.final_disk_bytes / 1e9
    print(f"{minutes:.1f} minutes, {mirror.sent.total():,} requests, {disk_gb:.1f} GB on disk")
    sys.exit(watched.status)
