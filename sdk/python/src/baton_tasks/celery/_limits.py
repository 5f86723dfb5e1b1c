"""Interrupts a run at its soft or hard time limit, or when it is terminated."""

import contextvars
import ctypes
import math
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from celery.exceptions import SoftTimeLimitExceeded

from baton_tasks import prefer_main_thread
from baton_tasks.celery._turn import Stopped, Turn

R = TypeVar("R")

# Seconds between two looks at the runs.
TICK = 0.05
WATCHED: set["Watch"] = set()


def raise_in(thread: int, error: type[BaseException] | None) -> None:
    """It is raised when the thread next runs Python code. None takes back one that has not been raised yet."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(error) if error else None)


class Watch:
    """`on_hard_limit` is called in a thread of its own."""

    def __init__(self, turn: Turn, soft: float | None, hard: float | None, on_hard_limit: Callable[[], None]) -> None:
        self._turn, self._on_hard_limit, now = turn, on_hard_limit, time.monotonic()
        self._soft, self._hard = now + (soft or math.inf), now + (hard or math.inf)
        self._timing_out = (
            threading.Thread(target=contextvars.copy_context().run, args=[on_hard_limit]) if hard else None
        )
        self._thread: int | None = None
        self._by_signal = False
        self._raised: type[BaseException] | None = None

    def run(self, function: Callable[[], R]) -> R:
        try:
            if self._soft == math.inf:
                return self._run_here(function)
            return prefer_main_thread(lambda: self._run_with_signal(function))
        finally:
            WATCHED.discard(self)
            if self._turn.has_timed_out and self._timing_out:
                self._timing_out.join()

    def _run_with_signal(self, function: Callable[[], R]) -> R:
        """Only a signal ends a call that blocks, and only in the main thread."""
        if threading.current_thread() is threading.main_thread():
            self._by_signal = True
            signal.signal(signal.SIGUSR1, self._on_signal)
        return self._run_here(function)

    def _on_signal(self, *_: Any) -> None:
        if self._thread and self._raised:
            raise self._raised

    def _run_here(self, function: Callable[[], R]) -> R:
        thread = self._thread = threading.get_ident()
        WATCHED.add(self)
        try:
            return function()
        finally:
            with self._turn.shield:
                self._thread = None
                if self._raised:
                    raise_in(thread, None)

    def check(self, now: float) -> None:
        turn = self._turn
        is_due = now >= self._soft or now >= self._hard or turn.context.cancelled
        if not is_due or self._raised is Stopped or not turn.shield.acquire(blocking=False):
            return
        try:
            if not self._thread:
                return
            if now >= self._hard and self._timing_out and not turn.context.cancelled:
                turn.has_timed_out = True
                self._timing_out.start()
            self._soft = math.inf
            self._raised = Stopped if turn.has_timed_out or turn.context.cancelled else SoftTimeLimitExceeded
            if self._by_signal:
                signal.pthread_kill(self._thread, signal.SIGUSR1)
            else:
                raise_in(self._thread, self._raised)
        finally:
            turn.shield.release()


def keep_watch() -> None:
    while True:
        time.sleep(TICK)
        now = time.monotonic()
        for watch in list(WATCHED):
            watch.check(now)
