"""Stores every member. Each work item is one block from one start."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import islice

import numpy as np

from heatcast.arrays import Array
from heatcast.forecaster import Fields
from heatcast.parallel import Mapper
from heatcast.runtime.stages import Journal, Stage
from heatcast_serving.engine.member_block import checked_rollout, computing
from heatcast_serving.engine.request import ForecastJob
from heatcast_serving.engine.running_total import Failures
from heatcast_serving.ensemble.members import Member
from heatcast_serving.store.forecast_store import StoreWriter


def identities(members: list[Member]) -> dict[str, Array]:
    return dict(zip(Member._fields, np.array(members, dtype=np.int32).T, strict=True))


def store_members(
    job: ForecastJob, stage: Stage, writer: StoreWriter, mapper: Mapper, title: str
) -> Failures:
    journal, blocks = Journal(f"{stage.uri}/items"), job.roster.blocks(job.config.batch_size)
    finished = journal.finished()
    if "layout" not in finished:
        members = [job.roster.member(number) for number in range(len(job.roster))]
        writer.begin_members(job.frame(), job.variables, identities(members), len(blocks[0]))
        journal.record("layout")
    # By checkpoint first, so that an actor seldom needs more than one in memory.
    items = [(position, block) for block in blocks for position in range(len(job.starts))]
    earlier = [journal.read(name) for name in sorted(finished - {"layout"})]
    remaining = [
        (position, block) for position, block in items if f"{position}-{block.start}" not in finished
    ]
    results = [*earlier, *mapper(partial(_write_block, job, writer.uri, journal), remaining, title)]
    return dict(sorted((name, lead) for result in results for name, lead in result.items()))


def _write_block(job: ForecastJob, uri: str, journal: Journal, item: tuple[int, range]) -> Failures:
    (position, block), failures, writer = item, Failures(), StoreWriter(uri)
    rollout = checked_rollout(job, job.starts[position], block, failures)
    chunk = writer.array(job.variables[0]).chunks[1]

    def write(first: int, leads: list[Fields]) -> None:
        for name in job.variables:
            at = position, slice(first, first + len(leads)), slice(block.start, block.stop)
            writer.array(name)[at] = np.stack([fields[name] for fields in leads])

    writes: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as thread, computing:
        for first in range(0, len(job.lead_hours), chunk):
            writes.append(thread.submit(write, first, [fields for fields, _ in islice(rollout, chunk)]))
            if len(writes) > 2:
                writes.popleft().result()
    for pending in writes:
        pending.result()
    journal.record(f"{position}-{block.start}", failures)
    return failures
