"""A thread that sleeps until another wakes it, and an alarm for what must be looked at later."""

import contextvars
import heapq
import itertools
import threading
import time
import traceback
from collections.abc import Callable


class SleepingThread:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()

    def sleep(self) -> None:
        self._lock.acquire()

    def wake(self) -> None:
        self._lock.release()


class Alarm:
    """One thread serves all calls, each of which has only a few entries."""

    def __init__(self) -> None:
        self.renew_lock()
        self._entries: list[tuple[float, int, Callable[[], None]]] = []
        self._numbers = itertools.count()
        self._thread: threading.Thread | None = None

    def renew_lock(self) -> None:
        self._changed = threading.Condition()

    def set(self, at: float, ring: Callable[[], None]) -> None:
        """`at` is by `time.monotonic`."""
        with self._changed:
            heapq.heappush(self._entries, (at, next(self._numbers), ring))
            self._changed.notify()
            if not (self._thread and self._thread.is_alive()):
                self._thread = threading.Thread(target=self._serve, name="baton-alarm", daemon=True)
                # It belongs to no call.
                contextvars.Context().run(self._thread.start)

    def _serve(self) -> None:
        while True:
            try:
                self._next()()
            except Exception:
                traceback.print_exc()

    def _next(self) -> Callable[[], None]:
        with self._changed:
            while not self._entries or self._entries[0][0] > time.monotonic():
                self._changed.wait(self._entries[0][0] - time.monotonic() if self._entries else None)
            return heapq.heappop(self._entries)[2]


ALARM = Alarm()
