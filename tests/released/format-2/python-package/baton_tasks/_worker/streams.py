"""The standard streams as handlers see them: all output goes to the executor's log, and input is empty."""

import contextlib
import functools
import io
import os
import sys
from collections.abc import Callable
from typing import ClassVar


class Buffer(io.BufferedWriter):
    def close(self) -> None:
        """Other calls are writing to it too."""
        self.flush()


class Output(io.TextIOWrapper):
    def close(self) -> None:
        self.flush()


class CopiedOutput(Output):
    listeners: ClassVar[list[Callable[[str], None]]] = []

    def write(self, text: str, /) -> int:
        count = super().write(text)
        for listen in self.listeners:
            listen(text)
        return count


@functools.cache
def log_pipe() -> int:
    """A copy of standard error that stays open if a handler closes number 2."""
    return os.dup(2)


def open_log() -> Output:
    raw = io.FileIO(log_pipe(), "w", closefd=False)
    kind = CopiedOutput if CopiedOutput.listeners else Output
    return kind(Buffer(raw), encoding="utf-8", errors="backslashreplace", line_buffering=True)


def redirect() -> None:
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    with contextlib.suppress(Exception):
        sys.stdout.flush()
    sys.stdout = sys.stderr = open_log()


def copy_to(listen: Callable[[str], None]) -> None:
    CopiedOutput.listeners.append(listen)
    sys.stdout = sys.stderr = open_log()


def mend() -> None:
    """After a call: replaces a stream that it has closed, taken apart or removed."""
    for name in ("stdout", "stderr", "stdin"):
        try:
            is_broken = getattr(sys, name).closed is True
        except ValueError:
            is_broken = True
        except AttributeError:
            is_broken = getattr(sys, name, None) is None
        if is_broken:
            setattr(sys, name, io.TextIOWrapper(io.BytesIO()) if name == "stdin" else open_log())
