"""Chooses the cycle that a command starts from."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta

from heatcast.data.feeds.messages import Wanted
from heatcast.data.feeds.providers import CYCLE_HOURS
from heatcast.data.feeds.reader import Reader
from heatcast.errors import UserError
from heatcast.times import parse_time

LATEST = "latest"
_SEARCHED_DAYS = 3


def named_cycle(start: str) -> datetime | None:
    """In UTC, or None for the latest."""
    if start.strip().lower() == LATEST:
        return None
    cycle = parse_time(start)
    if cycle != cycle_before(cycle):
        raise UserError(f"No cycle starts at {start}. They start at 00, 06, 12 and 18 UTC.")
    return cycle


def cycle_before(time: datetime) -> datetime:
    return datetime(time.year, time.month, time.day, time.hour - time.hour % CYCLE_HOURS)


def published_cycles(reader: Reader, telling: Callable[[datetime], list[Wanted]]) -> Iterator[datetime]:
    """The recent cycles that have any of their telling fields, newest first. A cycle with none is not considered."""
    newest, has_any = cycle_before(datetime.now(UTC)), False
    for age in range(0, 24 * _SEARCHED_DAYS + 1, CYCLE_HOURS):
        cycle = newest - timedelta(hours=age)
        if reader.locate(telling(cycle)):
            has_any = True
            yield cycle
    if not has_any:
        raise UserError(
            f"{reader.host.url('')} has no cycle of {reader.feed.name} from the last {_SEARCHED_DAYS} days that holds "
            f"what is needed. Name an older one with --start. {' '.join(reader.problems[-1:])}"
        )
