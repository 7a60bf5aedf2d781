"""Removes old stages and copies of sources. Registered versions lie in MLflow, and need no stage but their source."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from heatcast.errors import UserError
from heatcast.runtime import copies, downloads, in_use, storage
from heatcast.runtime.locks import exclusive_everywhere
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import Stage
from heatcast_pipelines.operations import inventory
from heatcast_pipelines.operations.inventory import Held, stage_holding
from heatcast_pipelines.operations.ledger import Day, Ledger
from heatcast_pipelines.operations.outlooks import stored_outlooks
from heatcast_serving.api import catalogue
from heatcast_serving.engine.location import forecast_uri, stored_corrections

_SOURCE_KINDS = ("planet",)  # an ensemble that learnt from the simulated planet starts its forecasts there
_DEAD_LEASE_AGE = timedelta(hours=1)
_UNITS = {"h": "hours", "d": "days", "w": "weeks"}


def age_named(text: str) -> timedelta:
    if not (match := re.fullmatch(r"([0-9]{1,5})([hdw])", text.strip().lower())):
        raise UserError(f"An age is a number of hours, days or weeks, such as 12h, 30d or 8w, not '{text}'.")
    return timedelta(**{_UNITS[match[2]]: int(match[1])})


def _needed_by(day: Day) -> Iterator[str | None]:
    """Its scores, and while it has members, all that scoring it again would read."""
    yield day.scores_uri
    if not day.has_members:
        return
    inference = day.inference
    yield from (
        inference.store_uri,
        inference.truth_uri,
        day.files.uri,
        day.files.extremes_uri,
        day.classifier_uri,
    )
    yield from (checkpoint.uri for checkpoint in inference.ensemble.checkpoints)
    if storage.exists(inference.store_uri):
        yield from (forecast_uri(inference.request.controls()), stored_corrections(inference.request).uri)


def _needed_by_hindcasts() -> Iterator[str | None]:
    names = storage.names_in(f"{Settings().storage_root}/hindcasts")
    for ledger in (ledger for name in names for ledger in Ledger(name).with_live()):
        for day in ledger.days():
            yield from _needed_by(ledger.read(day))
    if names:  # a hindcast scores the stored outlooks too, and deletes their members itself
        yield from (outlook.forecast_uri for outlook in stored_outlooks())


def _in_use() -> set[str]:
    root = Settings().storage_root
    # A holder rewrites its lease every few seconds, so an old one was left by a run that was killed.
    if storage.is_remote(root) and (leases := inventory.written_since(f"{root}/locks", _DEAD_LEASE_AGE)):
        raise UserError(
            f"A run is at work in {root}, and this machine cannot tell which stages it reads. Clean when it has "
            f"ended. If it was killed, wait for an hour or delete {root}/locks/{leases[0]}."
        )
    return in_use.stages_in_use()


def removable(older_than: timedelta) -> list[Held]:
    kept = _in_use() | {stage_holding(uri) for uri in _needed_by_hindcasts() if uri}
    kept_keys = {Stage.at(uri).key for uri in kept}  # a stage's scratch has its key too
    newest = datetime.now(UTC) - older_than
    old = {
        held.uri: held
        for held in inventory.stages()
        if held.written <= newest and Stage.at(held.uri).key not in kept_keys
        if Stage.at(held.uri).kind not in _SOURCE_KINDS
    }
    for entry in filter(None, map(catalogue.find, catalogue.ids())):
        if (
            entry.scores_uri and stage_holding(entry.products_uri) not in old
        ):  # it is still served, with its scores
            old.pop(stage_holding(entry.scores_uri), None)
    return list(old.values())


def remove(stages: Sequence[Held]) -> list[Held]:
    """Returns those that were removed. One that a run has turned to in the meantime stays."""
    entries, removed = list(filter(None, map(catalogue.find, catalogue.ids()))), []
    for held in stages:
        stage = Stage.at(held.uri)
        with exclusive_everywhere(stage.key, held.name):
            if held.uri in in_use.stages_in_use():
                continue
            for entry in entries:
                if stage_holding(entry.products_uri) == held.uri:
                    catalogue.remove(entry.id)
            stage.remove()
        removed.append(held)
    return removed


def removable_copies(older_than: timedelta) -> list[Held]:
    """Old folders of copies, and in a newer folder the old versions of its file."""
    newest = datetime.now(UTC) - older_than
    old = []
    for folder in inventory.source_copies():
        if copies.is_in_use(Path(folder.uri)):
            continue
        versions = map(inventory.copy_at, downloads.versions_in(Path(folder.uri)))
        old += (
            [folder]
            if folder.written <= newest
            else [version for version in versions if version.written <= newest]
        )
    return old


def remove_copies(old: Sequence[Held]) -> list[Held]:
    """Returns those that were removed. One that a run has turned to in the meantime stays."""
    removed = []
    for copy in old:
        if not copies.is_in_use(Path(copy.uri)):
            copies.remove(Path(copy.uri))
            removed.append(copy)
    return removed
