"""Tells people what changed, through Apprise.

Each address has its own record of the levels that it was last told. A message is the difference from that record,
which is written only after the message has gone. So a rerun sends nothing, and a failed message is in the next one.
"""

import hashlib
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

from heatcast.config import fingerprint
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.locks import exclusive_everywhere
from heatcast.times import label
from heatcast_serving.products.definitions.notify import NotifyConfig
from heatcast_serving.products.delivery.bulletin import headline_of
from heatcast_serving.products.delivery.changes import change_lines, compared, followed_places
from heatcast_serving.products.delivery.issue import Issue, memory_folder
from heatcast_serving.products.stored.reading import Products

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_MOST_LISTED = 30


@contextmanager
def _silenced() -> Iterator[None]:
    """These libraries quote addresses, with their secrets, in their logs."""
    loggers = [logging.getLogger(name) for name in ("apprise", "urllib3", "urllib3.connectionpool")]
    were_disabled = [logger.disabled for logger in loggers]
    for logger in loggers:
        logger.disabled = True
    try:
        yield
    finally:
        for logger, was_disabled in zip(loggers, were_disabled, strict=True):
            logger.disabled = was_disabled


def _sender(url: str, number: int) -> Any:
    """No error may quote the address."""
    import apprise

    if unset := [name for name in _VARIABLE.findall(url) if not os.environ.get(name)]:
        raise UserError(f"notify.urls.{number} needs the environment variable {unset[0]}. Set it.")

    def value(variable: re.Match[str]) -> str:
        # In the place of a password, characters such as @ and / must be escaped.
        is_password = url[: variable.start()].endswith(":") and url[variable.end() :].startswith("@")
        return quote(os.environ[variable[1]], safe="") if is_password else os.environ[variable[1]]

    sender = apprise.Apprise()
    with _silenced():
        if not sender.add(_VARIABLE.sub(value, url)):
            raise UserError(
                f"notify.urls.{number} is no address that Apprise knows. Check it against Apprise's list."
            )
    return sender


def address_problems(config: NotifyConfig) -> Iterator[str]:
    for number, url in enumerate(config.urls):
        try:
            _sender(url.get_secret_value(), number)
        except UserError as error:
            yield str(error)


def notify(issued: Issue, config: NotifyConfig) -> Iterator[str]:
    """Yields a line for each address. A failure is such a line, and no error."""
    if not config.urls:
        return
    if issued.is_outdated:
        yield "Notify: a later forecast has been issued already, so nothing was sent."
        return
    products = Products(issued.products_uri)
    position, alerts = len(products.starts) - 1, products.metadata.alerts
    places = followed_places(products, position)
    with exclusive_everywhere(fingerprint("notify", issued.name), "notify"):
        for number, secret in enumerate(config.urls):
            url, about = secret.get_secret_value(), f"Notify, address {number + 1}:"
            record_uri = f"{memory_folder(issued.name, products)}/told/{_key_of(url, issued.name)}.json"
            told = storage.read_json(record_uri) if storage.exists(record_uri) else {}
            changes, levels = compared(told, places, config.level)
            if changes:
                groups = change_lines(changes, products.metadata.level_names, _MOST_LISTED)
                kinds = ", ".join(dict.fromkeys(change.kind for change in changes))
                title = f"{'Test: ' * (alerts.status == 'Test')}Heat warnings for {issued.name}: {kinds}"
                paragraphs = [
                    *("\n".join([heading, *lines]) for heading, lines in groups.items()),
                    " ".join(["Now:", *headline_of(products, position, places)]),
                    f"From the forecast of {label(issued.start)} UTC. {alerts.web or ''}".strip(),
                ]
                if problem := _send(url, number, title, "\n\n".join(paragraphs)):
                    yield f"{about} NOT SENT. {problem} The next run will send it."
                    continue
            storage.write_json(record_uri, levels)
            yield f"{about} {'sent' if changes else 'nothing has changed, so nothing was sent'}."


def _key_of(url: str, name: str) -> str:
    """A slow hash, since a secret may have been written into the address itself."""
    return hashlib.scrypt(url.encode(), salt=name.encode(), n=1 << 14, r=8, p=1, dklen=8).hex()


def _send(url: str, number: int, title: str, body: str) -> str | None:
    """Returns what went wrong, if anything did."""
    try:
        sender = _sender(url, number)
    except UserError as error:
        return str(error)
    with _silenced():
        is_sent = sender.notify(title=title, body=body, body_format="text")
    return None if is_sent else "The server could not be reached, or refused the message."
