"""JSON-RPC lines to and from the executor."""

import json
import os
import sys
import threading
from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any


def to_json(value: object) -> str | float:
    """Times and durations, in the forms that a task's fields take."""
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return value.total_seconds()
    raise TypeError(f"a {type(value).__name__} is not JSON; give text, a number, a list or a dict in its place")


encode = json.JSONEncoder(allow_nan=False, separators=(",", ":"), default=to_json).encode


def readable(text: object) -> str:
    """Text less its lone surrogates, which Python uses for bad bytes and which are not Unicode."""
    return str(text).encode(errors="backslashreplace").decode()


class Pipes:
    """Takes standard input and output for itself, so that no handler, library or child process can disturb them."""

    def __init__(self) -> None:
        self._input = os.fdopen(os.dup(0), "rb")
        self._output = os.fdopen(os.dup(1), "wb")
        self._lock = threading.Lock()
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)
        sys.stdout.flush()
        sys.stdout = sys.stderr
        # What was printed during imports may have left a line open.
        self._output.write(b"\n")

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (json.loads(line) for line in self._input)

    def send(self, **message: object) -> None:
        line = encode({"jsonrpc": "2.0", **message}).encode() + b"\n"
        with self._lock:
            self._output.write(line)
            self._output.flush()
