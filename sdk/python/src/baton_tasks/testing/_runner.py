"""Decides what a test runs next, and stands in for the manager that an application talks to."""

import asyncio
import copy
import json
import math
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

from baton_tasks._client.row import Row
from baton_tasks._client.stream import StreamEntry
from baton_tasks._durations import Duration, seconds
from baton_tasks._errors import Refused
from baton_tasks._json import encode
from baton_tasks._tasks.batch import BatchFunction
from baton_tasks._tasks.function import Enqueuer
from baton_tasks._tasks.registry import Registry
from baton_tasks._worker import watch
from baton_tasks._worker.batch import method_of
from baton_tasks.testing import _schedules
from baton_tasks.testing._attempt import Attempt
from baton_tasks.testing._clock import Clock, later
from baton_tasks.testing._life import Life
from baton_tasks.testing._manager import Manager
from baton_tasks.testing._pages import page_of
from baton_tasks.testing._stubs import Stub
from baton_tasks.testing._task import Enqueued, Phase
from baton_tasks.testing._view import view

P = ParamSpec("P")
R = TypeVar("R")

# A task that enqueues itself again would keep a test going for ever, since no delay is waited for.
MOST_CALLS = 100_000


class Test:
    """Plain handlers run in the test's own thread, and so in its database transaction."""

    __test__ = False

    def __init__(self, registry: Registry, is_manual: bool = False) -> None:
        self._registry, self._clock = registry, Clock(is_manual)
        self._manager = Manager(registry, self._clock, self._stop_call)
        #: In order, with those that handlers enqueued.
        self.enqueued: list[Enqueued] = self._manager.enqueued
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._attempts: dict[Enqueued, Attempt] = {}
        self._scheduled: set[str] = set()
        #: By application and name.
        self._stubs: dict[tuple[str, str], Stub] = {}
        #: It outlasts a run only while a function lingers.
        self._life: Life | None = None
        self._is_running = False

    @property
    def failed(self) -> list[Enqueued]:
        return [each for each in self.enqueued if each.status == "FAILED"]

    @property
    def published(self) -> list[dict[str, Any]]:
        """The events, in order, each with its `event`, `key`, `data` and `id`."""
        return [{"key": None} | each for each in copy.deepcopy(self._manager.waits.events)]

    def stub(self, task: Enqueuer[P, R], function: Callable[P, R | Awaitable[R]]) -> None:
        """Runs `function` in place of a task's handler: one that is only declared, is remote, or is not wanted here."""
        if not isinstance(task, Enqueuer) or not callable(function):
            raise TypeError("expected a task, and the function that stands in for its handler")
        self._stubs[task._fields["app_name"], task.name] = Stub(task, function)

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
                if not (tasks := self._next_call()):
                    if self._move_time(until):
                        continue
                    return
                begun = self._begin(tasks, life)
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

    def _stub_of(self, task: Enqueued) -> Stub | None:
        return self._stubs.get((task.options.get("app_name", self._registry.app_name), task.name))

    def _can_run(self, task: Enqueued) -> bool:
        own, manager = self._registry.app_name, self._manager
        is_served = task.options.get("app_name", own) == own or self._stub_of(task) is not None
        is_held = task._is_paused or not task.options.get("enabled", True)
        is_early = task._is_between_runs and self._clock.advanced < (task._fires_at or 0)
        if task._phase is not Phase.DUE or task in self._attempts or not is_served or is_held or is_early:
            return False
        return all(manager.by_id[id].status == "FINISHED" for id in task.options.get("depends_on", ()))

    def _calls(self) -> list[tuple[float, list[Enqueued]]]:
        """Each that can be made, with when it is due. A batch is due when it is full, or has waited long enough."""
        calls: list[tuple[float, list[Enqueued]]] = []
        batches: dict[object, list[Enqueued]] = {}
        holders: dict[str, Enqueued | None] = {}
        for task in filter(self._can_run, self._manager.open):
            if key := task.options.get("order_key"):
                holders[key] = holders.get(key) or self._manager.blocker_of(task) or task
                if holders[key] is not task:
                    continue
            if (
                isinstance(self._registry.tasks.get(task.name), BatchFunction)
                and "batch" in task.options
                and not self._stub_of(task)
            ):
                batches.setdefault((task.name, encode(sorted(task.options["batch"].items()))), []).append(task)
            else:
                calls.append((task.due, [task]))
        for items in batches.values():
            items.sort(key=lambda each: each.due)
            size, wait = items[0].options["batch"]["size"], seconds(items[0].options["batch"].get("wait", 0))
            due = min(later(items[0].due, wait), items[size - 1].due if len(items) >= size else math.inf)
            ready = [each for each in items if each.due <= max(due, self._clock.now)]
            calls.append((due, sorted(ready, key=lambda each: -each.options.get("priority", 0))[:size]))
        return calls

    def _next_call(self) -> list[Enqueued]:
        due = (call for call in self._calls() if call[0] <= self._clock.now)
        return min(due, key=lambda each: (each[0], -each[1][0].options.get("priority", 0)), default=(0, []))[1]

    def _move_time(self, until: float) -> bool:
        """To the next thing that happens. False if that is not for this run."""
        clock, tasks = self._clock, self._manager.open
        is_busy = {task for task, attempt in self._attempts.items() if attempt.is_busy}
        is_still = [
            task for task in tasks if (task._phase is not Phase.CALLED or task in is_busy) and not task._is_paused
        ]
        timers = [moment for task in is_still for _, moment in self._manager.waits.timers(task)]
        due = min([*(due for due, _ in self._calls()), *(each.due for each in timers)], default=math.inf)
        if not clock.is_manual and due < math.inf:
            clock.now = max(due, clock.now)
            return True
        if clock.advanced >= until:
            return False
        limits = [task._cleanup_ends for task in tasks if task._cleanup_ends is not None]
        limits += (at for task in tasks if (at := task._fires_at) and at > clock.advanced and task._is_between_runs)
        clock.advance_to(max(min([until, due, *limits, *(each.deadline for each in timers)]), clock.advanced))
        return True

    def _begin(self, tasks: list[Enqueued], life: Life) -> Attempt | None:
        task, registry = tasks[0], self._registry
        if expired := [each for each in tasks if not each.attempt and self._clock.now >= each._expiry]:
            self._manager.end(expired[0], "CANCELLED", "expired", "it had not begun when it expired")
            return None
        if not (stub := self._stub_of(task)) and task.name not in registry.tasks:
            advice = (
                ", but only declares it; import its handler, or use `test.stub`"
                if task.name in registry.declared
                else ""
            )
            self._manager.end(task, "FAILED", "method_not_found", f"the application has no task `{task.name}`{advice}")
            return None
        method = stub or method_of(registry.tasks[task.name])

        def run_others() -> None:
            self._run_until(life, 0)

        attempt = Attempt(tasks, method, self._manager, registry, life.loop, self._lock, self._changed, run_others)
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
            return view(task, self._clock, self._manager.blocker_of(task))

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

    def stream(self, id: str, after: int) -> Generator[StreamEntry, None, None]:
        if not self._find(id).done:
            self.run()
        yield from self._entries(id, after)

    async def astream(self, id: str, after: int) -> AsyncGenerator[StreamEntry, None]:
        if not self._find(id).done:
            await self.arun()
        for entry in self._entries(id, after):
            yield entry

    def _entries(self, id: str, after: int) -> list[StreamEntry]:
        """A task that still waits has no `end`."""
        with self._lock:
            task = self._find(id)
            entries = task._output.after(after)
            last = entries[-1].id if entries else after
            entries += [StreamEntry(last, "progress", None, task._progress)] if task._progress else []
            entries += [StreamEntry(last, "end", None, {"status": task.status})] if task.done else []
            return copy.deepcopy(entries)

    def state(self, id: str) -> Any:
        with self._lock:
            return copy.deepcopy(self._find(id)._output.state)

    def token(self, id: str, request: bytes) -> str:
        return f"test-token-for-{self._find(id).id}"

    def act(self, id: str, action: str) -> None:
        with self._lock:
            self._manager.act(self._find(id), action)

    def page(self, what: str, query: dict[str, str]) -> dict[str, Any]:
        with self._lock:
            self._add_schedules()
            manager, tasks = self._manager, list(self._manager.by_id.values())
            if what == "schedules":
                found = [_schedules.show(manager, task) for task in tasks if task._cron]
            else:
                found = [view(task, self._clock, manager.blocker_of(task)) for task in reversed(tasks)]
        return page_of(what, found, query, self._clock)

    def publish(self, event: bytes) -> None:
        with self._lock:
            self._manager.publish(json.loads(event))

    def schedule(self, method: str, id: str, action: str, body: bytes | None) -> dict[str, Any]:
        with self._lock:
            self._add_schedules()
            return _schedules.serve(self._manager, method, id, action, body)
