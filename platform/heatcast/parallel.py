"""How library code hands out independent work without knowing what runs it."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeVar, runtime_checkable

from heatcast import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

PROCESS_BYTES = 500_000_000  # a worker with its libraries loaded, before it holds any data
_THREADS_BYTES = 2e9


class Mapper(Protocol):
    def __call__(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        description: str,
        *,
        memory_bytes: int = 0,
    ) -> Iterator[Result]:
        """Results in the order of the items. `memory_bytes` is what one call holds, beside its process."""


@runtime_checkable
class HoldsDevices(Protocol):
    def cpu_mapper(self) -> Mapper:
        """The mapper for work that needs no GPU."""


def for_cpu_work(mapper: Mapper) -> Mapper:
    """Workers that hold GPUs leave such work to the spare cores beside them."""
    return mapper.cpu_mapper() if isinstance(mapper, HoldsDevices) else mapper


def serial_map(
    function: Callable[[Item], Result], items: Sequence[Item], description: str, *, memory_bytes: int = 0
) -> Iterator[Result]:
    """The mapper that stays in this process."""
    return map(function, items)


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], description: str, *, memory_bytes: int = 0
) -> Iterator[Result]:
    """The mapper for a command with no Ray: threads, as many as the cores and a few GB allow."""
    fitting = int(_THREADS_BYTES // max(memory_bytes, 1))
    return in_threads(function, items, description, max(1, min(os.cpu_count() or 1, fitting)))


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], description: str, threads: int
) -> Iterator[Result]:
    """With a progress bar. After an error, no further item is begun."""
    pool = ThreadPoolExecutor(threads)
    try:
        with progress.bar(description, len(items)) as update:
            for finished, result in enumerate(pool.map(function, items), 1):
                update(finished)
                yield result
    finally:
        pool.shutdown(cancel_futures=True)
