"""One HTTP/1.1 connection.

`http.client` opens it. It does not read the replies, since its parser of headers costs more than all the rest of an
`enqueue`, and only three headers matter here.
"""

import contextlib
import http.client
import os
import selectors
import socket
from collections.abc import Iterator

LONGEST_LINE = 1 << 16
MOST_HEADERS = 200
# `select` cannot take a file number above 1023, and Windows has no `poll`.
Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Connection:
    def __init__(self, scheme: str, address: str, timeout: float) -> None:
        kind = http.client.HTTPSConnection if scheme == "https" else http.client.HTTPConnection
        self._opened = kind(address, timeout=timeout)
        self._opened.connect()
        self._socket = self._opened.sock
        self._reader = self._socket.makefile("rb")
        self._selector = Selector()
        self._selector.register(self._socket, selectors.EVENT_READ)
        self._is_last = False
        #: When it was last put aside.
        self.idle_since = 0.0

    def set_timeout(self, seconds: float) -> None:
        if self._socket.gettimeout() != seconds:
            self._socket.settimeout(seconds)

    def is_usable(self) -> bool:
        """An idle connection has something to read only if the server has closed it."""
        return not self._is_last and not self._selector.select(0)

    def exchange(self, request: bytes) -> tuple[int, Iterator[bytes]]:
        """Gives the reply's status, and its body as it comes. It raises `OSError`, or `ValueError` if it is no HTTP."""
        self._socket.sendall(request)
        version, status, *_ = self._line().split()
        headers = self._headers()
        self._is_last = version != b"HTTP/1.1" or b"close" in headers.get(b"connection", b"")
        return int(status), iter(()) if status == b"204" else self._body(headers)

    def _body(self, headers: dict[bytes, bytes]) -> Iterator[bytes]:
        if b"chunked" in headers.get(b"transfer-encoding", b""):
            while size := int(self._line().partition(b";")[0], 16):
                yield self._exactly(size + 2)[:-2]
            self._headers()
        elif b"content-length" in headers:
            yield self._exactly(int(headers[b"content-length"]))
        else:
            self._is_last = True
            yield from self._reader

    def _headers(self) -> dict[bytes, bytes]:
        headers: dict[bytes, bytes] = {}
        for _ in range(MOST_HEADERS):
            name, colon, value = self._line().lower().partition(b":")
            if not colon:
                return headers
            headers[name] = value
        raise ValueError("the reply has too many headers")

    def _line(self) -> bytes:
        line: bytes = self._reader.readline(LONGEST_LINE)
        if not line.endswith(b"\n"):
            raise ConnectionError("the connection was closed")
        return line

    def _exactly(self, count: int) -> bytes:
        data: bytes = self._reader.read(count)
        if len(data) != count:
            raise ConnectionError("the connection was closed")
        return data

    def hang_up(self) -> None:
        """From any thread. One that is reading finds the connection closed."""
        with contextlib.suppress(OSError):
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)

    def disown(self) -> None:
        """In a forked child, so that the connection ends when the parent does."""
        with contextlib.suppress(OSError):
            os.close(self._socket.detach())

    def close(self) -> None:
        self._reader.close()
        self._opened.close()
