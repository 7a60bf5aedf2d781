"""How library code hands out independent work without knowing what runs it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar, runtime_checkable

Item = TypeVar("Item")
Result = TypeVar("Result")

PROCESS_BYTES = 500_000_000  # a worker with its libraries loaded, before it holds any data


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
