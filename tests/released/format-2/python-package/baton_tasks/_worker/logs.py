"""Copies what a handler logs and prints into its task's log."""

import logging
import os
import threading
from collections.abc import Callable, Iterable
from typing import Any

from baton_tasks import _context
from baton_tasks._call_log import CallLog
from baton_tasks._json import readable
from baton_tasks._worker import streams

IS_ON = os.environ.get("BATON_TASK_LOGS") != "false"


class Lent(int):
    """The root logger's level until the application sets one. What only it lets through is for tasks' logs alone."""


LENT = Lent(logging.INFO)
#: The top-level packages that define tasks.
own_packages: set[str] = set()


class ThisThread(threading.local):
    #: What logging's handlers write is the record again, and is not kept a second time.
    is_in_logging = False


this_thread = ThisThread()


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
