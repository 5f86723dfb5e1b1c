"""What a manager does with tasks, for one test: it adds, retries, cancels and ends them."""

from __future__ import annotations

import json
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from baton_tasks._client.row import new_id
from baton_tasks._durations import seconds
from baton_tasks._errors import Refused
from baton_tasks._json import encode
from baton_tasks._names import CANCELLED
from baton_tasks._tasks.registry import Registry
from baton_tasks.testing._clock import Clock, later
from baton_tasks.testing._cron import Cron
from baton_tasks.testing._options import check, seconds_to_expiry, unix_time
from baton_tasks.testing._task import Enqueued, Json, Letter, Phase, Run
from baton_tasks.testing._waits import Waits, backoff

MOST_UNREAD = 10_000
#: Failure handlers run for only so many failures that they have led to themselves.
FAILURE_CHAIN = 3
#: The options that a subtask takes from its parent, unless it has its own.
INHERITED = ("priority", "retention", "failure_retention", "group", "user_id", "traceparent")
#: The options that `continue_as_new` takes from its task.
RENEWED = (
    *("max_retries", "retry_delay", "max_exec_timeout", "max_restarts", "linger", "cleanup", "priority"),
    *("description", "meta", "retention", "app_name", "delay", "next_run"),
)


class Manager:
    def __init__(self, registry: Registry, clock: Clock, stop_call: Callable[[Enqueued], None]) -> None:
        self._registry = registry
        self.clock, self.waits, self._stop_call = clock, Waits(self, clock), stop_call
        self.enqueued: list[Enqueued] = []
        self.by_id: dict[str, Enqueued] = {}
        #: Those that are not done.
        self.open: list[Enqueued] = []

    def find(self, id: str) -> Enqueued:
        if id not in self.by_id:
            raise Refused(404, f"there is no task with the id `{id}`")
        return self.by_id[id]

    # Adding

    def add_all(self, texts: Sequence[str | bytes], parent: Enqueued | None = None) -> list[Enqueued]:
        tasks = [json.loads(text) for text in texts]
        for fields in tasks:
            check(fields, is_subtask=parent is not None)
            if fields.get("queue_timeout") == "never":
                # It is the library's default, and not an option that the test has given.
                del fields["queue_timeout"]
        return [self.add_subtask(parent, fields) if parent else self._add(fields) for fields in tasks]

    def add_subtask(self, parent: Enqueued, fields: Json) -> Enqueued:
        above: Enqueued | None = parent
        while above and (key := fields.get("order_key")):
            if above.options.get("order_key") == key:
                raise Refused(
                    422, f"order_key: a task that waits for this subtask has `{key}`, so both would wait for ever"
                )
            above = above._parent
        inherited = {name: parent.options[name] for name in INHERITED if name in parent.options}
        subtask = self._add(inherited | {"cause": parent._cause} | fields)
        subtask._parent = subtask._parent or parent
        parent.subtasks.append(subtask)
        return subtask

    def publish(self, event: Json) -> None:
        if any(other["id"] == event["id"] for other in self.waits.events):
            return
        self.waits.events.append(event)
        cause = (event.get("cause") or {}) | ({"group": event["group"]} if "group" in event else {})
        for subscriber in self._registry.subscriptions.get(event["event"], ()):
            self._start(subscriber, event["data"], cause)
        for task in list(self.open):
            self.waits.give_events(task)
            self._wake(task)

    def _start(self, subscriber: dict[str, str], value: Any, cause: Json) -> None:
        method = subscriber["method"]
        stage = {
            "method": method,
            "templates": False,
            "params": {subscriber["param"]: value} if "param" in subscriber else value,
        }
        self.add_all([encode({"app_name": self._registry.app_name, "commands": [stage], "cause": cause})])

    def _add(self, fields: Json) -> Enqueued:
        cause, registry = fields.pop("cause", None) or {}, self._registry
        if fields.get("app_name", registry.app_name) == registry.app_name and "cron" not in fields:
            defaults = json.loads(encode(registry.defaults.get(fields["commands"][0]["method"], {})))
            is_timed = fields.keys() & {"delay", "next_run"}
            for name, value in defaults.items():
                if value is not None and value != "never" and not (is_timed and name == "delay"):
                    fields.setdefault(name, value)
        if cause.get("group"):
            fields.setdefault("group", cause["group"])
        id, (stage,), key = fields.pop("id", None) or new_id(), fields.pop("commands"), fields.get("unique_key")
        work, debounce, now = (stage["method"], stage.get("params", {})), fields.get("debounce"), self.clock.now
        if twin := self.by_id.get(id):
            if twin._first_work != work:
                raise Refused(409, f"id: a different task already has the id `{id}`")
            return twin
        if key and (holder := next((each for each in self.open if each.options.get("unique_key") == key), None)):
            return holder
        if debounce and (waiting := next((each for each in self.open if waits_under(each, debounce["key"])), None)):
            waiting.name, waiting.params = work
            waiting.options.pop("kws", None)
            waiting.options |= {"kws": fields["kws"]} if "kws" in fields else {}
            waiting._expiry = self._expiry_of(fields)
            wait_for_quiet(waiting, now)
            return waiting
        for dependency in set(fields.get("depends_on", ())) - self.by_id.keys():
            raise Refused(422, f"depends_on: there is no task with the id `{dependency}`")
        task = Enqueued(id, *work, fields, due=self._due(fields), _created=now, _first_work=work, _stage=stage)
        task._failures, task._first_event = cause.get("failures", 0), len(self.waits.events)
        if self.clock.is_manual and "cron" in fields:
            try:
                task._cron = Cron(fields["cron"], fields.get("timezone"))
                task.due = task.due if fields.keys() & {"delay", "next_run"} else self._next_run(task._cron)
                task._fires_at = task.due
            except ValueError as error:
                raise Refused(422, f"cron: {error}") from None
        task._expiry = self._expiry_of(fields)
        if debounce:
            wait_for_quiet(task, now)
        self.by_id[id] = task
        self.enqueued.append(task)
        self.open.append(task)
        return task

    def _expiry_of(self, fields: Json) -> float:
        if "expires" not in fields:
            return math.inf
        return self.clock.now + seconds_to_expiry(fields["expires"], fields.get("timezone"), self.clock.wall())

    def _due(self, fields: Json) -> float:
        if "next_run" not in fields:
            return later(self.clock.now, seconds(fields.get("delay", 0)))
        return later(self.clock.now, max(unix_time(fields["next_run"], fields.get("timezone")) - self.clock.wall(), 0))

    def _next_run(self, cron: Cron) -> float:
        clock = self.clock
        # The clock has only milliseconds, and may stand a hair before the run that has just ended.
        return later(cron.after(clock.began + clock.advanced + 0.001), -clock.began)

    # What a call comes to

    def succeed(self, task: Enqueued, result: Any, spawned: Sequence[str]) -> None:
        self.waits.drop_all(task)
        if task._cleanup_ends is not None:
            return self.end(task, "CANCELLED")
        try:
            task._spawned = self.add_all(spawned, task)
        except Refused as refusal:
            return self.end(task, "FAILED", "invalid_task", f"subtask: {refusal}")
        task.result, task.error, task._has_result = result, None, True
        task._enter(Phase.AWAITING_SPAWNED)

    def fail(self, task: Enqueued, error: Json) -> None:
        data = error["data"]
        if task._is_last_try or data.get("permanent") or task._cleanup_ends is not None:
            return self.end(task, "FAILED", data["type"], error["message"], data.get("details"))
        try:
            pause = seconds(data["retry_after"])
        except (KeyError, ValueError):
            pause = backoff(seconds(task.options.get("retry_delay", 1)), task.retries)
        task.error = {"type": data["type"], "message": error["message"], "details": data.get("details")}
        task.retries, task.due = task.retries + 1, later(self.clock.now, pause)
        task._enter(Phase.DUE)
        if task.options.get("restart_policy") == "FIRST":
            self.waits.drop_all(task)
            task._run = Run(task._run.job_id, is_begun=True)

    def suspend(self, task: Enqueued) -> None:
        task._enter(Phase.SUSPENDED)
        self._wake(task)

    def continue_as_new(self, task: Enqueued, fields: Json) -> None:
        try:
            check(fields)
            if "cron" in task.options:
                raise Refused(422, "a cron task cannot do that, since each of its runs is new")
        except Refused as refusal:
            return self.end(task, "FAILED", "invalid_step", f"continue_as_new: {refusal}")
        if task._cleanup_ends is not None:
            return self.end(task, "CANCELLED")
        self.waits.drop_all(task)
        task.options = {name: value for name, value in task.options.items() if name not in RENEWED}
        task.options |= {name: fields[name] for name in RENEWED if name in fields}
        (task._stage,) = fields["commands"]
        task.name, task.params = task._stage["method"], task._stage.get("params", {})
        task._run, task.retries, task.error, task.due = Run(is_begun=True), 0, None, self._due(fields)
        task._output.continue_as_new()
        task._output_of = task._run
        task._enter(Phase.DUE)

    def end(self, task: Enqueued, status: str, type: str = "", message: str = "", details: Any = None) -> None:
        """One that was tidying up stays CANCELLED, however that ends."""
        self.waits.drop_all(task)
        if task._cleanup_ends is None:
            task.status, task.error = status, {"type": type, "message": message, "details": details} if type else None
        task._times["finished_at"] = self.clock.show()
        # First, since a schedule may now become another.
        self._announce(task)
        task._is_paused = False
        if task._cron and task.status != "CANCELLED":
            began, ended = task._times.get("queued_at"), task._times["finished_at"]
            task._last_run = {"job_id": task._run.job_id, "status": task.status, "error": task.error}
            task._last_run |= {"started_at": began, "finished_at": ended}
            self.await_next_run(task)
        else:
            task._phase = Phase.DONE
            self.open.remove(task)

    def await_next_run(self, task: Enqueued) -> None:
        if fields := task._next_fields:
            task._stage, task._next_fields = fields.pop("commands")[0], None
            task.name, task.params, task.options = task._stage["method"], task._stage.get("params", {}), fields
        task._cron = Cron(task.options["cron"], task.options.get("timezone"))
        task._run, task.retries, task._cleanup_ends = Run(), 0, None
        task.due = task._fires_at = self._next_run(task._cron)
        self._to_the_back(task)
        task._enter(Phase.DUE)

    def _to_the_back(self, task: Enqueued) -> None:
        """Order keys go by the order of `open`."""
        self.open[:] = [*(each for each in self.open if each is not task), task]

    def _announce(self, task: Enqueued) -> None:
        registry, is_finished = self._registry, task.status == "FINISHED"
        is_own = task.options.get("app_name", registry.app_name) == registry.app_name
        is_handler = any(each["method"] == task.name for each in registry.on_failure)
        if task.status == "FAILED" and is_own and not is_handler and task._failures < FAILURE_CHAIN:
            failed = {"id": task.id, "method": task.name, "params": task.params, "error": task.error}
            for handler in registry.on_failure:
                self._start(handler, failed, (task._cause or {}) | {"failures": task._failures + 1})
        if callback := task.options.get("on_success" if is_finished else "on_failure"):
            ended = {"id": task.id, "status": task.status, "result": task.result if is_finished else None}
            self._add({"cause": task._cause, **callback})._ended = ended | {"error": task.error}

    def blocker_of(self, task: Enqueued) -> Enqueued | None:
        """The task that has its order key, if that is another."""
        if not (key := task.options.get("order_key")) or task.done:
            return None
        line = [each for each in self.open if each.options.get("order_key") == key]
        # A schedule is in line only for each run.
        first = next((each for each in line if each is task or not each._is_between_runs), task)
        begun = next((each for each in line if each._run.is_begun), first)
        return None if begun is task else begun

    # What a user does

    def cancel(self, task: Enqueued, why: str) -> bool:
        if task.done or task._cleanup_ends is not None:
            return False
        self._stop_call(task)
        limit, is_durable = seconds(task.options.get("cleanup", 0)), bool(task._run.records or task._run.waits)
        if limit and is_durable and task._phase is not Phase.AWAITING_SPAWNED:
            self.waits.drop_all(task)
            task.status, task.error = "CANCELLED", {"type": "cancelled", "message": why, "details": None}
            self.waits.record(task, {"name": CANCELLED, "error": task.error})
            task._cleanup_ends, task.due = self.clock.after(limit).deadline, self.clock.now
            task._enter(Phase.DUE)
        else:
            self.end(task, "CANCELLED", "cancelled", why)
        for subtask in task._spawned:
            self.cancel(subtask, "its parent was cancelled")
        return True

    def act(self, task: Enqueued, action: str) -> None:
        has_stopped = task.done and task.status != "FINISHED"
        if not {"pause": not task.done and not task._is_paused, "resume": task._is_paused, "retry": has_stopped}[
            action
        ]:
            raise Refused(409, f"status: the task is {task.status}, so it cannot take `{action}`")
        task._is_paused = action == "pause"
        if action == "retry":
            for name in task._failed_by:
                task._run.records.pop(name, None)
            task._run.records.pop(CANCELLED, None)
            task.retries, task.due, task._expiry, task._cleanup_ends = task.retries + 1, self.clock.now, math.inf, None
            task._run.is_begun, task._phase = False, Phase.DUE
            self._to_the_back(task)
        task._enter(task._phase)

    def send(self, task: Enqueued, name: str, message: bytes, key: str) -> None:
        if key in task._keys:
            return
        if task.done or task._cleanup_ends is not None:
            raise Refused(409, f"the task is {task.status}, so it can take no message")
        if task._unread >= MOST_UNREAD:
            raise Refused(409, f"the task has {MOST_UNREAD} unread messages, and can take no more")
        task._keys.add(key)
        task._unread += 1
        task._inbox.setdefault(name, deque()).append(Letter(next(self.waits.numbers), json.loads(message)))
        self._wake(task)

    # What happens by itself

    def _wake(self, task: Enqueued) -> None:
        if task._phase is Phase.SUSPENDED and (not task._run.waits or self.waits.end_first(task)):
            task.due = self.clock.now
            task._enter(Phase.DUE)

    def settle(self) -> None:
        """Ends the waits that are over, and the tasks whose subtasks or dependencies have decided their fate."""
        self.waits.pass_timers([task for task in self.open if task._phase is not Phase.CALLED])
        counts = None
        while counts != (counts := (len(self.open), len(self.enqueued))):
            for task in list(self.open):
                if not task.done:
                    self._settle(task)

    def _settle(self, task: Enqueued) -> None:
        dependencies = (self.by_id[id] for id in task.options.get("depends_on", ()))
        if any(each.done and each.status != "FINISHED" for each in dependencies):
            self.end(task, "CANCELLED", "dependency_failed", "one of its dependencies did not finish")
        elif task._cleanup_ends is not None and task._cleanup_ends <= self.clock.advanced:
            self._stop_call(task)
            self.end(task, "CANCELLED")
        elif task._phase is Phase.AWAITING_SPAWNED and all(each.done for each in task._spawned):
            if all(each.status == "FINISHED" for each in task._spawned):
                self.end(task, "FINISHED")
            else:
                self.end(task, "FAILED", "subtask_failed", "one of its subtasks did not finish")
        elif task._run.waits and self.tend_subtasks(task):
            self._wake(task)

    def tend_subtasks(self, task: Enqueued) -> bool:
        """False if one was refused, which fails the task."""
        try:
            self.waits.tend_subtasks(task)
        except Refused as refusal:
            self.refuse_wait(task, refusal)
        return not task.done

    def refuse_wait(self, task: Enqueued, refusal: Refused) -> None:
        self._stop_call(task)
        self.end(task, "FAILED", "invalid_task", f"subtask: {refusal}")


def waits_under(task: Enqueued, debounce_key: str) -> bool:
    return not task.attempt and task.options.get("debounce", {}).get("key") == debounce_key


def wait_for_quiet(task: Enqueued, now: float) -> None:
    period, most = task.options["debounce"]["period"], task.options["debounce"].get("max_wait")
    latest = math.inf if most is None else later(task._created, seconds(most))
    task.due = max(task.due, min(later(now, seconds(period)), latest))
