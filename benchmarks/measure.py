"""Runs a command, and gives its time and the peak memory of all its processes together.

python benchmarks/measure.py heatcast demo
"""

import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress

import psutil


def family_bytes(process: psutil.Process) -> int:
    """Proportional set sizes, so that shared pages count once."""
    total = 0
    with suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                total += member.memory_full_info().pss
    return total


def measured(command: Sequence[str], every_seconds: float = 2.0) -> tuple[float, int]:
    began, peak = time.monotonic(), 0
    with psutil.Popen(command) as process:
        while process.poll() is None:
            peak = max(peak, family_bytes(process))
            with suppress(psutil.TimeoutExpired):
                process.wait(every_seconds)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.monotonic() - began, peak


if __name__ == "__main__":
    seconds, peak_bytes = measured(sys.argv[1:])
    print(f"{seconds:.0f} s, {peak_bytes / 1e9:.2f} GB")
