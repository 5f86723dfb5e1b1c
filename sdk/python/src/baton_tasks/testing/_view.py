"""A test's task, as the API would show it."""

import copy
from typing import Any

from baton_tasks._durations import seconds
from baton_tasks.testing._clock import Clock
from baton_tasks.testing._task import Enqueued, Json, Phase, Side

#: The options that are always shown, and what each is if it is not given.
DEFAULTS: Json = {
    **{"enabled": True, "timezone": "UTC", "kws": {}, "depends_on": [], "priority": 0, "concurrency_limit": 1},
    **{"max_exec_timeout": 300, "max_retries": 0, "retry_delay": 1, "max_restarts": 3, "reclaim_delay": 0},
    **{"restart_policy": "CURRENT", "on_resume": "rerun", "notify": False, "system": False, "is_result": False},
    **dict.fromkeys(("app_name", "cron", "user_id", "retention", "description", "meta", "group", "next_task", "type")),
    **dict.fromkeys(("on_success", "on_failure", "unique_key", "concurrency_key", "traceparent", "linger", "cleanup")),
}
DURATIONS = {"max_exec_timeout", "retry_delay", "reclaim_delay", "retention", "failure_retention", "linger", "cleanup"}
DURATIONS |= {"period", "max_wait", "per", "queue_timeout", "wait"}


def with_seconds(name: str, value: Any) -> Any:
    if name in ("debounce", "rate_limit", "batch"):
        return {key: with_seconds(key, each) for key, each in value.items()}
    if name not in DURATIONS or value in (None, "never"):
        return value
    return int(count) if (count := seconds(value)).is_integer() else count


def view(task: Enqueued, clock: Clock, blocker: Enqueued | None = None) -> Json:
    options = {name: with_seconds(name, value) for name, value in {**DEFAULTS, **task.options}.items()}
    options.pop("delay", None)
    result = [task.result] if task._has_result else []
    waits = [
        {"name": wait.name, "since": wait.since, "sides": [side_view(side, clock) for side in wait.sides]}
        for wait in task._run.waits.values()
    ]
    state = {
        **{name: getattr(task, name) for name in ("id", "status", "done", "error", "retries", "attempt")},
        "waiting_for": task.waiting_for,
        "waits": waits,
        "unread_messages": task._unread,
        "commands": [{**task._stage, "method": task.name, "params": task.params}],
        "stage": len(result) if task._phase in (Phase.DONE, Phase.AWAITING_SPAWNED) else 0,
        "stages": 1,
        "result": result,
        "job_id": task._run.job_id,
        "executor_id": "test" if task.attempt else None,
        "parent_id": task._parent and task._parent.id,
        "progress": task._progress,
        "exit_code": exit_code(task),
        "restarts": 0,
        "reverted": False,
        "revert_error": None,
        "created_at": clock.show(task._created),
        "queued_at": task._times.get("queued_at"),
        "finished_at": task._times.get("finished_at"),
        "next_run": clock.show(task.due),
    }
    if blocker:
        state["blocked_by"] = blocker.id
        state["waiting_for"] = f"the task `{blocker.id}`, which has the order key `{task.options['order_key']}`"
    return copy.deepcopy(options | state)


def exit_code(task: Enqueued) -> int | None:
    if task.status == "FAILED" and task.error:
        return 130 if task.error["type"] in ("timeout", "cancelled") else 1
    return {"FINISHED": 0, "CANCELLED": 130}.get(task.status)


def side_view(side: Side, clock: Clock) -> Json:
    until = side.timer and clock.show(side.timer.due)
    subtasks = None if side.subtasks is None else side.unended
    shown = {"name": side.name, "message": side.message, "until": until, "subtasks": subtasks}
    return shown | {"message": None, "event": side.event} if side.event else shown
