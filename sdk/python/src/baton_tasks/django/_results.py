"""A call as Baton stores it, and as Django's `TaskResult` shows it."""

from __future__ import annotations

import copy
from datetime import datetime
from typing import Any, TypedDict, cast

from django.conf import settings
from django.utils import timezone

from baton_tasks.django._framework import Task, TaskError, TaskResult, TaskResultStatus, normalize_json
from baton_tasks.django._methods import find

# For a failure that is no exception of the task's, such as a timeout or a cancellation.
OTHER_FAILURE = "baton_tasks.TaskFailed"


class Params(TypedDict):
    args: list[Any]
    kwargs: dict[str, Any]
    task: str
    backend: str
    queue_name: str
    priority: int
    run_after: str | None
    enqueued_at: str


def write_time(time: datetime) -> str:
    return (time if timezone.is_aware(time) else timezone.make_aware(time)).isoformat()


def read_time(text: str) -> datetime:
    time = datetime.fromisoformat(text.replace("Z", "+00:00"))
    return time if settings.USE_TZ else timezone.make_naive(time)


def params_of(task: Task[..., Any], backend: str, args: Any, kwargs: Any) -> Params:
    return {
        "args": normalize_json(args),
        "kwargs": normalize_json(kwargs),
        "task": task.module_path,
        "backend": backend,
        "queue_name": task.queue_name,
        "priority": int(task.priority),
        "run_after": write_time(task.run_after) if task.run_after else None,
        "enqueued_at": write_time(timezone.now()),
    }


def task_of(params: Params) -> Task[..., Any]:
    """Not by `using`, which would refuse a stored call whose queue has since left the settings."""
    task = copy.copy(find(params["task"]))
    update(
        task,
        priority=params["priority"],
        queue_name=params["queue_name"],
        run_after=read_time(params["run_after"]) if params["run_after"] else None,
        backend=params["backend"],
    )
    return task


def ready(id: str, task: Task[..., Any], params: Params) -> TaskResult[Any]:
    return TaskResult(
        task=task,
        id=id,
        status=TaskResultStatus.READY,
        enqueued_at=read_time(params["enqueued_at"]),
        started_at=None,
        last_attempted_at=None,
        finished_at=None,
        args=params["args"],
        kwargs=params["kwargs"],
        backend=params["backend"],
        errors=[],
        worker_ids=[],
    )


def update(frozen: object, **fields: Any) -> None:
    """Django's own backends set a result's fields in this way."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


def stored_params(stored: dict[str, Any]) -> Params | None:
    """None for a task that is not Django's."""
    params: Any = stored["commands"][0].get("params") if stored["commands"] else None
    is_djangos = isinstance(params, dict) and params.keys() == Params.__required_keys__
    return cast(Params, params) if is_djangos else None


def current(params: Params, stored: dict[str, Any], history: list[dict[str, Any]]) -> TaskResult[Any]:
    result = ready(stored["id"], task_of(params), params)
    update(result, status=status_of(stored))
    if starts := [change for change in history if change["status"] == "EXECUTED"]:
        executors = {start["attempt"]: start["executor_id"] for start in starts}
        # One for each attempt, as the task's own context counts them.
        result.worker_ids.extend(executors.get(attempt) or "" for attempt in range(1, max(executors) + 1))
        update(result, started_at=read_time(starts[0]["at"]), last_attempted_at=read_time(starts[-1]["at"]))
    if stored["done"]:
        update(result, finished_at=read_time(stored["finished_at"]))
    if stored["status"] == "FINISHED":
        update(result, _return_value=stored["result"][-1])
    elif stored["error"]:
        result.errors.append(error_of(stored["error"]))
    return result


def status_of(stored: dict[str, Any]) -> Any:
    if stored["done"]:
        return TaskResultStatus.SUCCESSFUL if stored["status"] == "FINISHED" else TaskResultStatus.FAILED
    return TaskResultStatus.RUNNING if stored["status"] == "EXECUTED" else TaskResultStatus.READY


def error_of(error: dict[str, Any]) -> TaskError:
    details = error.get("details")
    if isinstance(details, dict) and "class" in details and "traceback" in details:
        return TaskError(exception_class_path=details["class"], traceback=details["traceback"])
    return TaskError(exception_class_path=OTHER_FAILURE, traceback=f"{error['type']}: {error['message']}")
