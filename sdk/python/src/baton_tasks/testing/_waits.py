"""The records and open waits of a test's tasks. What became ready first ends its wait first."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, Protocol

from baton_tasks._durations import seconds
from baton_tasks._json import encode
from baton_tasks._names import HIDDEN
from baton_tasks.testing._clock import Clock, Moment
from baton_tasks.testing._options import check
from baton_tasks.testing._task import Enqueued, Json, Letter, OpenWait, Side

MOST_BYTES = 64 << 20
# Seconds. A delay is not doubled beyond this.
LONGEST_DELAY = 600
TOO_LARGE = {"type": "result_too_large", "message": "the task's results are larger in all than the limit of 64 MiB"}


class Tasks(Protocol):
    def add_subtask(self, parent: Enqueued, fields: Json) -> Enqueued: ...

    def cancel(self, task: Enqueued, why: str) -> bool: ...


def backoff(first: float, doublings: int) -> float:
    """With none of the chance that a manager adds."""
    return max(min(first * 2.0 ** min(doublings, 64), LONGEST_DELAY), first)


class Waits:
    def __init__(self, tasks: Tasks, clock: Clock) -> None:
        self._tasks, self._clock = tasks, clock
        self.numbers = itertools.count()
        #: All that have been published.
        self.events: list[Json] = []

    def record(self, task: Enqueued, entry: Json, since: str | None = None, is_progress: bool = True) -> bool:
        """False if there is no room for it."""
        name, result, error, run = entry["name"], entry.get("result"), entry.get("error"), task._run
        if run.size + (size := len(encode(error or result))) > MOST_BYTES and not error:
            return False
        error, now = error and {"details": None, **error}, self._clock.show()
        run.size += size
        run.records[name] = {"name": name, "stage": 0, "result": result, "error": error}
        run.records[name] |= {"started_at": since or now, "finished_at": now}
        if is_progress and not error and not name.endswith(HIDDEN) and task.options.get("restart_policy") != "FIRST":
            task.retries = 0
        return True

    def open(self, task: Enqueued, request: Json) -> None:
        """One that an earlier call has opened stays as it is. It raises `Refused` for a bad subtask."""
        if request["name"] not in task._run.waits:
            sides = [self._side(each, each["name"]) for each in request.get("first", ())] or [self._side(request)]
            if "timeout" in request:
                sides.append(Side(timer=self._clock.after(seconds(request["timeout"])), needs_advance=True))
            task._run.waits[request["name"]] = OpenWait(request, self._clock.show(), sides)
            self.give_events(task)

    def give_events(self, task: Enqueued) -> None:
        """One for each side that wants one, in the order in which they were published."""
        sides = [side for _, side in task._sides() if side.event]
        for index in range(task._first_event, len(self.events) if sides else 0):
            event, seen = self.events[index], task._events
            for side in sides:
                assert side.event and side.message
                name, key = side.event["name"], side.event.get("key")
                is_new = index >= max(seen.get((name, None), 0), seen.get((name, event.get("key")), 0))
                inbox = task._inbox.setdefault(side.message, deque())
                is_wanted = len(inbox) < sum(other.message == side.message for other in sides)
                if is_new and is_wanted and name == event["event"] and key in (None, event.get("key")):
                    inbox.append(Letter(next(self.numbers), event["data"]))
                    seen[name, key], task._unread = index + 1, task._unread + 1

    def _side(self, request: Json, name: str | None = None) -> Side:
        if "event" in request:
            return Side(name, message="\n" + encode(request["event"]), event=request["event"])
        if "message" in request:
            return Side(name, message=request["message"])
        if "sleep" in request:
            timer = self._clock.after(backoff(seconds(request["sleep"]), request.get("backoff", 0)))
            return Side(name, timer=timer, needs_advance=name is not None, is_retry="backoff" in request)
        tasks = request["tasks"] if "tasks" in request else [request["task"]]
        for fields in tasks:
            check(fields, is_subtask=True)
        return Side(name, unstarted=deque(tasks), subtasks=[], concurrency=request.get("concurrency", math.inf))

    def drop(self, task: Enqueued, name: str) -> None:
        if wait := task._run.waits.pop(name, None):
            for subtask in (each for side in wait.sides for each in side.subtasks or ()):
                self._tasks.cancel(subtask, "its parent no longer waits for it")

    def drop_all(self, task: Enqueued) -> None:
        for name in list(task._run.waits):
            self.drop(task, name)

    def tend_subtasks(self, task: Enqueued) -> None:
        """Starts those that there is room for, and notes those that have all ended. It raises `Refused`."""
        for wait, side in list(task._sides()):
            if side.subtasks is None or side.ready is not None:
                continue
            if any(self._number(task, other) is not None for other in wait.sides):
                continue
            running = side.unended - len(side.unstarted)
            while side.unstarted and running < side.concurrency:
                side.subtasks.append(self._tasks.add_subtask(task, side.unstarted.popleft()))
                running += not side.subtasks[-1].done
            if not running:
                side.ready = next(self.numbers)

    def timers(self, task: Enqueued) -> Iterator[tuple[Side, Moment]]:
        """Those that have not passed. One that only `advance` can end is never due."""
        sides = [side for _, side in task._sides()]
        is_in_a_race = any(side.message for side in sides)
        for side in sides:
            if side.timer and side.ready is None:
                leaps = not side.needs_advance and (side.is_retry or not is_in_a_race)
                yield side, side.timer if leaps else Moment(deadline=side.timer.deadline)

    def pass_timers(self, tasks: list[Enqueued]) -> None:
        clock, timers = self._clock, [timer for task in tasks if task._run.waits for timer in self.timers(task)]
        for side, moment in sorted(timers, key=lambda each: each[1].deadline):
            if moment.due <= clock.now or moment.deadline <= clock.advanced:
                side.ready = next(self.numbers)

    def _number(self, task: Enqueued, side: Side) -> int | None:
        letters = task._inbox.get(side.message) if side.message else None
        return letters[0].number if letters else side.ready

    def end_first(self, task: Enqueued, among: set[str] | None = None) -> Json | None:
        """Records the outcome of the wait that was ready first, if any is, and gives it."""
        sides = ((wait, side) for wait, side in task._sides() if among is None or wait.name in among)
        ready = ((number, wait, side) for wait, side in sides if (number := self._number(task, side)) is not None)
        if not (first := min(ready, key=lambda each: each[0], default=None)):
            return None
        _, wait, side = first
        entry = {"name": wait.name, **self._outcome(task, wait.request, side)}
        if side.name is not None and "result" in entry:
            entry["result"] = {"name": side.name, "value": entry["result"]}
        if not self.record(task, entry, wait.since, is_progress=not side.is_retry):
            self.record(task, entry := {"name": wait.name, "error": TOO_LARGE}, wait.since)
        self.drop(task, wait.name)
        return entry

    def _outcome(self, task: Enqueued, request: Json, side: Side) -> Json:
        if side.message:
            task._unread -= 1
            return {"result": task._inbox[side.message].popleft().value}
        if side.subtasks is None and "timeout" in request:
            awaited = str(self._side(request).in_words).removeprefix("the ")
            return {"error": {"type": "timeout", "message": f"no {awaited} came in time"}}
        if side.subtasks is None:
            return {"result": None}
        outcomes: list[dict[str, Any]] = [
            {"result": each.result}
            if each.status == "FINISHED"
            else {"failed": {"id": each.id, "status": each.status, "error": each.error}}
            for each in side.subtasks
        ]
        if request.get("settled"):
            return {"result": outcomes}
        if failed := next((each["failed"] for each in outcomes if "failed" in each), None):
            return {"error": {"type": "subtask_failed", "message": "a subtask did not finish", "details": failed}}
        results = [each["result"] for each in outcomes]
        return {"result": results if "tasks" in request else results[0]}
