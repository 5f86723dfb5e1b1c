"""Follows a call's asyncio tasks, by way of the callbacks that their event loop is given.

A task goes on only in a callback. So the call has settled just when none of its callbacks waits for the loop.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import sys
import threading
from collections.abc import Callable, Sequence
from contextvars import Context
from types import FrameType
from typing import Any, Protocol

from baton_tasks._steps import awaits
from baton_tasks._steps.branch import UNKNOWN, Branch, is_application, is_local, stack

Task = asyncio.Task[Any]

#: The first parameters of `as_completed` and of `wait`, and from Python 3.13 of the class behind `as_completed`.
SHUFFLERS = {("fs", "timeout"), ("self", "aws")}


class Owner(Protocol):
    package: str

    def check(self) -> None: ...

    def is_alone(self) -> bool: ...


class Coroutines:
    """A call's tasks on one loop. Only `wake` and `is_ready` are for other threads."""

    def __init__(self, owner: Owner, loop: asyncio.AbstractEventLoop, first: Task, branch: Branch) -> None:
        self.loop, self._owner, self._top, self.thread = loop, owner, branch, threading.get_ident()
        self._call_soon: Callable[..., asyncio.Handle] = vars(loop)["_baton_call_soon"]
        self.tasks: dict[Task, Branch] = {first: branch}
        #: The code that runs now is not a reaction to an outcome, so it may run at another point in a replay.
        self.is_late = True
        #: Until there is a second task or something to decide, this one's callbacks are left as they are.
        self.only: Task | None = first
        #: Callbacks are numbered, and the loop runs them in order.
        self._last_scheduled = self._last_run = 0
        self._on_their_way: list[None] = []
        #: Those that may be doing outside work: each that has run since it was last found not to be.
        self._suspects: dict[Task, None] = {first: None}
        self.thread_jobs: set[asyncio.Future[Any]] = set()
        #: For each, whether it is a time limit.
        self._timers: dict[asyncio.TimerHandle, bool] = {}
        self._purge_at = 16
        self._shuffled: tuple[object, Branch, dict[int, int]] | None = None

    def begin_counting(self, is_late: bool = False) -> None:
        if self.only:
            self.only, self.is_late = None, is_late
            # It stands for the callback that is running now, and for those that are waiting already.
            self.schedule(int, (), None)

    @property
    def is_ready(self) -> bool:
        """Whether some code of the call is waiting for the loop."""
        return self._last_run < self._last_scheduled or bool(self._on_their_way)

    def schedule(self, callback: Any, args: tuple[Any, ...], context: Context | None) -> asyncio.Handle:
        task = getattr(callback, "__self__", None)
        if self.only:
            if task is self.only:
                return self._call_soon(callback, *args, context=context)
            self.begin_counting(is_late=asyncio.current_task(self.loop) is not self.only)
        if not isinstance(task, asyncio.Task) or getattr(callback, "__name__", None) == "cancel":
            task = None
        elif task not in self.tasks:
            self.adopt(task)
        handle = self._call_soon(
            self._run, self._last_scheduled + 1, task, self.is_late, callback, args, context=context
        )
        self._last_scheduled += 1
        if task is None and callback is not int and not (args and asyncio.isfuture(args[0])):
            # The caller has the handle, and may cancel it.
            self.schedule(int, (), context)
        return handle

    def _run(self, number: int, task: Task | None, is_late: bool, callback: Any, args: tuple[Any, ...]) -> None:
        if is_late and task and (branch := self.tasks.get(task)) and not branch.in_baton:
            # Outside work has raced with nothing.
            is_late = not self._owner.is_alone()
        self.is_late = is_late
        try:
            callback(*args)
        finally:
            self.is_late, self._last_run = True, number
            if task and task.done():
                self.tasks.pop(task, None)
                self._suspects.pop(task, None)
            elif task:
                self._suspects[task] = None
            if number == self._last_scheduled:
                self._owner.check()

    def adopt(self, task: Task) -> Branch:
        self.begin_counting()
        current = asyncio.current_task(self.loop)
        parent = self.tasks.get(current, self._top) if current else self._top
        coroutine = task.get_coro()
        for frame in itertools.islice(stack(), 2, 12):
            if frame.f_globals is vars(asyncio.tasks) and frame.f_code.co_varnames[:2] in SHUFFLERS:
                branch = self._unshuffled(parent, frame, coroutine)
                break
        else:
            branch = parent.child(getattr(coroutine, "__name__", "task"))
        self.tasks[task], self._suspects[task] = branch, None
        return branch

    def _unshuffled(self, parent: Branch, frame: FrameType, coroutine: object) -> Branch:
        """`as_completed` starts its coroutines in the order of a set, which differs from one call to the next."""
        if not self._shuffled or self._shuffled[0] is not frame:
            given = frame.f_locals.get("fs", frame.f_locals.get("aws"))
            places = {id(each): place for place, each in enumerate(given)} if isinstance(given, Sequence) else {}
            self._shuffled = frame, parent.child("as_completed"), places
        _, group, places = self._shuffled
        return Branch(group, str(places.get(id(coroutine), UNKNOWN)))

    def wake(self, future: asyncio.Future[None]) -> None:
        """What it then does is a reaction to an outcome."""
        if asyncio._get_running_loop() is self.loop:
            return self._resolve(future)

        def arrive() -> None:
            self._resolve(future)
            self._on_their_way.pop()
            self._owner.check()

        self._on_their_way.append(None)
        with contextlib.suppress(RuntimeError):
            self.loop.call_soon_threadsafe(arrive, context=Context())

    def _resolve(self, future: asyncio.Future[None]) -> None:
        was_late, self.is_late = self.is_late, bool(self.only)
        resolve(future)
        self.is_late = was_late

    def check_soon(self) -> None:
        self._call_soon(self._owner.check)

    # Outside work

    def suspect(self, task: Task) -> None:
        self._suspects[task] = None

    def note_timer(self, call_at: Any, when: float, callback: Any, args: Any, context: Any) -> asyncio.TimerHandle:
        is_limit = awaits.is_time_limit(callback)
        if not is_limit:
            # A library's timer may only look after a pool. If a task awaits one, the task itself shows that.
            callers = (each for each in stack(sys._getframe(2)) if each.f_code.co_name != "call_later")
            if not is_application(next(callers), self._owner.package):
                return call_at(when, callback, *args, context=context)  # type: ignore[no-any-return]

        def ring() -> None:
            self._timers.pop(timer, None)
            self.check_soon()
            callback(*args)

        if len(self._timers) >= self._purge_at:
            self._timers = {each: kind for each, kind in self._timers.items() if not each.cancelled()}
            self._purge_at = 2 * len(self._timers) + 16
        timer: asyncio.TimerHandle = call_at(when, ring, context=context)
        self._timers[timer] = is_limit
        return timer

    def note_thread_job(self, job: asyncio.Future[Any]) -> None:
        self.thread_jobs.add(job)
        job.add_done_callback(self.thread_jobs.discard)

    def has_timer(self, is_limit: bool) -> bool:
        return any(kind is is_limit and not timer.cancelled() for timer, kind in list(self._timers.items()))

    def is_busy(self) -> bool:
        """Whether it has outside work, apart from `thread_jobs`."""
        while self._suspects:
            task = next(reversed(self._suspects))
            branch = self.tasks.get(task)
            if branch and not branch.in_baton and not task.done() and not self._is_blocked(task, branch):
                return True
            self._suspects.pop(task, None)
        return self.has_timer(is_limit=False)

    def _is_blocked(self, task: Task, branch: Branch) -> bool:
        package = self._owner.package

        def was_made_here(thing: object) -> bool:
            # What a branch with no children has made for itself, no other branch can know.
            line = {each for each in branch.line if each.has_children}
            makers = (each for each, its_branch in self.tasks.items() if its_branch in line)
            frames = (frame for each in itertools.islice(makers, len(line)) for frame in awaits.frames_of(each))
            return is_local(thing, frames, package)

        def is_ours(future: Any) -> bool:
            return future in self.tasks or future in self.thread_jobs

        return awaits.awaits_only_its_call(task, package, is_ours, was_made_here)

    def unwind(self) -> None:
        """For tasks that wait on a queue or the like, whose other end has been suspended."""
        for task, branch in list(self.tasks.items()):
            if not branch.in_baton:
                task.cancel()


def resolve(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


def route_timers_through_call_at(loop: Any) -> Any:
    """uvloop has it the other way round. It gives the plain `call_at`."""
    later = loop.call_later
    loop.call_later = lambda delay, *args, **options: loop.call_at(loop.time() + delay, *args, **options)
    # With no delay it would give a handle that is not a timer's.
    return lambda when, *args, **options: later(max(when - loop.time(), 0.001), *args, **options)


def follow(loop: asyncio.AbstractEventLoop, find: Callable[[Any, Context | None], Coroutines | None]) -> None:
    """Wraps three methods of this one loop. `find` gives the call that a context belongs to, outside its steps."""
    if "_baton_call_soon" in vars(loop):
        return
    plain: Any = loop.call_soon, loop.call_at, loop.run_in_executor
    plain_soon, plain_at, plain_in_executor = plain
    if not isinstance(loop, asyncio.BaseEventLoop):
        plain_at = route_timers_through_call_at(loop)

    def call_soon(callback: Any, *args: Any, context: Context | None = None) -> Any:
        if followed := find(loop, context):
            return followed.schedule(callback, args, context)
        return plain_soon(callback, *args, context=context)

    def call_at(when: float, callback: Any, *args: Any, context: Context | None = None) -> Any:
        if followed := find(loop, context):
            return followed.note_timer(plain_at, when, callback, args, context)
        return plain_at(when, callback, *args, context=context)

    def run_in_executor(executor: Any, func: Any, *args: Any) -> Any:
        job = plain_in_executor(executor, func, *args)
        if followed := find(loop, None):
            followed.note_thread_job(job)
        return job

    vars(loop).update(
        _baton_call_soon=plain_soon, call_soon=call_soon, call_at=call_at, run_in_executor=run_in_executor
    )
