"""Copies what a handler logs and prints into its task's log.

Each entry is sent at once. So none is lost in a crash, and a handler that logs faster than the executor reads waits
for it, as it does for its own output.
"""

import logging
import os
import signal
import threading
from collections.abc import Callable, Iterable
from typing import Any

from baton_tasks import _context
from baton_tasks._json import readable
from baton_tasks._worker import streams

IS_ON = os.environ.get("BATON_TASK_LOGS") != "false"
# What the executor keeps of one entry, less room for the mark of a cut.
ENTRY_BYTES = 8_000
# Even if each needs an escape, the line is then short enough that a pipe takes it whole or not at all.
ATOMIC_BYTES = 600
SIGNALS = signal.valid_signals()


class Lent(int):
    """The root logger's level until the application sets one. What only it lets through is for tasks' logs alone."""


LENT = Lent(logging.INFO)
#: The top-level packages that define tasks.
own_packages: set[str] = set()


class ThisThread(threading.local):
    #: What logging's handlers write is the record again, and is not kept a second time.
    is_in_logging = False


this_thread = ThisThread()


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


def current() -> CallLog | None:
    context = _context.CURRENT.get()
    return context._log if context and not this_thread.is_in_logging else None


def install() -> None:
    """Before the application is imported. A handler of our own would change what `basicConfig` does, so it has none."""
    if not IS_ON:
        return
    call_handlers = logging.Logger.callHandlers

    def call_handlers_and_keep(logger: logging.Logger, record: logging.LogRecord) -> None:
        log, was_in_logging = current(), this_thread.is_in_logging
        is_lent = record.levelno < logging.WARNING and logger.getEffectiveLevel() is LENT
        try:
            this_thread.is_in_logging = True
            if not is_lent:
                # First, since their filters may take secrets out of the record.
                call_handlers(logger, record)
            if log and is_for_the_task(record, is_lent):
                log.add(level_of(record), message_of(record))
        finally:
            this_thread.is_in_logging = was_in_logging

    def keep_output(piece: str) -> None:
        if log := current():
            log.write(piece)

    logging.Logger.callHandlers = call_handlers_and_keep  # type: ignore[method-assign, assignment]
    if logging.root.level == logging.WARNING:
        logging.root.setLevel(LENT)
    streams.copy_to(keep_output)


def note_own(functions: Iterable[Callable[..., Any]]) -> None:
    own_packages.update(str(getattr(each, "__module__", "")).partition(".")[0] for each in functions)


def is_for_the_task(record: logging.LogRecord, is_lent: bool) -> bool:
    package = str(record.name).partition(".")[0]
    # Nobody has asked for the INFO of installed libraries, and an HTTP client's has URLs with secrets in them.
    is_unasked = is_lent and f"-packages{os.sep}" in str(record.pathname) and package not in own_packages
    return package != "baton_tasks" and not is_unasked


def level_of(record: logging.LogRecord) -> str:
    levels = (("error", logging.ERROR), ("warning", logging.WARNING), ("info", logging.INFO))
    return next((name for name, least in levels if record.levelno >= least), "debug")


def message_of(record: logging.LogRecord) -> str:
    """With its traceback. A record that cannot be formatted must not fail the handler."""
    try:
        return logging.Formatter().format(record)
    except Exception:
        try:
            logging.Formatter().format(record)
        except Exception as error:
            return f"{readable(record.msg)} (it cannot be formatted: {readable(error)})"
        # So it came from elsewhere, as a time limit's exception does.
        raise
