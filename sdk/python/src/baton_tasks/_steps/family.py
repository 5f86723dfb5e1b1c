"""All the branches of one call. It tells the journal when they have settled."""

from __future__ import annotations

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextvars import Context, ContextVar
from types import MappingProxyType
from typing import Any, Protocol

from baton_tasks._steps.branch import STEP, UNKNOWN, Branch
from baton_tasks._steps.coroutines import Coroutines, follow
from baton_tasks._steps.sleepers import ALARM
from baton_tasks._steps.threads import Strand, Threads

Loop = asyncio.AbstractEventLoop

# Seconds between two looks at threads that are running, since nothing tells when one blocks.
SHORTEST_POLL = 0.0001
LONGEST_POLL = 0.02


class Listener(Protocol):
    @property
    def is_idle(self) -> bool:
        """Nothing depends on whether the handler has settled."""
        ...

    def settle(self) -> None: ...


class Family:
    """Every call has one, so it starts with next to nothing."""

    listener: Listener | None = None
    loops: Mapping[Loop, Coroutines] = MappingProxyType({})
    threads: Threads | None = None
    #: Where the handler itself runs.
    thread: int | None = None
    task: asyncio.Task[Any] | None = None
    is_closed = False
    #: What the handler's only task awaits, once its step is recorded.
    to_wake: asyncio.Future[None] | None = None
    _busy_threads = 0
    _is_settling = _is_asked_again = False
    _alarm = math.inf
    _poll = SHORTEST_POLL

    def __init__(self, lock: threading.RLock, package: str, tasks: Iterable[Any]) -> None:
        """`tasks` are those that the call has started on the shared loop."""
        self.lock, self.package, self._tasks, self.root = lock, package, tasks, Branch()

    def close(self) -> None:
        self.is_closed, self.listener, self.task, self.loops = True, None, None, Family.loops

    # Which branch is this?

    def is_alone(self) -> bool:
        """Whether the handler has just one branch."""
        count = len(self.threads) - len(self.threads.with_loop) if self.threads is not None else bool(self.thread)
        for each in self.loops.values():
            count += len(each.tasks)
        return count <= 1

    def only_task(self) -> Coroutines | None:
        """Set if this code runs in the handler's own task, and that has started no other branch."""
        followed = self.loops.get(asyncio._get_running_loop())  # type: ignore[arg-type]
        return followed if followed and followed.only and self.threads is None else None

    def follow_this_loop(self) -> Coroutines:
        """Tasks that have begun already cannot be told apart."""
        loop = asyncio.get_running_loop()
        if followed := self.loops.get(loop):
            return followed
        follow(loop, find)
        with self.lock:
            if self.task and self.task.get_loop() is loop:
                first, branch, others = self.task, self.root, list(self._tasks)
            else:
                # A thread of the handler runs a loop of its own.
                first, *others = sorted(asyncio.all_tasks(), key=age)
                branch = self.this_strand().branch.child("loop")
                self._with_threads().with_loop.add(threading.get_ident())
            followed = Coroutines(self, loop, first, branch)
            if self.threads is not None:
                followed.begin_counting()
            for task in others:
                if task is not first and not task.done():
                    followed.tasks[task] = branch.child(UNKNOWN)
                    followed.suspect(task)
                    followed.begin_counting(is_late=True)
            self.loops = {**self.loops, loop: followed}
        return followed

    def this_task(self) -> tuple[Branch, Coroutines | None]:
        if self.is_closed:
            return self.root, None
        loop = asyncio.get_running_loop()
        followed, task = self.loops.get(loop) or self.follow_this_loop(), asyncio.current_task(loop)
        if task is None:
            return self.root, followed
        return followed.tasks.get(task) or followed.adopt(task), followed

    def this_thread(self) -> Branch:
        if self.threads is None and threading.get_ident() == self.thread:
            return self.root
        with self.lock:
            return self.this_strand().branch

    def this_strand(self) -> Strand:
        """A thread that the call was not seen to start, such as a daemon, has no place among the others."""
        threads, ident = self._with_threads(), threading.get_ident()
        if strand := threads.running.get(ident):
            return strand
        return threads.strangers.setdefault(ident, Strand(Branch(self.root, UNKNOWN)))

    def _with_threads(self) -> Threads:
        if self.threads is None:
            self.threads = Threads(self.package)
            if self.thread:
                self.threads.begin(Strand(self.root), self.thread)
        return self.threads

    def paths(self) -> set[str]:
        """Of the branches that are alive."""
        branches = [branch for each in self.loops.values() for branch in list(each.tasks.values())]
        return {each.path for each in (self.root, *branches, *(self.threads.branches() if self.threads else ()))}

    # Threads, as the worker sees them start

    def add_strand(self, function: str, pool: Any = None) -> Strand:
        loop = asyncio._get_running_loop()
        with self.lock:
            if loop is None:
                starter = self.this_strand()
                parent, starter.since = starter.branch, None if self.is_alone() else starter.since
            else:
                parent = self.this_task()[0] if loop in self.loops else self.root
            strand = Strand(parent.child(function), pool, is_for_a_task=loop is not None)
            self._with_threads().add(strand)
        return strand

    def change_threads(self, change: Callable[[Threads], None]) -> None:
        with self.lock:
            change(self._with_threads())
        self.look()

    # Settling

    def look(self) -> None:
        """Something has changed. From any thread."""
        if not self.to_wake and (not self.listener or self.listener.is_idle):
            return
        self._poll = SHORTEST_POLL
        self._go_and_check()

    def _go_and_check(self) -> None:
        running = asyncio._get_running_loop()
        if not (loop := self.loop):
            self.check()
        elif loop is not running:
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(self.check, context=Context())
        elif (followed := self.loops.get(loop)) and not followed.is_ready:
            followed.check_soon()

    @property
    def loop(self) -> Loop | None:
        """The one on which `check` must run."""
        return next(iter(self.loops), None)

    def check(self) -> None:
        if sleeper := self.to_wake:
            self.to_wake = None
            if followed := self.loops.get(sleeper.get_loop()):
                followed.wake(sleeper)
            if not followed or followed.only:
                return
        with self.lock:
            if self._is_settling:
                # A test's executor answers at once.
                self._is_asked_again = True
                return
            self._is_settling = self._is_asked_again = True
            try:
                while self._is_asked_again:
                    self._is_asked_again = False
                    if self._has_settled() and self.listener:
                        self.listener.settle()
            finally:
                self._is_settling = False

    def _has_settled(self) -> bool:
        for loop, followed in self.loops.items():
            if followed.only and loop is asyncio._get_running_loop() and self.listener and not self.listener.is_idle:
                followed.begin_counting(is_late=True)
            if followed.is_ready:
                return False
            if not followed.tasks and self.threads is not None:
                self.loops = {key: each for key, each in self.loops.items() if key is not loop}
                self.threads.with_loop.discard(followed.thread)
        if not self.listener or self.listener.is_idle:
            return False
        if self.threads is None:
            return bool(self.loops) or self.root.in_baton
        has_reacted, self._busy_threads = self.threads.survey()
        if self._busy_threads or not has_reacted:
            self.look_again(self._poll if not has_reacted else LONGEST_POLL)
            self._poll = min(2 * self._poll, LONGEST_POLL)
        return has_reacted

    def look_again(self, seconds: float) -> None:
        at = time.monotonic() + seconds

        def ring() -> None:
            if self._alarm == at:
                self._alarm = math.inf
                self._go_and_check()

        if at < self._alarm:
            self._alarm = at
            ALARM.set(at, ring)

    def is_busy(self) -> bool:
        """Whether the handler, which has settled, has outside work."""
        if self._busy_threads or any(each.is_busy() for each in self.loops.values()):
            return True
        jobs = sum(len(each.thread_jobs) for each in self.loops.values())
        # No thread is busy, so those that tasks await are blocked, unless they have just ended or were never seen.
        return bool(jobs) and jobs > (self.threads.count_given_by_tasks() if self.threads else 0)

    def has_time_limit(self) -> bool:
        return any(each.has_timer(is_limit=True) for each in self.loops.values())

    def unwind(self) -> None:
        for each in self.loops.values():
            if each.loop is asyncio._get_running_loop():
                each.unwind()
        if self.threads:
            self.threads.unwind()


#: That of the call which this code runs in.
FAMILY: ContextVar[Family | None] = ContextVar("baton_family", default=None)


def find(loop: Loop, context: Context | None) -> Coroutines | None:
    family = FAMILY.get() if context is None else context.get(FAMILY)
    if family is None or not family.loops:
        return None
    step = STEP.get() if context is None else context.get(STEP)
    return None if step else family.loops.get(loop)


def age(task: asyncio.Task[Any]) -> tuple[int, str]:
    """By default, tasks are named `Task-1`, `Task-2` and so on."""
    return len(task.get_name()), task.get_name()


def look_at_all(families: Iterable[Family]) -> None:
    """Each loop is roused once for all its calls, since that takes a system call."""
    by_loop: dict[Loop, list[Family]] = {}
    for family in families:
        if loop := family.loop:
            by_loop.setdefault(loop, []).append(family)
        else:
            family.look()
    for loop, group in by_loop.items():
        # A handler's own loop may have been closed.
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(check_all, group)


def check_all(families: list[Family]) -> None:
    for family in families:
        family.check()
