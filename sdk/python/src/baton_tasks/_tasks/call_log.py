"""The entries that one call adds to its task's log.

Each entry is sent at once. So none is lost in a crash, and a handler that logs faster than the executor reads waits
for it, as it does for its own output.
"""

import select
import signal
import threading
from collections.abc import Callable
from typing import Any

# What the executor keeps of one entry, less room for the mark of a cut.
ENTRY_BYTES = 8_000
# Even if each needs an escape, the line is then short enough that a pipe takes it whole or not at all.
# Windows has no signals to block, and only the test runner gets here there.
ATOMIC_BYTES = (select.PIPE_BUF - 496) // 6 if hasattr(signal, "pthread_sigmask") else 2 * ENTRY_BYTES
SIGNALS = signal.valid_signals()


class CallLog:
    def __init__(self, tell: Callable[[str, dict[str, Any]], None]) -> None:
        self._tell = tell
        #: By thread, since `print` writes a line in pieces.
        self._unended: dict[int, str] = {}

    def add(self, level: str, message: str) -> None:
        text = message.encode(errors="backslashreplace")
        if len(text) > ENTRY_BYTES:
            # In the middle, since a traceback ends with its cause.
            text = b"%s [%d bytes cut] %s" % (
                text[: ENTRY_BYTES // 2],
                len(text) - ENTRY_BYTES,
                text[-ENTRY_BYTES // 2 :],
            )
        params = {"level": level, "message": text.decode(errors="ignore")}
        if len(text) <= ATOMIC_BYTES or threading.current_thread() is not threading.main_thread():
            return self._tell("log", params)
        # A signal's handler that raises, as for a time limit, must not leave half a line in the pipe.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, ())
        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
            self._tell("log", params)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def write(self, piece: str) -> None:
        thread = threading.get_ident()
        text = self._unended.pop(thread, "") + piece
        if not text.endswith("\n") and len(text) < ENTRY_BYTES:
            self._unended[thread] = text
        elif text.strip():
            self.add("info", text.removesuffix("\n"))

    def flush(self) -> None:
        for thread in list(self._unended):
            if (text := self._unended.pop(thread, "")).strip():
                self.add("info", text)
