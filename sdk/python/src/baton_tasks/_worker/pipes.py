"""JSON-RPC lines to and from the executor."""

import json
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from baton_tasks._json import encode
from baton_tasks._steps.asks import Suspension
from baton_tasks._worker import streams


class Received(NamedTuple):
    line: bytes
    message: dict[str, Any]
    #: Why Python cannot read one of its numbers. `message` then has text in place of such numbers.
    fault: str | None


# `json.loads` also guesses the encoding and looks for spaces, which takes as long as to read a short line.
decode_start = json.JSONDecoder().raw_decode


def parse(line: bytes) -> Received:
    try:
        return Received(line, decode_start(line.decode())[0], None)
    except ValueError as error:
        return Received(
            line, json.loads(line, parse_int=lambda text: int(text) if len(text) < 100 else text), str(error)
        )


def notification(method: str, params: dict[str, Any]) -> bytes:
    return encode({"jsonrpc": "2.0", "method": method, "params": params}).encode() + b"\n"


def refuse_windows() -> None:
    if sys.platform == "win32":
        sys.exit(
            "Baton's workers and its `baton` command do not run on Windows itself. Start them in WSL. "
            "Enqueueing and `app.testing()` work here."
        )


class Pipes:
    """Takes standard input and output for itself, so that no handler, library or child process can disturb them."""

    def __init__(self) -> None:
        self._input, self._output = os.dup(0), os.dup(1)
        # A finalizer or a signal's handler may log while its thread is writing.
        self._lock = threading.RLock()
        streams.redirect()
        os.register_at_fork(after_in_child=self._let_go)
        # What was printed during imports may have left a line open.
        self.write(b"\n")

    def _let_go(self) -> None:
        """A forked child must not answer, nor keep the pipes open when its parent has died."""
        self._lock = threading.RLock()
        with open(os.devnull, "r+b") as nothing:
            for pipe in (self._input, self._output):
                os.dup2(nothing.fileno(), pipe, inheritable=False)

    def batches(self, wait_to_read: Callable[[int], None] = lambda _: None) -> Iterator[list[Received]]:
        """All that has arrived each time, until the executor closes the pipe."""
        unread = bytearray()
        while True:
            wait_to_read(self._input)
            if not (chunk := os.read(self._input, 1 << 16)):
                return
            unread += chunk
            if b"\n" in chunk:
                *lines, rest = bytes(unread).split(b"\n")
                unread[:] = rest
                yield [parse(line) for line in lines if line]

    def write(self, lines: bytes) -> None:
        with self._lock:
            unsent = memoryview(lines)
            while unsent:
                unsent = unsent[os.write(self._output, unsent) :]

    def tell(self, method: str, params: dict[str, Any]) -> None:
        self.write(notification(method, params))

    def tell_about(self, call: int, method: str, params: dict[str, Any]) -> None:
        self.tell(method, {"id": call, **params})


def about(call: int, method: str, fields: bytes) -> bytes:
    """`fields` are the other params, as JSON with no braces."""
    return b'{"jsonrpc":"2.0","method":"%s","params":{"id":%d,%s}}\n' % (method.encode(), call, fields)


def answer(call: int, outcome: bytes | dict[str, Any] | Suspension) -> bytes:
    """`outcome` is a result as JSON, an error or a suspension."""
    if isinstance(outcome, Suspension):
        return answer(call, b"null")
    if isinstance(outcome, bytes):
        return b'{"jsonrpc":"2.0","id":%d,"result":%s}\n' % (call, outcome)
    return encode({"jsonrpc": "2.0", "id": call, "error": outcome}).encode() + b"\n"
