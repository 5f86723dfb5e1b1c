"""Requests to a manager's API."""

import contextlib
import http.client
import json
import os
import urllib.parse
from typing import Any

from baton_tasks._connection import Connection
from baton_tasks._errors import Refused, Unreachable


class Http:
    """Keeps up to `keep` connections open between requests. Threads can share one."""

    def __init__(self, url: str | None, token: str | None, *, timeout: float, keep: int) -> None:
        parts = urllib.parse.urlsplit(url or os.environ.get("BATON_URL") or "http://127.0.0.1:7420")
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError("the manager's URL must be like http://127.0.0.1:7420")
        self._scheme, self._address = parts.scheme, parts.netloc.rpartition("@")[2]
        self._prefix = urllib.parse.quote(parts.path.rstrip("/"), safe="/%") + "/v1/tasks"
        self._headers = f"Host: {self._address}\r\nContent-Type: application/json\r\n"
        if token := token or os.environ.get("BATON_TOKEN"):
            if not token.isprintable():
                raise ValueError("the token cannot hold control characters")
            self._headers += f"Authorization: Bearer {token}\r\n"
        self._timeout, self._keep = timeout, keep
        self._idle: list[Connection] = []

    def request(self, method: str, rest: str, body: bytes | None = None, key: str | None = None) -> dict[str, Any]:
        """`rest` is what follows /v1/tasks in the path, and `key` makes the request safe to repeat."""
        headers = self._headers if key is None else f"{self._headers}Idempotency-Key: {key}\r\n"
        head = f"{method} {self._prefix}{rest} HTTP/1.1\r\n{headers}Content-Length: {len(body or b'')}\r\n\r\n"
        try:
            status, text = self._exchange(head.encode() + (body or b""))
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise Unreachable(f"no answer from the manager at {self._address}: {error}") from error
        try:
            reply = dict(json.loads(text))
        except (TypeError, ValueError):
            raise Unreachable(f"{self._address} answered {status}, but not as a Baton manager") from None
        if status >= 500:
            raise Unreachable(reply.get("detail", f"status {status}"))
        if status >= 300:
            raise Refused(status, reply.get("detail", f"status {status}"))
        return reply

    def _exchange(self, request: bytes) -> tuple[int, bytes]:
        connection = self._connection()
        try:
            reply = connection.exchange(request)
        except BaseException:
            connection.close()
            raise
        if len(self._idle) < self._keep:
            self._idle.append(connection)
        else:
            connection.close()
        return reply

    def _connection(self) -> Connection:
        with contextlib.suppress(IndexError):
            while not (connection := self._idle.pop()).is_usable():
                connection.close()
            return connection
        return Connection(self._scheme, self._address, self._timeout)

    def __del__(self) -> None:
        for connection in getattr(self, "_idle", ()):
            connection.close()


def path(id: str) -> str:
    return "/" + urllib.parse.quote(id, safe="")
