"""What a call has started and not waited for.

When `asyncio.gather(charge(), refuse())` raises, `charge` runs on. If the call were answered then, its retry or its
revert would race that work. So tasks, jobs in thread pools and threads are noted as they start, and ended first.
"""

import asyncio
import concurrent.futures
import contextlib
import threading
import time
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from baton_tasks._errors import Cancelled, Suspended

# Seconds. After a success, what is left is likely to be meant as background work, and gets this long to end.
AFTER_SUCCESS = 1.0
# A thread cannot be cancelled, and may be a library's own that never ends.
FOR_A_THREAD = 5.0


class Leftovers:
    def __init__(self, on_child: Callable[[int], None]) -> None:
        self.tasks: set[asyncio.Future[Any]] = set()
        self.jobs: set[concurrent.futures.Future[Any]] = set()
        self.threads: set[threading.Thread] = set()
        #: Tells the executor, which kills the process if the call is cancelled or fails.
        self.on_child = on_child
        #: Processes of `multiprocessing` that are not this one's children, so that the executor will not kill them.
        self.from_fork_server: list[Any] = []
        # Callbacks of a connection that it opened keep its context long after it has ended.
        self.is_open = True

    def __bool__(self) -> bool:
        return bool(self.tasks or self.jobs or self.threads)

    def forget_ended_threads(self) -> None:
        self.threads.difference_update([thread for thread in list(self.threads) if not thread.is_alive()])

    def kill_processes(self) -> None:
        for process in list(self.from_fork_server):
            # The handler may have closed it.
            with contextlib.suppress(ValueError):
                if process.is_alive():
                    process.kill()

    def close(self, failed: bool) -> None:
        self.is_open = False
        if failed:
            self.kill_processes()

    async def end(self, failed: bool) -> str | None:
        """Gives a warning if something was cut short, or runs on."""
        if not failed:
            await self._until_ended(AFTER_SUCCESS)
        cut = [] if failed else [name_of(task) for task in self.tasks]
        # A task's `finally` may start another.
        while self.tasks:
            for task in self.tasks:
                task.cancel()
            await asyncio.wait(list(self.tasks))
        if failed:
            for job in list(self.jobs):
                job.cancel()
            while self.jobs:
                await asyncio.sleep(0.005)
            await self._until_ended(FOR_A_THREAD)
        advice = "Wait for such work, enqueue it, or start it once for the whole process."
        if cut:
            return f"it returned while {', '.join(cut[:5])} still ran, which was cancelled. {advice}"
        return f"it has left a thread running. {advice}" if self else None

    async def _until_ended(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while True:
            self.forget_ended_threads()
            if not self or time.monotonic() >= deadline:
                return
            await asyncio.sleep(0.002)


CURRENT: ContextVar[Leftovers | None] = ContextVar("baton_leftovers", default=None)


def name_of(task: Any) -> str:
    return f"`{getattr(task.get_coro(), '__qualname__', task.get_name())}`"


def still_open(owner: Leftovers | None) -> Leftovers | None:
    return owner if owner is not None and owner.is_open else None


def new_loop() -> asyncio.AbstractEventLoop:
    return watched(asyncio.new_event_loop())


def applications_loop() -> asyncio.AbstractEventLoop:
    """The one that its imports may have bound things to, or else one of the kind that they have chosen."""
    with warnings.catch_warnings(), contextlib.suppress(RuntimeError):
        warnings.simplefilter("ignore", DeprecationWarning)
        if not (loop := asyncio.get_event_loop()).is_closed() and not loop.is_running():
            return watched(loop)
    return new_loop()


def watched(loop: asyncio.AbstractEventLoop) -> asyncio.AbstractEventLoop:
    """It is not done by a task factory, since a loop has only one and the application may set its own."""
    create_task = loop.create_task

    def create_and_note(coroutine: Any, **options: Any) -> asyncio.Task[Any]:
        task = create_task(coroutine, **options)
        context = options.get("context")
        if (owner := still_open(CURRENT.get() if context is None else context.get(CURRENT))) is not None:
            owner.tasks.add(task)
            task.add_done_callback(owner.tasks.discard)
        return task

    def report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        # A wait in a task of its own is no failure, even if the handler never gets as far as awaiting that task.
        if not isinstance(context.get("exception"), Suspended | Cancelled):
            loop.default_exception_handler(context)

    if loop.get_exception_handler() is None:
        loop.set_exception_handler(report)
    vars(loop)["create_task"] = create_and_note
    return loop
