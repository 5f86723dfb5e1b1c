"""A thread or a coroutine that sleeps until any thread wakes it."""

import asyncio
import contextlib
import threading
from collections.abc import Iterable
from typing import Any


class SleepingThread:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()

    def sleep(self) -> None:
        self._lock.acquire()

    def wake(self) -> None:
        self._lock.release()


Sleeper = SleepingThread | asyncio.Future[Any]


def wake(sleepers: Iterable[Sleeper]) -> None:
    """Each loop is roused once for all its coroutines, since that takes a system call."""
    by_loop: dict[asyncio.AbstractEventLoop, list[asyncio.Future[Any]]] = {}
    for sleeper in sleepers:
        if isinstance(sleeper, SleepingThread):
            sleeper.wake()
        else:
            by_loop.setdefault(sleeper.get_loop(), []).append(sleeper)
    for loop, futures in by_loop.items():
        if loop is running_loop():
            resolve(futures)
        else:
            # A handler's own loop may have been closed.
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(resolve, futures)


def resolve(futures: list[asyncio.Future[Any]]) -> None:
    for future in futures:
        if not future.done():
            future.set_result(None)


def running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None
