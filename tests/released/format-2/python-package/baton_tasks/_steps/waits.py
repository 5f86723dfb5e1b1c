"""Each kind of wait: what is asked for, and what its recorded outcome means."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, Protocol

from baton_tasks._errors import RECORDED_ERROR, Permanent, TaskFailed
from baton_tasks._json import LARGEST_VALUE, encode
from baton_tasks._steps import results
from baton_tasks._steps.journal import Entry
from baton_tasks._steps.names import misuse

if TYPE_CHECKING:
    from baton_tasks._function import Prepared

#: Seconds, text such as "2h 30m", or the time at which it ends.
Period = float | str | timedelta | datetime


class Wait(Protocol):
    def request(self, name: str) -> bytes | None:
        """Its fields but `name`, as JSON with no braces. None if there is nothing to wait for."""
        ...

    def read(self, name: str, result: Any) -> Any: ...


class Sleep:
    def __init__(self, period: Period) -> None:
        self._period = period

    def request(self, name: str) -> bytes:
        return b'"sleep":%s' % duration(name, self._period)

    def read(self, name: str, result: Any) -> None:
        return None


class Receive:
    def __init__(self, message: str, timeout: Period | None, kind: Any) -> None:
        self._message, self._timeout, self._kind = message, timeout, kind

    def request(self, name: str) -> bytes:
        # Now, and not when the message has come.
        results.of_type(name, self._kind)
        timeout = b"" if self._timeout is None else b',"timeout":%s' % duration(name, self._timeout)
        return b'"message":%s%s' % (encode(self._message).encode(), timeout)

    def read(self, name: str, result: Any) -> Any:
        decode = results.of_type(name, self._kind).decode
        return results.read(decode, result, f"the message `{name}` does not fit its type", "invalid_message")


class Subtask:
    def __init__(self, task: Prepared[Any]) -> None:
        self._task = task

    def request(self, name: str) -> bytes:
        return b'"task":%s' % checked(name, self._task)._as_json()

    def read(self, name: str, result: Any) -> Any:
        return results.replay(name, checked(name, self._task)._decode, result)


class Subtasks:
    def __init__(self, tasks: Iterable[Prepared[Any]], concurrency: int | None) -> None:
        self._tasks, self._concurrency = list(tasks), concurrency

    def request(self, name: str) -> bytes | None:
        if self._concurrency is not None and (type(self._concurrency) is not int or self._concurrency < 1):
            raise misuse(f"`{name}`: `concurrency` is a whole number, 1 or more, and not {self._concurrency!r:.100}")
        if not self._tasks:
            return None
        tasks = b"[%s]" % b",".join(checked(name, task)._as_json() for task in self._tasks)
        if len(tasks) > LARGEST_VALUE:
            raise misuse(f"the tasks of `{name}` are larger in all than the limit of 4 MiB; gather them in parts")
        return b'"tasks":%s%s' % (tasks, b',"concurrency":%d' % self._concurrency if self._concurrency else b"")

    def read(self, name: str, result: Any) -> list[Any]:
        if not isinstance(result, list) or len(result) != len(self._tasks):
            had = f"the results of {len(result)}" if isinstance(result, list) else "something else"
            raise Permanent(
                f"`{name}` is now given {len(self._tasks)} tasks, but has recorded {had}. Give it the same tasks each "
                "time, or a new name",
                type="invalid_result",
            )
        return [Subtask(task).read(name, each) for task, each in zip(self._tasks, result, strict=True)]


def checked(name: str, task: Prepared[Any]) -> Prepared[Any]:
    if not hasattr(task, "_as_json"):
        raise misuse(f"`{name}` takes what `the_task.prepare(...)` gives, and not a {type(task).__name__}")
    if task._connection is not None:
        raise misuse(f"`{name}`: a subtask is stored with its parent's wait, so it cannot have a `connection`")
    return task


def duration(name: str, period: object) -> bytes:
    """Text is left for the executor to read."""
    if isinstance(period, str):
        return b"0" if period.lstrip().startswith("-") else encode(period).encode()
    if isinstance(period, datetime):
        period = period.timestamp() - time.time()
    elif isinstance(period, timedelta):
        period = period.total_seconds()
    if isinstance(period, bool) or not isinstance(period, int | float) or not math.isfinite(period):
        raise misuse(f'`{name}` takes seconds, text such as "5m", a timedelta or a datetime, and not {period!r:.100}')
    return b"%.3f" % max(period, 0)


def result_of(entry: Entry) -> Any:
    """It raises the error that a wait has recorded."""
    if not (error := entry.get("error")):
        return entry.get("result")
    raised: Exception
    if error.get("type") == "timeout":
        raised = TimeoutError(error.get("message"))
    elif error.get("type") == "subtask_failed":
        raised = TaskFailed({"id": None, "status": "FAILED", "error": error, **(error.get("details") or {})})
    else:
        raised = Permanent(error.get("message"), type=error.get("type"), details=error.get("details"))
    setattr(raised, RECORDED_ERROR, error)
    raise raised
