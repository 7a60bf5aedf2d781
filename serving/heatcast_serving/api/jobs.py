"""On-demand forecasts as jobs. Their state is in storage, so any replica can report or cancel one."""

import asyncio
import logging
import re
import uuid
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import Field

from heatcast.config import Config
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.cancellation import CancelledError
from heatcast.runtime.settings import Settings
from heatcast.times import Time

MAX_MEMBERS = 1024
MAX_DAYS = 30
MAX_QUEUE = 16
_HEARTBEAT_SECONDS = 20

State = Literal["queued", "running", "done", "failed", "cancelled"]
_log = logging.getLogger(__name__)


class JobRequest(Config):
    model: str = Field(
        pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}(/[0-9]{1,9}|@[A-Za-z0-9_-]{1,64})?$",
        description="NAME, NAME/3 or NAME@champion",
    )
    start: Time
    days: int = Field(7, ge=1, le=MAX_DAYS)
    members: int = Field(16, ge=1, le=MAX_MEMBERS)


class Job(Config):
    id: str
    request: JobRequest
    state: State = "queued"
    forecast_id: str | None = None
    error: str | None = None


def _uri(job_id: str, part: str) -> str:
    return f"{Settings().storage_root}/requests/{job_id}/{part}.json"


def _save(job: Job, **changes: object) -> Job:
    job = job.model_copy(update=changes)
    storage.write_json(_uri(job.id, "job"), job)
    return job


def _beat(job_id: str) -> None:
    storage.write_json(_uri(job_id, "alive"), datetime.now(UTC))


def find(job_id: str) -> Job | None:
    if not re.fullmatch("[0-9a-f]{32}", job_id) or not storage.exists(_uri(job_id, "job")):
        return None
    job = Job.model_validate(storage.read_json(_uri(job_id, "job")))
    if storage.exists(_uri(job_id, "cancelled")):
        return job.model_copy(update={"state": "cancelled", "forecast_id": None})
    silence = datetime.now(UTC) - datetime.fromisoformat(storage.read_json(_uri(job_id, "alive")))
    if job.state in ("queued", "running") and silence > timedelta(seconds=6 * _HEARTBEAT_SECONDS):
        return job.model_copy(
            update={"state": "failed", "error": "The server stopped. Ask again: the work resumes."}
        )
    return job


def carry_out(job_id: str, make_forecast: Callable[[JobRequest, Callable[[], bool]], str]) -> None:
    """On the replica that does the work."""
    job = find(job_id)
    if job is None or job.state != "queued":
        return
    _save(job, state="running")
    try:
        _save(
            job,
            state="done",
            forecast_id=make_forecast(job.request, lambda: storage.exists(_uri(job_id, "cancelled"))),
        )
    except CancelledError:
        _save(job, state="cancelled")
    except UserError as error:
        _save(job, state="failed", error=str(error))


class Queue:
    """The jobs that this replica of the API has accepted and that have not ended."""

    def __init__(self, dispatch: Callable[[str], Awaitable[None]]) -> None:
        self._dispatch = dispatch
        self.pending: dict[str, asyncio.Task[None] | None] = {}

    async def submit(self, request: JobRequest) -> Job | None:
        """None if the queue is full."""
        if len(self.pending) >= MAX_QUEUE:
            return None
        if not (storage.is_remote(root := Settings().storage_root) or storage.is_writable(root)):
            raise UserError("This server's storage is read-only, so it makes no forecasts.")
        job = Job(id=uuid.uuid4().hex, request=request)
        self.pending[job.id] = None  # holds the place while it is written
        try:
            await asyncio.to_thread(lambda: (_beat(job.id), _save(job)))  # type: ignore[func-returns-value]
        finally:
            del self.pending[job.id]
        self.pending[job.id] = asyncio.create_task(self._see_through(job))
        return job

    async def _see_through(self, job: Job) -> None:
        dispatched = asyncio.ensure_future(self._dispatch(job.id))
        try:
            while not (await asyncio.wait([dispatched], timeout=_HEARTBEAT_SECONDS))[0]:
                await asyncio.to_thread(_beat, job.id)
            dispatched.result()
        except Exception:
            _log.exception("Job %s failed", job.id)
            await asyncio.to_thread(
                _save, job, state="failed", error="The forecast failed. The server's log has the cause."
            )
        finally:
            dispatched.cancel()
            self.pending.pop(job.id, None)

    async def cancel(self, job: Job) -> Job:
        """A running job stops after its current checkpoint. One that has ended stays as it is."""
        if job.state not in ("queued", "running"):
            return job
        await asyncio.to_thread(storage.write_json, _uri(job.id, "cancelled"), True)
        if job.state == "queued" and (task := self.pending.pop(job.id, None)):
            task.cancel()
        return job.model_copy(update={"state": "cancelled"})
