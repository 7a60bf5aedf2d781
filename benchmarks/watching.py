"""Runs a heatcast command, and follows its time, memory and disk stage by stage."""

import os
import re
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil
from cachetools import TTLCache, cached

_SAMPLE_SECONDS = 0.5
_SAMPLES_BETWEEN_DISK_CHECKS = 20
_BEGINNING = re.compile(r"(?P<title>.+): running")
# Titles that belong to a stage of another name, by how they begin.
_PART_OF = {
    "train": "train",
    "fine-tune": "train",
    "control runs": "forecast",
    "lagged ensemble": "forecast",
    "one-year free run": "forecast",
    "model climate": "model climate",
    "extreme forecast index": "model climate",
}


@dataclass
class Usage:
    """The time and the peaks of one stage."""

    seconds: float = 0
    all_bytes: int = 0  # proportional set sizes, so that shared pages count once
    driver_bytes: int = 0  # resident set sizes, as a process alone in its pod would have
    worker_bytes: int = 0
    disk_bytes: int = 0


@dataclass
class Watched:
    stages: dict[str, Usage] = field(default_factory=dict)
    status: int = 0
    was_stopped: bool = False
    final_disk_bytes: int = 0


def disk_bytes(folders: Iterable[Path]) -> int:
    """A file with several hard links counts once."""
    sizes = {}
    for folder in folders:
        for parent, _, names in os.walk(folder):
            for name in names:
                with suppress(FileNotFoundError):
                    status = Path(parent, name).lstat()
                    sizes[status.st_dev, status.st_ino] = status.st_size
    return sum(sizes.values())


@cached(TTLCache(1000, ttl=10))
def _counted_for_others(process: psutil.Process) -> int:
    """The part of its resident memory that is other processes' share. It changes slowly, and is slow to find."""
    memory = process.memory_full_info()
    return memory.rss - memory.pss


def _sample_memory(driver: psutil.Process, usage: Usage) -> None:
    total = 0
    with suppress(psutil.Error):
        for process in (driver, *driver.children(recursive=True)):
            with suppress(psutil.Error):
                memory = process.memory_info()
                total += memory.rss - _counted_for_others(process)
                if process is driver:
                    usage.driver_bytes = max(usage.driver_bytes, memory.rss)
                elif process.name().startswith("ray::"):
                    usage.worker_bytes = max(usage.worker_bytes, memory.rss)
    usage.all_bytes = max(usage.all_bytes, total)


def _follow(lines: Iterable[str], stages: list[str]) -> None:
    """Passes the command's progress on, and appends each stage as it begins."""
    for line in lines:
        print(line, end="", file=sys.stderr, flush=True)
        if match := _BEGINNING.fullmatch(line.strip()):
            title = match["title"]
            stages.append(
                next((stage for start, stage in _PART_OF.items() if title.startswith(start)), title)
            )


def _stop(driver: psutil.Popen) -> None:
    """heatcast ends its own services when it is asked to stop. Whatever is left after that is killed."""
    family = [driver, *driver.children(recursive=True)]
    driver.terminate()
    for process in psutil.wait_procs(family, timeout=10)[1]:
        with suppress(psutil.Error):
            process.kill()


def watch(
    command: Sequence[str], environment: Mapping[str, str], folders: Sequence[Path], most_bytes: float
) -> Watched:
    """A stage lasts until the next begins, so the last one includes publishing. A run is stopped at `most_bytes`."""
    watched, stages = Watched(), ["start"]
    with psutil.Popen(
        command, env=environment, stdout=sys.stderr, stderr=subprocess.PIPE, text=True
    ) as driver:
        threading.Thread(target=_follow, args=(driver.stderr, stages), daemon=True).start()
        before, samples = time.monotonic(), 0
        while driver.poll() is None:
            usage = watched.stages.setdefault(stages[-1], Usage())
            _sample_memory(driver, usage)
            if samples % _SAMPLES_BETWEEN_DISK_CHECKS == 0 or not usage.disk_bytes:
                usage.disk_bytes = max(usage.disk_bytes, disk_bytes(folders))
            if usage.all_bytes > most_bytes:
                watched.was_stopped = True
                _stop(driver)
            time.sleep(_SAMPLE_SECONDS)
            now = time.monotonic()
            usage.seconds += now - before
            before, samples = now, samples + 1
    watched.status, watched.final_disk_bytes = driver.returncode, disk_bytes(folders)
    return watched
