"""Runs an application's tasks in a test, with no server. `with app.testing() as test:` gives a `Test`."""

import asyncio
import contextvars
import copy
import json
import math
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from baton_tasks._context import first_call
from baton_tasks._errors import Refused
from baton_tasks._function import new_id
from baton_tasks._json import encode
from baton_tasks._options import Duration
from baton_tasks._registry import Registry
from baton_tasks._row import Row
from baton_tasks._steps.journal import Entry, Suspension
from baton_tasks._test_options import check, is_duration, seconds, seconds_to_expiry, seconds_until
from baton_tasks._test_steps import Record
from baton_tasks._worker import leftovers
from baton_tasks._worker.call import Call, Outcome

# A task that enqueues itself again would keep a test going for ever, since no delay is waited for.
MOST_CALLS = 100_000


@dataclass(eq=False)
class Enqueued:
    """One task of a test. `params` and `result` are JSON values, as they would be stored."""

    id: str
    name: str
    params: Any
    #: All its other fields, such as `delay` and `max_retries`.
    options: dict[str, Any]
    status: str = "IDLE"
    result: Any = None
    error: dict[str, Any] | None = None
    #: Since its last recorded step.
    retries: int = 0
    due: float = field(default=0, repr=False)
    subtasks: list["Enqueued"] = field(default_factory=list, repr=False)
    #: How many times its function has been called.
    attempt: int = field(default=0, repr=False)
    _record: Record = field(default_factory=Record, repr=False)
    #: When it was enqueued, and the name and params that it had then, which `debounce` may replace.
    _created: float = field(default=0, repr=False)
    _first_work: tuple[str, Any] | None = field(default=None, repr=False)
    _expiry: float = field(default=math.inf, repr=False)

    @property
    def steps(self) -> dict[str, Any]:
        """The result of each recorded step and wait, by name and in order. `handle.steps()` has errors too."""
        return {step["name"]: step["result"] for step in self._record.steps}

    @property
    def waiting_for(self) -> str | None:
        return self._record.waiting_for()

    def _add_step(self, name: str, result: Any = None, error: dict[str, Any] | None = None) -> None:
        self._record.add(name, result, error)
        if self.options.get("restart_policy") != "FIRST":
            self.retries = 0

    def _waits_under(self, debounce_key: str) -> bool:
        return not self.attempt and self.options.get("debounce", {}).get("key") == debounce_key

    def _wait_for_quiet(self, now: float) -> None:
        period, most = self.options["debounce"]["period"], self.options["debounce"].get("max_wait")
        latest = math.inf if most is None else self._created + seconds(most)
        self.due = max(self.due, min(now + seconds(period), latest))

    @property
    def _is_last_try(self) -> bool:
        return bool(self.retries >= self.options.get("max_retries", 0))

    @property
    def done(self) -> bool:
        return self.status in ("FINISHED", "FAILED", "CANCELLED")


class Attempt:
    """Records the steps of one call."""

    def __init__(self, task: Enqueued) -> None:
        self._task = task
        self.abandoned: Future[Outcome] = Future()

    def record(self, number: int, name: str, result: bytes, seconds: float) -> Entry:
        if self._task.done:
            return {"error": {"type": "cancelled", "message": "the task has been cancelled", "permanent": True}}
        self._task._add_step(name, json.loads(result))
        return {"retries": self._task.retries, "last_try": self._task._is_last_try}

    def abandon(self, number: int, outcome: Outcome) -> None:
        print(f"`{self._task.name}` has come to a wait but does not end; does it catch `Suspended`?", file=sys.stderr)
        self.abandoned.set_result(outcome)

    def outcome(self, call: Call, running: Future[Outcome]) -> Outcome:
        while not wait([running, self.abandoned], timeout=1, return_when=FIRST_COMPLETED).done:
            call.abandon_if_overdue()
        return (self.abandoned if self.abandoned.done() else running).result()


class Test:
    """Plain handlers run in the test's own thread, and so in its database transaction."""

    __test__ = False

    def __init__(self, registry: Registry) -> None:
        #: In order, with those that handlers enqueued.
        self.enqueued: list[Enqueued] = []
        self._registry = registry
        self._by_id: dict[str, Enqueued] = {}
        self._open: list[Enqueued] = []
        self._now = 0.0
        #: Timeouts have a clock of their own, so that another task's delay does not take away the chance to send.
        self._advanced = 0.0
        self._loop: asyncio.AbstractEventLoop | None = None
        #: Each call starts from a copy, and so sees what the test and the lifespans have set.
        self._context = contextvars.Context()

    @property
    def failed(self) -> list[Enqueued]:
        return [each for each in self.enqueued if each.status == "FAILED"]

    def run(self) -> None:
        """Runs this application's tasks until none is left, in the order in which they fall due, with their retries.

        It does not raise if one fails: look at `failed`, or ask its handle for the result. Sleeps end at once. A task
        that waits for a message stays WAITING until it is sent one, or until `advance` lets its timeout pass.
        """
        self._run(None)

    async def arun(self) -> None:
        """The same, with async handlers on the test's own event loop."""
        await asyncio.to_thread(self._run, asyncio.get_running_loop())

    def advance(self, duration: Duration) -> None:
        """Like `run`, but it lets so much time pass for the tasks that wait for a message with a timeout."""
        self._run(None, duration)

    async def aadvance(self, duration: Duration) -> None:
        await asyncio.to_thread(self._run, asyncio.get_running_loop(), duration)

    def _run(self, loop: asyncio.AbstractEventLoop | None, duration: Duration = 0) -> None:
        duration = duration.total_seconds() if isinstance(duration, timedelta) else duration
        if not is_duration(duration):
            raise ValueError(f"expected a duration, and not {duration!r:.100}")
        until = self._advanced + seconds(duration)
        with self._alive(loop) as loop:
            for _ in range(MOST_CALLS):
                self._settle_waits()
                ready = filter(self._can_run, self._open)
                if task := min(ready, key=lambda each: (each.due, -each.options.get("priority", 0)), default=None):
                    self._now = max(self._now, task.due)
                    self._try(task, loop)
                elif self._advanced < until:
                    deadlines = (each._record.deadline for each in self._open)
                    self._advanced = min([until, *(each for each in deadlines if each is not None)])
                else:
                    return
        raise RuntimeError(f"tasks are still being enqueued after {MOST_CALLS} calls")

    @contextmanager
    def _alive(self, loop: asyncio.AbstractEventLoop | None) -> Iterator[asyncio.AbstractEventLoop]:
        """Inside the lifespans, unless this is a handler that waits for another task."""
        if self._loop:
            yield self._loop
            return
        entered: Future[None] = Future()
        released: Future[None] = Future()

        async def live() -> None:
            async with self._registry.alive():
                self._context = contextvars.copy_context()
                entered.set_result(None)
                await asyncio.wrap_future(released)

        with running(loop) as self._loop:
            living = asyncio.run_coroutine_threadsafe(live(), self._loop)
            try:
                wait([entered, living], return_when=FIRST_COMPLETED)
                if not living.done():
                    yield self._loop
            finally:
                self._loop = None
                released.set_result(None)
                living.result()

    def _can_run(self, task: Enqueued) -> bool:
        is_own = task.options.get("app_name", self._registry.app_name) == self._registry.app_name
        is_free = all(self._by_id[id].status == "FINISHED" for id in task.options.get("depends_on", ()))
        return task.status == "IDLE" and is_own and is_free and task.options.get("enabled", True)

    def _try(self, task: Enqueued, loop: asyncio.AbstractEventLoop) -> None:
        if not task.attempt and self._now >= task._expiry:
            return self._end(task, "CANCELLED", "expired", "it had not begun when it expired")
        if task.name not in self._registry.tasks:
            return self._end(task, "FAILED", "method_not_found", f"the application has no task `{task.name}`")
        task.attempt += 1
        fields = first_call(task.name, task.id) | {"job_id": task.id, "idempotency_key": f"{task.id}-0"}
        fields |= {"attempt": task.attempt, "retries": task.retries, "last_try": task._is_last_try}
        fields |= {"params": task.params, "traceparent": task.options.get("traceparent")}
        told: list[tuple[str, dict[str, Any]]] = []
        line = encode({"params": fields}).encode()
        fields["steps"], attempt = list(task._record.steps), Attempt(task)
        call = Call(self._registry, loop, line, fields, lambda *said: told.append(said), attempt, 0, is_test=True)
        task.status = "EXECUTED"
        context = self._context.copy()
        if call.needs_loop:
            context.run(leftovers.CURRENT.set, None)
            outcome = attempt.outcome(call, context.run(asyncio.run_coroutine_threadsafe, call.on_loop(), loop))
        else:
            outcome = context.run(call.in_thread)
        if task.done:
            return None
        if isinstance(outcome, Suspension):
            return self._begin_wait(task, json.loads(outcome.wait or b""))
        if isinstance(outcome, bytes):
            try:
                spawned = [encode(said["task"]) for what, said in told if what == "spawn"]
                task.subtasks = self._add_all(spawned, are_subtasks=True)
            except Refused as refusal:
                return self._end(task, "FAILED", "invalid_task", f"subtask: {refusal}")
            task.result, task.error, task.status = json.loads(outcome), None, "WAITING"
            return None
        data = outcome["data"]
        if task._is_last_try or data.get("permanent"):
            return self._end(task, "FAILED", data["type"], outcome["message"], data["details"])
        pause = data.get("retry_after", seconds(task.options.get("retry_delay", 1)) * 2 ** min(task.retries, 10))
        task.status, task.retries, task.due = "IDLE", task.retries + 1, self._now + seconds(pause)
        if task.options.get("restart_policy") == "FIRST":
            task._record.steps.clear()
        return None

    def _begin_wait(self, task: Enqueued, wait: dict[str, Any]) -> None:
        duration = wait.get("sleep", wait.get("timeout", 0))
        try:
            if not is_duration(duration):
                raise Refused(422, f"expected a duration, and not {duration!r:.100}")
            subtasks = [wait["task"]] if "task" in wait else wait.get("tasks", [])
            task.subtasks = self._add_all([encode(each) for each in subtasks], are_subtasks=True)
        except Refused as refusal:
            return self._end(task, "FAILED", "invalid_task", f"the wait `{wait['name']}`: {refusal}")
        task.status, task._record.wait = "WAITING", wait
        if "timeout" in wait:
            task._record.deadline = self._advanced + seconds(duration)
        if "sleep" in wait:
            self._end_wait(task, wait)
            task.due += seconds(duration)
        return None

    def _end_wait(self, task: Enqueued, wait: dict[str, Any], result: Any = None, **error: Any) -> None:
        task._add_step(wait["name"], result, error or None)
        task.status, task.due, task._record.wait, task._record.deadline = "IDLE", self._now, None, None

    def _settle_wait(self, task: Enqueued, wait: dict[str, Any]) -> None:
        if name := wait.get("message"):
            if inbox := task._record.inbox[name]:
                self._end_wait(task, wait, inbox.popleft())
            elif task._record.deadline is not None and task._record.deadline <= self._advanced:
                self._end_wait(task, wait, type="timeout", message=f"no message `{name}` came in time")
        elif all(each.done for each in task.subtasks):
            if failed := next((each for each in task.subtasks if each.status != "FINISHED"), None):
                details = {"id": failed.id, "status": failed.status, "error": failed.error}
                self._end_wait(task, wait, type="subtask_failed", message="a subtask did not finish", details=details)
            else:
                results = [each.result for each in task.subtasks]
                self._end_wait(task, wait, results[0] if "task" in wait else results)

    def _settle_waits(self) -> None:
        """Ends the waits that are over, and the tasks whose subtasks or dependencies have decided their fate."""
        count = None
        while count != len(self._open):
            count = len(self._open)
            for task in list(self._open):
                dependencies = [self._by_id[id] for id in task.options.get("depends_on", ())]
                if any(each.done and each.status != "FINISHED" for each in dependencies):
                    self._end(task, "CANCELLED", "dependency_failed", "one of its dependencies did not finish")
                elif task._record.wait:
                    self._settle_wait(task, task._record.wait)
                elif task.status == "WAITING" and all(each.done for each in task.subtasks):
                    if all(each.status == "FINISHED" for each in task.subtasks):
                        self._end(task, "FINISHED")
                    else:
                        self._end(task, "FAILED", "subtask_failed", "one of its subtasks did not finish")

    def _end(self, task: Enqueued, status: str, type: str = "", message: str = "", details: Any = None) -> None:
        task.status, task.error = status, {"type": type, "message": message, "details": details} if type else None
        task._record.wait = None
        self._open.remove(task)
        if callback := task.options.get("on_success" if status == "FINISHED" else "on_failure"):
            self._add(dict(callback))

    def _add_all(self, texts: Sequence[str | bytes], are_subtasks: bool = False) -> list[Enqueued]:
        tasks = [json.loads(text) for text in texts]
        for fields in tasks:
            check(fields, are_subtasks)
        return [self._add(fields) for fields in tasks]

    def _add(self, fields: dict[str, Any]) -> Enqueued:
        id, (stage, *later), key = fields.pop("id", None) or new_id(), fields.pop("commands"), fields.get("unique_key")
        if later:
            raise Refused(422, "commands: a test runs only tasks of one stage")
        work, debounce = (stage["method"], stage.get("params", {})), fields.get("debounce")
        if twin := self._by_id.get(id):
            if twin._first_work != work:
                raise Refused(409, f"id: a different task already has the id `{id}`")
            return twin
        if key and (holder := next((each for each in self._open if each.options.get("unique_key") == key), None)):
            return holder
        if debounce and (waiting := next((each for each in self._open if each._waits_under(debounce["key"])), None)):
            waiting.name, waiting.params = work
            waiting.options.pop("kws", None)
            waiting.options |= {"kws": fields["kws"]} if "kws" in fields else {}
            waiting._wait_for_quiet(self._now)
            return waiting
        for dependency in set(fields.get("depends_on", ())) - self._by_id.keys():
            raise Refused(422, f"depends_on: there is no task with the id `{dependency}`")
        due = (
            self._now
            + seconds(fields.get("delay", 0))
            + (seconds_until(fields["next_run"]) if "next_run" in fields else 0)
        )
        task = self._by_id[id] = Enqueued(id, *work, fields, due=due, _created=self._now, _first_work=work)
        if "expires" in fields:
            task._expiry = self._now + seconds_to_expiry(fields["expires"])
        if debounce:
            task._wait_for_quiet(self._now)
        self.enqueued.append(task)
        self._open.append(task)
        return task

    def _find(self, id: str) -> Enqueued:
        if id not in self._by_id:
            raise Refused(404, f"there is no task with the id `{id}`")
        return self._by_id[id]

    # The rest is what the application asks of its backend.

    def submit(self, rows: list[Row]) -> list[str]:
        return [task.id for task in self._add_all([row.text for row in rows])]

    async def asubmit(self, rows: list[Row]) -> list[str]:
        return self.submit(rows)

    def get(self, id: str, wait: float) -> dict[str, Any]:
        if wait and not self._find(id).done:
            self.run()
        return self._show(id, wait)

    async def aget(self, id: str, wait: float) -> dict[str, Any]:
        if wait and not self._find(id).done:
            await self.arun()
        return self._show(id, wait)

    def _show(self, id: str, wait: float) -> dict[str, Any]:
        task = self._find(id)
        if wait and not task.done:
            state = f"WAITING for {task.waiting_for}" if task.waiting_for else task.status
            raise TimeoutError(f"task {id} is still {state}, and this test has nothing more to run")
        shown = {name: getattr(task, name) for name in ("id", "status", "done", "error", "retries", "waiting_for")}
        return {**task.options, **shown, "result": [task.result] if task.status == "FINISHED" else []}

    def cancel(self, id: str) -> bool:
        task = self._find(id)
        if task.done:
            return False
        self._end(task, "CANCELLED", "cancelled", "cancelled by a user")
        for subtask in task.subtasks:
            self.cancel(subtask.id)
        return True

    def delete(self, id: str) -> None:
        self.cancel(id)
        self.enqueued.remove(self._by_id.pop(id))

    def send(self, id: str, name: str, message: bytes, key: str) -> None:
        task = self._find(id)
        if key in task._record.keys:
            return
        if task.done:
            raise Refused(409, f"the task is {task.status}, so it can take no message")
        task._record.keys.add(key)
        task._record.inbox[name].append(json.loads(message))

    def steps(self, id: str) -> list[dict[str, Any]]:
        return copy.deepcopy(self._find(id)._record.steps)

    def history(self, id: str) -> list[dict[str, Any]]:
        raise Refused(404, "a test keeps no history; look at the task in `test.enqueued`")

    def logs(self, id: str) -> list[dict[str, Any]]:
        raise Refused(404, "a test keeps no logs; what its handlers log goes to the test runner")


@contextmanager
def running(loop: asyncio.AbstractEventLoop | None) -> Iterator[asyncio.AbstractEventLoop]:
    """The given loop, or else a new one that runs in a thread of its own."""
    if loop:
        yield loop
        return
    loop = leftovers.new_loop()
    thread = threading.Thread(target=loop.run_forever, name="baton-test", daemon=True)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
