"""One call in a test, and what an executor does for it. It answers the call's messages at once."""

from __future__ import annotations

import asyncio
import contextvars
import json
import sys
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any

from baton_tasks._durations import seconds
from baton_tasks._errors import Permanent, Refused
from baton_tasks._exceptions import describe
from baton_tasks._json import encode
from baton_tasks._steps.asks import Suspension
from baton_tasks._steps.sleepers import ALARM
from baton_tasks._tasks.registry import Registry
from baton_tasks._worker import leftovers
from baton_tasks._worker.batch import BatchMethod
from baton_tasks._worker.call import Call, Outcome
from baton_tasks._worker.method import Method
from baton_tasks.testing._clock import Moment
from baton_tasks.testing._manager import Manager
from baton_tasks.testing._task import Enqueued, Json, Phase
from baton_tasks.testing._waits import TOO_LARGE

# Seconds of outside work beside a wait, after which the test's other tasks run too.
BEFORE_OTHERS_RUN = 1.0


class Attempt:
    """`changed` has the test's lock, which guards all of this. `run_others` runs the tasks that are due."""

    def __init__(
        self,
        tasks: list[Enqueued],
        method: Method,
        manager: Manager,
        registry: Registry,
        loop: asyncio.AbstractEventLoop,
        lock: threading.RLock,
        changed: threading.Condition,
        run_others: Callable[[], None],
    ) -> None:
        task = tasks[0]
        self.task, self._manager, self._changed, self._run_others = task, manager, changed, run_others
        #: For a batch: its tasks, and the outcomes that have been given apart from its answer.
        self._items = tasks if isinstance(method, BatchMethod) else []
        self._settled: dict[int, Json] = {}
        self.outcome: Outcome | None = None
        self.helper: threading.Thread | None = None
        #: Until when it lingers, while it does.
        self.lingers: Moment | None = None
        self._seen = len(task._run.records)
        #: What the worker has said, if that has had no answer.
        self._state: str | None = None
        self._busy_since = self._alarm = 0.0
        self._opened: set[str] = set()
        self._spawned: list[str] = []
        self._next: Json | None = None
        #: Its task has been cancelled or has ended; it has been told to suspend.
        self._is_void = self._is_suspended = False
        for each in tasks:
            each.attempt, each._has_result, each._times["queued_at"] = each.attempt + 1, False, manager.clock.show()
            each._run.is_begun = True
            each._enter(Phase.CALLED)
        if task._output_of is not task._run:
            task._output.begin_new_run()
        task._output_of = task._run
        task._output.begin_call(list(task._run.records))
        fields = self._fields() | {"stream_room": task._output.room}
        line = encode({"params": {"params": fields["params"]}}).encode()
        self.call = Call(method, registry.middleware, loop, line, fields, self._tell, self, 0, test_lock=lock)

    def _fields(self) -> Json:
        task, job = self.task, self.task._run.job_id
        fields = {"method": task.name, "params": task.params, "task_id": task.id, "stage": 0, "action": "run"}
        fields |= {"job_id": job, "idempotency_key": f"{job}-0", "traceparent": task.options.get("traceparent")}
        fields |= {"waits": True, "steps": list(task._run.records.values()), "open": list(task._run.waits)}
        scheduled = (
            task._times.get("scheduled_at") if task._fires_at is None else self._manager.clock.show(task._fires_at)
        )
        fields |= {"cause": task._cause, "parent": task._ended, "scheduled_at": scheduled}
        if items := self._items:
            fields |= {"params": [each.params for each in items], "items": [item_of(each) for each in items]}
            fields["idempotency_key"] = f"batch-{uuid.uuid5(uuid.NAMESPACE_OID, str([it._run.job_id for it in items]))}"
            fields["cause"] = task._cause if all(each._cause == task._cause for each in items) else None
        return fields | self._counts() | {"cleanup": bool(seconds(task.options.get("cleanup", 0)))}

    def _counts(self) -> Json:
        return {"attempt": self.task.attempt, "retries": self.task.retries, "last_try": self.task._is_last_try}

    def run(self, context: contextvars.Context) -> None:
        """Without the lock. A plain handler runs in this thread, unless it might have to outlast this `test.run()`."""
        context.run(leftovers.CURRENT.set, None)
        if self.call.needs_loop:

            async def on_loop() -> None:
                self.abandon(0, await self.call.on_loop(), is_stuck=False)

            context.run(asyncio.run_coroutine_threadsafe, on_loop(), self.call.loop)
        elif seconds(self.task.options.get("linger", 0)):
            threading.Thread(target=self._in_thread, args=[context], name="baton-test-call", daemon=True).start()
        else:
            self._in_thread(context)

    def _in_thread(self, context: contextvars.Context) -> None:
        self.abandon(0, context.run(self.call.in_thread), is_stuck=False)

    # What the call says

    def _tell(self, method: str, params: dict[str, Any]) -> None:
        if method == "spawn":
            self._spawned.append(encode(params["task"]))
        elif method == "item":
            self._settled[params["index"]] = json.loads(encode(params))
        elif method == "progress":
            self.task._progress = params

    def now(self) -> float:
        return self._manager.clock.wall()

    def abandon(self, number: int, outcome: Outcome, is_stuck: bool = True) -> None:
        if is_stuck:
            print(
                f"`{self.task.name}` has come to a wait but does not end; does it catch `Suspended`?", file=sys.stderr
            )
        with self._changed:
            self.outcome = outcome if self.outcome is None else self.outcome
            self._changed.notify_all()

    def send(self, number: int, method: str, fields: bytes) -> None:
        params, task, waits = json.loads(b"{%s}" % fields), self.task, self._manager.waits
        if self._is_void or self._is_suspended:
            return
        if method in ("emit", "state"):
            with self._changed:
                size = len(fields) - fields.index(b',"value":') - len(b',"value":')
                if not self._next:
                    task._output.add(method, params["step"], params["value"], size)
        elif method == "step":
            task._output.note_step(params["name"], "error" in params)
            fits = waits.record(task, params)
            self._seen, self._state = self._seen + fits, None
            self._say(
                "recorded", {"name": params["name"]} | ({} if fits else {"error": TOO_LARGE | {"permanent": True}})
            )
        elif method == "wait":
            try:
                waits.open(task, params["wait"])
                self._opened.add(params["wait"]["name"])
            except Refused as refusal:
                self._manager.refuse_wait(task, refusal)
        elif method == "drop":
            waits.drop(task, params["name"])
        elif method == "forget":
            for name in params["steps"]:
                task._run.records.pop(name, None)
            task._failed_by = params.get("waits", [])
        elif method == "continue":
            self._next = params["task"]
        elif method == "settled" and params["seen"] == self._seen:
            self._on_settled(params["state"])

    def _say(self, method: str, params: Json) -> None:
        if journal := self.call.journal:
            journal.hear(method, params | self._counts())
            journal.family.look()

    def _on_settled(self, state: str) -> None:
        task, self._state = self.task, state
        if self.give_outcome() or not self._manager.tend_subtasks(task) or self.give_outcome():
            return
        if state == "busy":
            self._busy_since = time.monotonic()
            self._set_alarm()
        elif state == "blocked":
            for name in task._run.waits.keys() - self._opened:
                self._manager.waits.drop(task, name)
            if not (linger := seconds(task.options.get("linger", 0))):
                return self.suspend()
            self.lingers = self._manager.clock.after(linger)
            task._enter(Phase.LINGERING)
            self._changed.notify_all()

    # What it is told

    def give_outcome(self) -> bool:
        if (
            not self._state
            or self.task._is_paused
            or not (entry := self._manager.waits.end_first(self.task, self._opened))
        ):
            return False
        if self.lingers:
            self.lingers, self.task.attempt = None, self.task.attempt + 1
            self.task._enter(Phase.CALLED)
        self.task._output.keep_tail()
        self._seen, self._state = self._seen + 1, None
        self._say("outcome", entry)
        return True

    def go_on(self) -> None:
        """The test has changed something: it may have an outcome now, or have lingered for long enough."""
        clock, until = self._manager.clock, self.lingers or Moment()
        if self._state == "busy":
            self._manager.waits.pass_timers([self.task])
        is_past = until.due < clock.now or until.deadline < clock.advanced
        if is_past or (not self.give_outcome() and (until.due <= clock.now or until.deadline <= clock.advanced)):
            self.suspend()

    def suspend(self) -> None:
        self._is_suspended, self.lingers, self._state = True, None, None
        self._say("suspend", {})

    def stop(self) -> None:
        if self._items:
            return
        self._is_void, self.lingers, self._state = True, None, None
        if not self.call.loop.is_closed():
            self.call.cancel()

    @property
    def is_busy(self) -> bool:
        return self._state == "busy"

    def _set_alarm(self) -> None:
        if self._alarm <= time.monotonic():
            self._alarm = time.monotonic() + BEFORE_OTHERS_RUN
            ALARM.set(self._alarm, self._while_busy)

    def _while_busy(self) -> None:
        """The outside work may be waiting for what a subtask does, or may never end."""
        with self._changed:
            if not self.is_busy or self.outcome is not None:
                return
            waited = time.monotonic() - self._busy_since
            if waited >= seconds(self.task.options.get("max_exec_timeout", 300)):
                return self.suspend()
            if waited >= BEFORE_OTHERS_RUN and not (self.helper and self.helper.is_alive()):
                self.helper = threading.Thread(target=self._run_others, name="baton-test-others", daemon=True)
                self.helper.start()
            self._set_alarm()

    def finish(self) -> None:
        """Gives the manager its outcome."""
        task, manager, outcome = self.task, self._manager, self.outcome
        if self._is_void:
            return
        if self._items:
            self._share_out()
        elif self._next:
            manager.continue_as_new(task, self._next)
        elif self._is_suspended or self.lingers or isinstance(outcome, Suspension):
            task._output.keep_tail()
            manager.suspend(task)
        elif isinstance(outcome, bytes):
            task._output.reset_unrecorded(list(task._run.records))
            manager.succeed(task, json.loads(outcome), self._spawned)
        elif outcome:
            manager.fail(task, outcome)

    def _share_out(self) -> None:
        results = json.loads(self.outcome) if isinstance(self.outcome, bytes) else None
        for index, task in enumerate(self._items):
            own = self._settled.get(index) or ({"result": results[index]} if results else {"error": self.outcome})
            if self._spawned:
                own = {"error": describe(Permanent("a batch cannot spawn a subtask", type="invalid_task"))}
            if task._phase is Phase.CALLED and "error" in own:
                self._manager.fail(task, own["error"])
            elif task._phase is Phase.CALLED:
                self._manager.succeed(task, own["result"], [])


def item_of(task: Enqueued) -> Json:
    ids = {"task_id": task.id, "job_id": task._run.job_id, "idempotency_key": f"{task._run.job_id}-0"}
    return ids | {"attempt": task.attempt, "retries": task.retries, "last_try": task._is_last_try}
