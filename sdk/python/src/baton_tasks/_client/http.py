"""Requests to a manager's API."""

import contextlib
import http.client
import json
import os
import time
import urllib.parse
from collections.abc import Callable, Iterator
from typing import Any

from baton_tasks._client.checking import refuse_change
from baton_tasks._client.connection import Connection
from baton_tasks._errors import Refused, Silent, Unreachable

# Seconds. A load balancer may forget an idle connection in silence. So one that has been idle for `DOUBTED_AFTER` gets
# only `TO_ANSWER` before the request is made on a new one, and one that has been for `KEPT_FOR` is not used.
DOUBTED_AFTER, TO_ANSWER, KEPT_FOR = 0.2, 2.0, 60.0
# A larger request may rightly take long.
SMALL_REQUEST = 1 << 16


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

    def request(
        self,
        method: str,
        rest: str,
        body: bytes | None = None,
        header: str = "",
        *,
        wait: float = 0,
        timeout: float | None = None,
        may_repeat: bool = True,
    ) -> dict[str, Any]:
        """`rest` is what follows the root in the path, and `header` is one more, with its name.

        The manager may hold the request for `wait` seconds, and is given up on after `timeout` of silence.
        """
        request, timeout = self._text(method, rest, body or b"", header), min(timeout or self._timeout, self._timeout)
        kept, is_doubted = self._kept(may_repeat and len(request) < SMALL_REQUEST)
        limit = min(wait + TO_ANSWER, timeout) if is_doubted else timeout
        try:
            reply, connection, _ = self._exchange(kept, request, limit, b"".join)
        except Unreachable as error:
            if not is_doubted or error.__cause__ is None:
                raise
            self._close_idle()
            if limit == timeout:
                raise
            reply, connection, _ = self._exchange(None, request, timeout - limit, b"".join)
        self._release(connection)
        return reply

    def hold(self, rest: str, body: bytes) -> tuple[dict[str, Any], Connection, Iterator[bytes]]:
        """A POST whose reply stays open. It gives the first line, the connection to close, and what comes later."""
        return self._exchange(self._kept(False)[0], self._text("POST", rest, body, ""), self._timeout, first_line)

    def open(self, rest: str, silence: float) -> tuple[Connection, Iterator[bytes]]:
        """A GET whose reply stays open. It gives the connection to close, and the body as it comes."""
        return self._exchange(None, self._text("GET", rest, b"", ""), silence, lambda _: b"{}")[1:]

    def _text(self, method: str, rest: str, body: bytes, header: str) -> bytes:
        if method != "GET":
            refuse_change()
        headers = f"{self._headers}{header}\r\n" if header else self._headers
        return f"{method} {self._prefix}{rest} HTTP/1.1\r\n{headers}Content-Length: {len(body)}\r\n\r\n".encode() + body

    def _exchange(
        self, kept: Connection | None, request: bytes, timeout: float, read: Callable[[Iterator[bytes]], bytes]
    ) -> tuple[dict[str, Any], Connection, Iterator[bytes]]:
        try:
            connection = kept or Connection(self._scheme, self._address, timeout)
            try:
                connection.set_timeout(timeout)
                status, parts = connection.exchange(request)
                text = read(parts) if status < 300 else b"".join(parts)
                reply = {} if status == 204 else self._parse(status, text)
            except BaseException:
                connection.close()
                raise
        except (OSError, ValueError, http.client.HTTPException) as error:
            kind = Silent if isinstance(error, TimeoutError) else Unreachable
            raise kind(f"no answer from the manager at {self._address}: {error}") from error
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
            connection.idle_since = time.monotonic()
            self._idle.append(connection)
        else:
            connection.close()

    def _kept(self, may_be_doubted: bool) -> tuple[Connection | None, bool]:
        """A connection that is open already, and whether it may have been forgotten."""
        with contextlib.suppress(IndexError):
            while connection := self._idle.pop():
                idle_for = time.monotonic() - connection.idle_since
                if idle_for < (KEPT_FOR if may_be_doubted else DOUBTED_AFTER) and connection.is_usable():
                    return connection, idle_for >= DOUBTED_AFTER
                connection.close()
        return None, False

    def _close_idle(self) -> None:
        with contextlib.suppress(IndexError, AttributeError):
            while True:
                self._idle.pop().close()

    def __del__(self) -> None:
        self._close_idle()


def first_line(parts: Iterator[bytes]) -> bytes:
    taken = []
    for part in parts:
        taken.append(part)
        if b"\n" in part:
            break
    return b"".join(taken)


def path(id: str) -> str:
    return "/" + urllib.parse.quote(id, safe="")
