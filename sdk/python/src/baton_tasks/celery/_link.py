"""The manager that a `baton://` URL names."""

import functools
import math
import urllib.parse
from typing import Any

from baton_tasks import Baton, Client, Handle, Refused, Task, Unreachable

SCHEMES = {"baton": "http", "batons": "https"}
# Seconds.
TO_END = 10.0


class Link:
    #: Seconds for which a manager that is away is tried again. A worker sets it before it makes any link.
    patience = 30.0

    def __init__(self, url: str) -> None:
        parts = urllib.parse.urlsplit(url)
        address = parts.netloc.rpartition("@")[2]
        self._url = f"{SCHEMES[parts.scheme]}://{address}{parts.path}" if address else None
        self._token = urllib.parse.unquote(parts.password or parts.username or "")
        self.baton = Baton("celery", url=self._url, token=self._token, retry_for=self.patience)
        self._any_task = self.baton.remote("any")

    def handle(self, id: str) -> Handle[Any]:
        return self._any_task.handle(id)

    def find(self, id: str, wait: float = 0, timeout: float = math.inf) -> Task | None:
        try:
            return dict(self.handle(id).get(wait, timeout=timeout))
        except Refused as refusal:
            if refusal.status == 404:
                return None
            raise

    def executors(self) -> list[dict[str, Any]]:
        return Client(self._url, self._token).executors()

    def let_end(self, id: str) -> None:
        """For a task that is just ending."""
        try:
            self.find(id, TO_END)
        except Unreachable:
            # A request that waits is repeated only for as long as it would have waited.
            self.find(id)

    def tell(self, id: str, name: str, message: object = None, key: str | None = None) -> None:
        """For a message that means nothing to a task that has ended."""
        try:
            self.handle(id).send(name, message, idempotency_key=key)
        except Refused as refusal:
            if refusal.status not in (404, 409):
                raise


link_to = functools.cache(Link)


def is_baton(url: object) -> bool:
    return isinstance(url, str) and url.partition("://")[0] in SCHEMES
