"""Celery's state of a task, to and from the Baton task's result, error, progress and steps."""

import json
from typing import Any

from celery import states

from baton_tasks import Permanent, Task
from baton_tasks.celery._link import Link
from baton_tasks.celery._turn import Meta, turn_of

#: The method of a task that never runs, and only holds what Celery has stored for an id.
RECORD = "celery:record"
#: The steps of a task that has been retried or replaced.
TURN = "turn"
PENDING: Meta = {"status": states.PENDING, "result": None}
# By the type of the error with which Baton has ended a task.
EXCEPTIONS = {
    "cancelled": ("celery.exceptions", "TaskRevokedError"),
    "expired": ("celery.exceptions", "TaskRevokedError"),
    "method_not_found": ("celery.exceptions", "NotRegistered"),
    "timeout": ("billiard.exceptions", "TimeLimitExceeded"),
    "worker_lost": ("billiard.exceptions", "WorkerLostError"),
    "executor_lost": ("billiard.exceptions", "WorkerLostError"),
    "SystemExit": ("billiard.exceptions", "WorkerLostError"),
}


def as_result(meta: Meta) -> Any:
    """The bare value if there is no more to say, so that it reads like any other task's."""
    is_bare = len(meta) == 2 and meta["status"] == states.SUCCESS and not is_wrapped(meta["result"])
    return meta["result"] if is_bare else {"celery": meta}


def is_wrapped(result: Any) -> bool:
    return type(result) is dict and len(result) == 1 and "celery" in result


def from_result(result: Any) -> Meta:
    return dict(result["celery"]) if is_wrapped(result) else {"status": states.SUCCESS, "result": result}


def as_error(failure: Meta, *, is_stored: bool = True) -> Permanent:
    """With `ignore_result`, Baton shows the failure and Celery does not."""
    failure = dict(failure)
    exception = failure["result"] if isinstance(failure["result"], dict) else {}
    said = exception.get("exc_message", failure["result"])
    kind = str(exception.get("exc_type", failure["status"]))
    details = {"traceback": failure.pop("traceback", None) or kind, "celery": failure if is_stored else PENDING}
    message = ", ".join(map(str, said)) if isinstance(said, list) else str(said)
    return Permanent(message or kind, type=kind, details=details)


def has_been_handled(error: dict[str, Any]) -> bool:
    """Whether Celery saw this failure, and so has called the errbacks."""
    return isinstance(error.get("details"), dict) and "celery" in error["details"]


def from_error(error: dict[str, Any]) -> Meta:
    if has_been_handled(error):
        meta = error["details"]["celery"]
        return dict(meta) if meta == PENDING else {**meta, "traceback": error["details"].get("traceback")}
    if error["type"] == "subtask_failed" and (cause := (error.get("details") or {}).get("error")):
        return from_error(cause)
    module, kind = EXCEPTIONS.get(error["type"], ("celery.exceptions", "TaskError"))
    if kind == "TaskRevokedError":
        return revoked("expired" if error["type"] == "expired" else "revoked")
    exception = {"exc_module": module, "exc_type": kind, "exc_message": [f"{error['type']}: {error['message']}"]}
    return {"status": states.FAILURE, "result": exception}


def revoked(reason: str) -> Meta:
    exception = {"exc_module": "celery.exceptions", "exc_type": "TaskRevokedError", "exc_message": [reason]}
    return {"status": states.REVOKED, "result": exception}


def params_of(task: Task) -> dict[str, Any]:
    params = task["commands"][0].get("params")
    return params if isinstance(params, dict) else {}


def is_record(task: Task) -> bool:
    return bool(task["commands"][0]["method"] == RECORD)


def subtask_id(job_id: str, number: int) -> str:
    return f"{job_id}:{number}"


def read(link: Link, task: Task | None) -> Meta:
    if task is None:
        return dict(PENDING)
    if is_record(task):
        record = params_of(task)
        if "after" in record and not turn_of(record["after"]):
            link.let_end(record["after"])
        return {**record["meta"], "date_done": task["created_at"]}
    if not task["done"]:
        return under_way(link, task)
    meta = from_result(task["result"][-1]) if task["status"] == "FINISHED" else from_error(task["error"])
    return {**meta, "date_done": task["finished_at"]} if meta["status"] in states.READY_STATES else meta


def under_way(link: Link, task: Task) -> Meta:
    is_running = task["status"] == "EXECUTED"
    if is_running and task["progress"]:
        return dict(json.loads(task["progress"]["message"]))
    if task["attempt"] <= (task["status"] in ("QUEUED", "EXECUTED")):
        return dict(PENDING)
    turns = [step["result"] for step in link.handle(task["id"]).steps() if step["name"].startswith(TURN)]
    subtask = link.find(subtask_id(task["job_id"], len(turns))) if turns else None
    if subtask and subtask["status"] == "EXECUTED" and subtask["progress"]:
        return under_way(link, subtask)
    meta = turns[-1].get("meta") if turns and turns[-1] else None
    return dict(meta if meta and meta["status"] not in states.READY_STATES else PENDING)
