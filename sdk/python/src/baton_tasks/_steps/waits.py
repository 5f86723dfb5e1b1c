"""Each kind of wait: what is asked for, and what its recorded outcome means."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple, Protocol

from baton_tasks import _durations
from baton_tasks._client.event import Event
from baton_tasks._client.message import Message
from baton_tasks._client.prepared import Prepared
from baton_tasks._errors import RECORDED_ERROR, Permanent, Suspended, TaskFailed
from baton_tasks._json import LARGEST_VALUE, encode
from baton_tasks._names import HIDDEN, fault, misuse, suffixed
from baton_tasks._steps import results
from baton_tasks._steps.asks import Ask, Claim, Entry
from baton_tasks._steps.journal import Journal
from baton_tasks._steps.step import Program

#: Seconds, text such as "2h 30m", or the time at which it ends, as a `datetime` or as ISO 8601 text.
Period = float | str | timedelta | datetime


class Wait(Protocol):
    def request(self, name: str, now: float) -> bytes | None:
        """Its fields but `name`, as JSON with no braces. None if there is nothing to wait for."""
        ...

    def read(self, journal: Journal, name: str, result: Any) -> Any: ...


def wait(journal: Journal, claim: Claim, what: Wait) -> Program:
    if claim.name is None:
        yield Ask(claim, None)
    name, request = claim.name, b""
    assert name is not None
    if name not in journal.records:
        if (fields := what.request(name, journal.host.now())) is None:
            return []
        request = b'{"name":%s,%s}' % (encode(name).encode(), fields)
    entry = yield Ask(claim, name, request)
    if error := entry.get("error"):
        raise journal.blame.raised(exception_for(error), name, is_wait=True)
    return what.read(journal, name, entry.get("result"))


class Timer:
    """A side of `ctx.first` that wins once so much time has passed, or at that time."""

    def __init__(self, duration: Period) -> None:
        self.duration = duration

    def __repr__(self) -> str:
        return f"Timer({self.duration!r})"


class Won(NamedTuple):
    """The side of `ctx.first` that came first, and its message or result. A `Timer` has None."""

    name: str
    value: Any


Side = Message[Any] | Event[Any] | Timer | Prepared[Any]


class Sleep:
    def __init__(self, period: Period) -> None:
        self._period = period

    def request(self, name: str, now: float) -> bytes:
        return b'"sleep":%s' % duration(name, self._period, now)

    def read(self, journal: Journal, name: str, result: Any) -> None:
        return None


class Receive:
    def __init__(self, message: str | Event[Any], timeout: Period | None, kind: Any) -> None:
        self._message, self._timeout, self._kind = message, timeout, kind

    def request(self, name: str, now: float) -> bytes:
        # Now, and not when the message has come.
        results.of_type(name, self._kind)
        timeout = b"" if self._timeout is None else b',"timeout":%s' % duration(name, self._timeout, now)
        if isinstance(self._message, Event):
            return b'"event":%s%s' % (self._message._topic(), timeout)
        return b'"message":%s%s' % (encode(self._message).encode(), timeout)

    def read(self, journal: Journal, name: str, result: Any) -> Any:
        codec, note = results.of_type(name, self._kind), suffixed(name, HIDDEN)
        filled = journal.records.notes.get(note)
        try:
            complaint = (
                f"the {'event' if isinstance(self._message, Event) else 'message'} `{name}` does not fit its type"
            )
            value = results.read(codec.decode, filled["result"] if filled else result, complaint, "invalid_message")
        except Permanent as error:
            journal.blame.raised(error, name, is_wait=True)
            raise
        try:
            if not filled and (text := codec.filled_in(result, value)):
                journal.add_note(note, text)
        except ValueError as error:
            journal.fail(misuse(f"the message `{name}` {error}"))
            raise Suspended from None
        return value


class Subtask:
    def __init__(self, task: Prepared[Any]) -> None:
        self._task = task

    def request(self, name: str, now: float) -> bytes:
        return b'"task":%s' % checked(name, self._task)._as_json()

    def read(self, journal: Journal, name: str, result: Any) -> Any:
        return results.replay(name, checked(name, self._task)._decode, result)


class Subtasks:
    def __init__(self, tasks: Iterable[Prepared[Any]], concurrency: int | None, is_settled: bool) -> None:
        self._tasks, self._concurrency, self._is_settled = list(tasks), concurrency, is_settled

    def request(self, name: str, now: float) -> bytes | None:
        if self._concurrency is not None and (type(self._concurrency) is not int or self._concurrency < 1):
            raise misuse(f"`{name}`: `concurrency` is a whole number, 1 or more, and not {self._concurrency!r:.100}")
        if not self._tasks:
            return None
        tasks = b"[%s]" % b",".join(checked(name, task)._as_json() for task in self._tasks)
        if len(tasks) > LARGEST_VALUE:
            raise misuse(f"the tasks of `{name}` are larger in all than the limit of 4 MiB; gather them in parts")
        concurrency = b',"concurrency":%d' % self._concurrency if self._concurrency else b""
        return b'"tasks":%s%s%s' % (tasks, concurrency, b',"settled":true' if self._is_settled else b"")

    def read(self, journal: Journal, name: str, result: Any) -> list[Any]:
        if not isinstance(result, list) or len(result) != len(self._tasks):
            had = f"the results of {len(result)}" if isinstance(result, list) else "something else"
            raise Permanent(
                f"`{name}` is now given {len(self._tasks)} tasks, but has recorded {had}. Give it the same tasks each "
                "time, or a new name",
                type="invalid_result",
            )
        return [self._read_one(journal, name, *pair) for pair in zip(self._tasks, result, strict=True)]

    def _read_one(self, journal: Journal, name: str, task: Prepared[Any], outcome: Any) -> Any:
        if not self._is_settled:
            return Subtask(task).read(journal, name, outcome)
        if not isinstance(outcome, dict) or not outcome.keys() & {"result", "failed"}:
            raise Permanent(f"`{name}` was recorded without `return_exceptions`; rename it", type="invalid_result")
        if failed := outcome.get("failed"):
            error = {"type": "subtask_failed", "message": "a subtask did not finish", "details": failed}
            return journal.blame.raised(exception_for(error), name, is_wait=True)
        return Subtask(task).read(journal, name, outcome.get("result"))


class First:
    def __init__(self, sides: Mapping[str, Side]) -> None:
        self._sides = sides

    def _wait_of(self, name: str, side: str) -> Wait:
        what = self._sides[side]
        if isinstance(what, Message):
            return Receive(what.name, None, what.type)
        if isinstance(what, Event):
            return Receive(what, None, what.type)
        if isinstance(what, Timer):
            return Sleep(what.duration)
        if isinstance(what, Prepared):
            return Subtask(what)
        raise misuse(
            f"`{name}`: `{side}` is a `Message`, an `Event`, a `Timer` or what `the_task.prepare(...)` gives, "
            f"and not a {type(what).__name__}"
        )

    def request(self, name: str, now: float) -> bytes:
        if not self._sides:
            raise misuse(f"`{name}` needs at least one thing to wait for")
        sides = []
        for side in self._sides:
            if cause := fault(side):
                raise misuse(f"`{name}`: a side's name {cause}")
            sides.append(b'{"name":%s,%s}' % (encode(side).encode(), self._wait_of(name, side).request(name, now)))
        if sum(map(len, sides)) > LARGEST_VALUE:
            raise misuse(f"the sides of `{name}` are larger in all than the limit of 4 MiB")
        return b'"first":[%s]' % b",".join(sides)

    def read(self, journal: Journal, name: str, result: Any) -> Won:
        side = result.get("name") if isinstance(result, dict) else None
        if not isinstance(side, str) or side not in self._sides:
            message = (
                f"`{name}` has recorded that {side!r:.100} came first, and now has no such side. Keep it, or rename"
            )
            raise Permanent(f"{message} `{name}`", type="invalid_result")
        return Won(side, self._wait_of(name, side).read(journal, name, result.get("value")))


def checked(name: str, task: Prepared[Any]) -> Prepared[Any]:
    if not isinstance(task, Prepared):
        raise misuse(f"`{name}` takes what `the_task.prepare(...)` gives, and not a {type(task).__name__}")
    if task._connection is not None:
        raise misuse(f"`{name}`: its task is stored with the function's own, so it cannot have a `connection`")
    return task


def duration(name: str, period: object, now: float) -> bytes:
    """What is over already is 0."""
    if isinstance(period, str):
        period = _durations.read_time(period) or period
    if isinstance(period, datetime):
        period = period.timestamp() - now
    elif isinstance(period, timedelta):
        period = period.total_seconds()
    try:
        if isinstance(period, str):
            is_negative = period.lstrip().startswith("-") and period.lstrip()[1:2].isdigit()
            seconds = _durations.seconds(period.lstrip()[1:] if is_negative else period)
            return b"%.3f" % (0 if is_negative else seconds)
        if isinstance(period, int | float) and not isinstance(period, bool) and math.isfinite(period):
            return b"%.3f" % _durations.seconds(max(float(period), 0))
    except (ValueError, OverflowError) as error:
        raise misuse(f"`{name}`: {error}") from None
    raise misuse(f'`{name}` takes seconds, text such as "5m", a timedelta or a datetime, and not {period!r:.100}')


def exception_for(error: Entry) -> Exception:
    """For the error that a wait has recorded."""
    raised: Exception
    if error.get("type") == "timeout":
        raised = TimeoutError(error.get("message"))
    elif error.get("type") == "subtask_failed":
        raised = TaskFailed({"id": None, "status": "FAILED", "error": error, **(error.get("details") or {})})
    else:
        raised = Permanent(str(error.get("message")), type=error.get("type"), details=error.get("details"))
    setattr(raised, RECORDED_ERROR, error)
    return raised
