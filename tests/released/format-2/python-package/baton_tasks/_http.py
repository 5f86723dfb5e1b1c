"""Requests to a manager's API."""

import contextlib
import http.client
import json
import os
import urllib.parse
from collections.abc import Callable, Iterator
from typing import Any

from baton_tasks._connection import Connection
from baton_tasks._errors import Refused, Unreachable


class Http:
    """Keeps up to `keep` connections open between requests. Threads can share one."""

    def __init__(
        self, url: str | None, token: str | None, *, timeout: float, keep: int, root: str = "/v1/tasks"
    ) -> None:
        parts = urllib.parse.urlsplit(url or os.environ.get("BATON_URL") or "http://127.0.0.1:7420")
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError("the manager's URL must be like http://127.0.0.1:7420")
        self._scheme, self._address = parts.scheme, parts.netloc.rpartition("@")[2]
        self._prefix = urllib.parse.quote(parts.path.rstrip("/"), safe="/%") + root
        self._headers = f"Host: {self._address}\r\nContent-Type: application/json\r\n"
        if token := token or os.environ.get("BATON_TOKEN"):
            if not token.isprintable():
                raise ValueError("the token cannot hold control characters")
            self._headers += f"Authorization: Bearer {token}\r\n"
        self._timeout, self._keep = timeout, keep
        self._idle: list[Connection] = []

    def request(self, method: str, rest: str, body: bytes | None = None, header: str = "") -> dict[str, Any]:
        """`rest` is what follows the root in the path, and `header` is one more, with its name."""
        reply, connection, _ = self._exchange(method, rest, body or b"", header, b"".join)
        self._release(connection)
        return reply

    def hold(self, rest: str, body: bytes) -> tuple[dict[str, Any], Connection, Iterator[bytes]]:
        """A POST whose reply stays open. It gives the first line, the connection to close, and what comes later."""
        return self._exchange("POST", rest, body, "", first_line)

    def _exchange(
        self, method: str, rest: str, body: bytes, header: str, read: Callable[[Iterator[bytes]], bytes]
    ) -> tuple[dict[str, Any], Connection, Iterator[bytes]]:
        headers = f"{self._headers}{header}\r\n" if header else self._headers
        head = f"{method} {self._prefix}{rest} HTTP/1.1\r\n{headers}Content-Length: {len(body)}\r\n\r\n"
        try:
            connection = self._connection()
            try:
                status, parts = connection.exchange(head.encode() + body)
                text = read(parts) if status < 300 else b"".join(parts)
                reply = {} if status == 204 else self._parse(status, text)
            except BaseException:
                connection.close()
                raise
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise Unreachable(f"no answer from the manager at {self._address}: {error}") from error
        if status >= 300:
            self._release(connection)
            detail = reply.get("detail", f"status {status}")
            raise Unreachable(detail) if status >= 500 else Refused(status, detail)
        return reply, connection, parts

    def _parse(self, status: int, text: bytes) -> dict[str, Any]:
        try:
            return dict(json.loads(text))
        except (TypeError, ValueError):
            raise Unreachable(f"{self._address} answered {status}, but not as a Baton manager") from None

    def _release(self, connection: Connection) -> None:
        if len(self._idle) < self._keep:
            self._idle.append(connection)
        else:
            connection.close()

    def _connection(self) -> Connection:
        with contextlib.suppress(IndexError):
            while not (connection := self._idle.pop()).is_usable():
                connection.close()
            return connection
        return Connection(self._scheme, self._address, self._timeout)

    def __del__(self) -> None:
        for connection in getattr(self, "_idle", ()):
            connection.close()


def first_line(parts: Iterator[bytes]) -> bytes:
    taken = []
    for part in parts:
        taken.append(part)
        if b"\n" in part:
            break
    return b"".join(taken)


def path(id: str) -> str:
    return "/" + urllib.parse.quote(id, safe="")
