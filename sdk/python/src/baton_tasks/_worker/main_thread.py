"""Lends a worker's main thread to handlers. The event loop starts there, and moves out when it is first asked for."""

import asyncio
import contextvars
import functools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

R = TypeVar("R")


class MainThread:
    def __init__(self) -> None:
        #: Only a worker has one.
        self.loop: asyncio.AbstractEventLoop | None = None
        #: The application's, if handlers do not run on that.
        self.own_loop: asyncio.AbstractEventLoop | None = None
        self.is_wanted = False
        self._in_use = threading.Lock()
        # It holds at most one job, and then None.
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()

    def run(self, function: Callable[[], R]) -> R:
        on_loop = asyncio._get_running_loop() is not None
        if not self.loop or on_loop or not self._in_use.acquire(blocking=False):
            return function()
        try:
            if not self.is_wanted:
                self.is_wanted = True
                self.loop.call_soon_threadsafe(self._move_out, self.loop)
            outcome: Future[R] = Future()
            self._jobs.put((functools.partial(contextvars.copy_context().run, function), outcome))
            return outcome.result()
        finally:
            self._in_use.release()

    def _move_out(self, loop: asyncio.AbstractEventLoop) -> None:
        if threading.current_thread() is threading.main_thread():
            loop.stop()

    def serve(self) -> None:
        """Until `close`."""
        # What runs here must not take the loop for its own.
        asyncio.set_event_loop(self.own_loop or asyncio.new_event_loop())
        while job := self._jobs.get():
            try:
                job[1].set_result(job[0]())
            except BaseException as error:
                job[1].set_exception(error)
            del job

    def close(self) -> None:
        self._jobs.put(None)


MAIN = MainThread()


def prefer_main_thread(function: Callable[[], R]) -> R:
    """In a plain handler, calls it in the main thread, where signals arrive. If another call has that, in this one."""
    return MAIN.run(function)
