"""Times several ways to do one piece of work, in turn and after warm-up, and checks that they agree."""

import ctypes
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import psutil
import torch

OURS = "heatcast"
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
Workload = Callable[[], Any]


def timed(workload: Workload) -> tuple[float, Any]:
    began = time.perf_counter()
    result = workload()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - began, result


def peak_bytes(workload: Workload) -> int:
    """How far the resident set grows during one call, and what the GPU holds."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
    process, finished = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(0.002):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    if DEVICE.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
    workload()
    finished.set()
    watcher.join()
    return max(sizes) - sizes[0] + (torch.cuda.max_memory_allocated() if DEVICE.type == "cuda" else 0)


def _best(workload: Workload) -> float:
    return min(timed(workload)[0] for _ in range(6))


@cache
def product_rate() -> float:
    """Float32 operations a second in a large matrix product: the better of torch's and NumPy's."""
    size = 2048
    tensor, array = torch.randn(size, size, device=DEVICE), np.ones((size, size), np.float32)
    return 2 * size**3 / min(_best(lambda: tensor @ tensor), _best(lambda: array @ array))


@cache
def read_rate() -> float:
    """Bytes a second that one thread reads from an array far larger than the caches."""
    array = np.ones(1 << 27, np.float32)
    return array.nbytes / _best(array.max)


@dataclass(frozen=True)
class Race:
    title: str
    entrants: Mapping[str, Workload]
    tolerance: float = 1e-4  # of the largest value
    compared: Callable[[Any], Any] = lambda result: result  # to an array or a list of them, untimed
    least_seconds: float | None = None  # what the machine's limit allows
    rounds: int = 7
    without_result: tuple[str, ...] = ()  # entrants that do only a part of the work

    def run(self) -> None:
        first = {name: timed(workload) for name, workload in self.entrants.items()}
        results = {name: result for name, (_, result) in first.items() if name not in self.without_result}
        differences = {name: self._difference(results[OURS], result) for name, result in results.items()}
        memory = {name: peak_bytes(workload) for name, workload in self.entrants.items()}
        laps = np.array(
            [[timed(workload)[0] for workload in self.entrants.values()] for _ in range(self.rounds + 1)]
        )
        seconds = dict(zip(self.entrants, laps[1:].T, strict=True))
        print(f"\n{self.title}")
        for name, lap_seconds in seconds.items():
            median, ratios = np.median(lap_seconds), lap_seconds / seconds[OURS]
            parts = [f"  {name:<22}{1000 * median:9.1f} ms", f"{memory[name] / 1e6:5.0f} MB"]
            parts.append(f"first call {first[name][0] - median:+5.1f} s")
            if self.least_seconds:
                parts.append(f"{self.least_seconds / median:4.0%} of the limit")
            if name != OURS:
                parts.append(f"x {np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})")
            if name != OURS and name in differences:
                parts.append(f"differs by {differences[name]:.0e}")
            print(*parts, sep=", ", flush=True)

    def _difference(self, ours: Any, theirs: Any) -> float:
        worst = 0.0
        for our_values, their_values in zip(
            _arrays(self.compared(ours)), _arrays(self.compared(theirs)), strict=True
        ):
            difference = np.abs(our_values - their_values).max() / np.abs(our_values).max()
            if not difference <= self.tolerance:
                raise AssertionError(f"{self.title}: the results differ by {difference:.1e}.")
            worst = max(worst, difference)
        return worst


def _arrays(result: Any) -> list[np.ndarray]:
    parts = result if isinstance(result, list) else [result]
    return [np.asarray(part.detach().cpu() if isinstance(part, torch.Tensor) else part) for part in parts]
