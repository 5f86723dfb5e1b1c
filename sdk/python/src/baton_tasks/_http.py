"""Requests to a manager's API."""

import http.client
import json
import os
import selectors
import urllib.parse
from typing import Any

from baton_tasks._errors import Refused, Unreachable

# `select` cannot take a file number above 1023, and Windows has no `poll`.
Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Http:
    """Keeps up to `keep` connections open between requests. Threads can share one."""

    def __init__(self, url: str | None, token: str | None, *, timeout: float, keep: int) -> None:
        parts = urllib.parse.urlsplit(url or os.environ.get("BATON_URL") or "http://127.0.0.1:7420")
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError("the manager's URL must be like http://127.0.0.1:7420")
        self._kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        self._address = parts.netloc.rpartition("@")[2]
        self._prefix = f"{parts.path.rstrip('/')}/v1/tasks"
        self._headers = {"Content-Type": "application/json"}
        if token := token or os.environ.get("BATON_TOKEN"):
            if not token.isprintable():
                raise ValueError("the token cannot hold control characters")
            self._headers["Authorization"] = f"Bearer {token}"
        self._timeout, self._keep = timeout, keep
        self._idle: list[http.client.HTTPConnection] = []

    def request(self, method: str, rest: str, body: bytes | None = None) -> dict[str, Any]:
        """`rest` is what follows /v1/tasks in the path."""
        connection = self._connection()
        try:
            connection.request(method, self._prefix + rest, body, self._headers)
            response = connection.getresponse()
            text = response.read()
        except BaseException as error:
            connection.close()
            if isinstance(error, OSError | http.client.HTTPException):
                raise Unreachable(f"no answer from the manager at {self._address}: {error}") from error
            raise
        if len(self._idle) < self._keep:
            self._idle.append(connection)
        else:
            connection.close()
        try:
            reply = dict(json.loads(text))
        except (TypeError, ValueError):
            raise Unreachable(f"{self._address} answered {response.status}, but not as a Baton manager") from None
        if response.status >= 500:
            raise Unreachable(reply.get("detail", response.reason))
        if response.status >= 300:
            raise Refused(response.status, reply.get("detail", response.reason))
        return reply

    def _connection(self) -> http.client.HTTPConnection:
        try:
            connection = self._idle.pop()
        except IndexError:
            return self._kind(self._address, timeout=self._timeout)
        if connection.sock:
            with Selector() as selector:
                selector.register(connection.sock, selectors.EVENT_READ)
                # An idle connection has something to read only if the server has closed it. Once closed here too, it
                # opens again by itself.
                if selector.select(0):
                    connection.close()
        return connection

    def __del__(self) -> None:
        for connection in getattr(self, "_idle", ()):
            connection.close()


def path(id: str) -> str:
    return "/" + urllib.parse.quote(id, safe="")
