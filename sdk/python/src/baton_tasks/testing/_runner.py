"""Decides what a test runs next, and stands in for the manager that an application talks to."""

import asyncio
import copy
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from baton_tasks._client.row import Row
from baton_tasks._durations import Duration, seconds
from baton_tasks._errors import Refused
from baton_tasks._json import encode
from baton_tasks._tasks.registry import Registry
from baton_tasks._worker import watch
from baton_tasks.testing._attempt import Attempt
from baton_tasks.testing._clock import Clock, later
from baton_tasks.testing._life import Life
from baton_tasks.testing._manager import Manager
from baton_tasks.testing._task import Enqueued, Phase
from baton_tasks.testing._view import view

# A task that enqueues itself again would keep a test going for ever, since no delay is waited for.
MOST_CALLS = 100_000


class Test:
    """Plain handlers run in the test's own thread, and so in its database transaction."""

    __test__ = False

    def __init__(self, registry: Registry, is_manual: bool = False) -> None:
        self._registry, self._clock = registry, Clock(is_manual)
        self._manager = Manager(self._clock, self._stop_call)
        #: In order, with those that handlers enqueued.
        self.enqueued: list[Enqueued] = self._manager.enqueued
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._attempts: dict[Enqueued, Attempt] = {}
        self._scheduled: set[str] = set()
        #: It outlasts a run only while a function lingers.
        self._life: Life | None = None
        self._is_running = False

    @property
    def failed(self) -> list[Enqueued]:
        return [each for each in self.enqueued if each.status == "FAILED"]

    def run(self) -> None:
        """Runs this application's tasks until none is left, in the order in which they fall due, with their retries.

        It does not raise if one fails: look at `failed`, or ask its handle for the result. Sleeps and delays end at
        once, unless the clock is manual. A task that waits for a message stays WAITING until it is sent one, or until
        `advance` lets its timeout pass.
        """
        self._run(None)

    async def arun(self) -> None:
        """The same, with async handlers on the test's own event loop."""
        await asyncio.to_thread(self._run, asyncio.get_running_loop())

    def advance(self, duration: Duration) -> None:
        """Like `run`, but it lets so much time pass: for timeouts and timers, and with a manual clock for all."""
        self._run(None, duration)

    async def aadvance(self, duration: Duration) -> None:
        await asyncio.to_thread(self._run, asyncio.get_running_loop(), duration)

    def _run(self, loop: asyncio.AbstractEventLoop | None, duration: Duration = 0) -> None:
        until = later(self._clock.advanced, seconds(duration))
        with self._alive(loop) as life:
            self._run_until(life, until)

    def _run_until(self, life: Life, until: float) -> None:
        with self._lock:
            self._add_schedules()
            # This may be a handler that waits for another task.
            outer = {each for each in self._attempts.values() if each.task._phase is Phase.CALLED}
        for _ in range(MOST_CALLS):
            self._wait_for_calls(outer)
            with self._lock:
                self._manager.settle()
                for attempt in list(self._attempts.values()):
                    attempt.go_on()
                if self._working(outer):
                    continue
                if not (task := self._next_task()):
                    if self._move_time(until):
                        continue
                    return
                begun = self._begin(task, life)
            if begun:
                begun.run(life.context.copy())
        raise RuntimeError(f"tasks are still being enqueued after {MOST_CALLS} calls")

    def _working(self, outer: set[Attempt]) -> list[Attempt]:
        attempts = self._attempts.values()
        return [each for each in attempts if each not in outer and (not each.lingers or each.outcome is not None)]

    def _wait_for_calls(self, outer: set[Attempt]) -> None:
        """Until each has ended or lingers."""
        with self._lock:
            while working := self._working(outer):
                attempt = working[0]
                if attempt.outcome is None:
                    self._changed.wait(1)
                    attempt.call.abandon_if_overdue()
                    continue
                del self._attempts[attempt.task]
                attempt.finish()
                self._changed.notify_all()
                while attempt.helper and attempt.helper.is_alive() and attempt.helper is not threading.current_thread():
                    self._changed.wait(0.01)

    def _waiting_to_run(self) -> Iterator[Enqueued]:
        own, by_id = self._registry.app_name, self._manager.by_id
        for task in self._manager.open:
            if task._phase is Phase.DUE and task.options.get("app_name", own) == own and task not in self._attempts:
                is_free = all(by_id[id].status == "FINISHED" for id in task.options.get("depends_on", ()))
                if is_free and task.options.get("enabled", True):
                    yield task

    def _next_task(self) -> Enqueued | None:
        due = (task for task in self._waiting_to_run() if task.due <= self._clock.now)
        return min(due, key=lambda each: (each.due, -each.options.get("priority", 0)), default=None)

    def _move_time(self, until: float) -> bool:
        """To the next thing that happens. False if that is not for this run."""
        clock, tasks = self._clock, self._manager.open
        is_still = [task for task in tasks if task._phase is not Phase.CALLED or self._attempts[task].is_busy]
        timers = [moment for task in is_still for _, moment in self._manager.waits.timers(task)]
        due = min([*(task.due for task in self._waiting_to_run()), *(each.due for each in timers)], default=math.inf)
        if not clock.is_manual and due < math.inf:
            clock.now = max(due, clock.now)
            return True
        if clock.advanced >= until:
            return False
        limits = (task._cleanup_ends for task in tasks if task._cleanup_ends is not None)
        clock.advance_to(max(min([until, due, *limits, *(each.deadline for each in timers)]), clock.advanced))
        return True

    def _begin(self, task: Enqueued, life: Life) -> Attempt | None:
        if not task.attempt and self._clock.now >= task._expiry:
            self._manager.end(task, "CANCELLED", "expired", "it had not begun when it expired")
            return None
        if task.name not in self._registry.tasks:
            self._manager.end(task, "FAILED", "method_not_found", f"the application has no task `{task.name}`")
            return None

        def run_others() -> None:
            self._run_until(life, 0)

        attempt = Attempt(task, self._manager, self._registry, life.loop, self._lock, self._changed, run_others)
        self._attempts[task] = attempt
        return attempt

    def _stop_call(self, task: Enqueued) -> None:
        if attempt := self._attempts.get(task):
            attempt.stop()

    def _add_schedules(self) -> None:
        registry = self._registry
        for name, cron in registry.schedules.items():
            if self._clock.is_manual and name not in self._scheduled:
                self._scheduled.add(name)
                fields = {**registry.defaults.get(name, {}), "app_name": registry.app_name, "cron": cron}
                fields |= {"id": f"cron:{registry.app_name}:{name}", "commands": [{"method": name, "params": {}}]}
                self._manager.add_all([encode({key: each for key, each in fields.items() if each is not None})])

    @contextmanager
    def _alive(self, loop: asyncio.AbstractEventLoop | None) -> Iterator[Life]:
        """Inside the lifespans, unless this is a handler that waits for another task."""
        if self._is_running and self._life:
            yield self._life
            return
        if self._life and self._life.given is not loop:
            self._close()
        watch.threads()
        self._life, self._is_running = self._life or Life(self._registry, loop), True
        try:
            yield self._life
        finally:
            self._is_running = False
            if not self._attempts:
                life, self._life = self._life, None
                life.end(can_wait=True)

    def _close(self) -> None:
        """Suspends the functions that linger."""
        life, self._life = self._life, None
        if not life:
            return
        with self._lock:
            for attempt in list(self._attempts.values()):
                attempt.suspend()
                if life.given or attempt.task._phase is Phase.CALLED:
                    self._attempts.pop(attempt.task).finish()
        self._wait_for_calls(set())
        life.end(can_wait=not life.given)

    # The rest is what the application asks of its backend.

    def submit(self, rows: list[Row]) -> list[str]:
        with self._lock:
            return [task.id for task in self._manager.add_all([row.text for row in rows])]

    async def asubmit(self, rows: list[Row]) -> list[str]:
        return self.submit(rows)

    def _find(self, id: str) -> Enqueued:
        with self._lock:
            self._add_schedules()
            return self._manager.find(id)

    def get(self, id: str, wait: float, timeout: float = 0) -> dict[str, Any]:
        if wait and not self._find(id).done:
            self.run()
        return self._show(id, wait)

    async def aget(self, id: str, wait: float, timeout: float = 0) -> dict[str, Any]:
        if wait and not self._find(id).done:
            await self.arun()
        return self._show(id, wait)

    def _show(self, id: str, wait: float) -> dict[str, Any]:
        with self._lock:
            task = self._find(id)
            if wait and not task.done:
                state = f"{task.status} for {task.waiting_for}" if task.waiting_for else task.status
                raise TimeoutError(f"task {id} is still {state}, and this test has nothing more to run")
            return view(task, self._clock)

    def cancel(self, id: str) -> bool:
        with self._lock:
            return self._manager.cancel(self._find(id), "cancelled by a user")

    def delete(self, id: str) -> None:
        with self._lock:
            task = self._find(id)
            self.cancel(id)
            if not task.done:
                self._manager.end(task, "CANCELLED")
            self.enqueued.remove(self._manager.by_id.pop(id))

    def send(self, id: str, name: str, message: bytes, key: str) -> None:
        with self._lock:
            self._manager.send(self._find(id), name, message, key)

    def steps(self, id: str) -> list[dict[str, Any]]:
        with self._lock:
            return copy.deepcopy(self._find(id)._shown_steps())

    def history(self, id: str) -> list[dict[str, Any]]:
        raise Refused(404, "a test keeps no history; look at the task in `test.enqueued`")

    def logs(self, id: str) -> list[dict[str, Any]]:
        raise Refused(404, "a test keeps no logs; what its handlers log goes to the test runner")
