"""The routes for schedules, in a test. With either clock, a schedule runs only as `advance` reaches its times."""

import copy
import json
from typing import Any

from baton_tasks._client.row import new_id
from baton_tasks._errors import Refused
from baton_tasks._json import encode
from baton_tasks.testing._cron import Cron
from baton_tasks.testing._manager import Manager
from baton_tasks.testing._options import check
from baton_tasks.testing._task import Enqueued, Json


def definition(task: Enqueued) -> Json:
    own = {**task.options, "commands": [{**task._stage, "method": task.name, "params": task.params}]}
    return copy.deepcopy(task._next_fields or own)


def show(manager: Manager, task: Enqueued) -> Json:
    fields = definition(task)
    timing = {"cron": fields.pop("cron"), "timezone": fields.pop("timezone", "UTC")}
    is_paused = not fields.get("enabled", True) or task._is_paused
    due = task.due if task._is_between_runs else manager._next_run(Cron(timing["cron"], timing["timezone"]))
    state = {"paused": is_paused, "status": task.status, "last_run": copy.deepcopy(task._last_run), "task": fields}
    state["next_run"] = None if is_paused or task.done else manager.clock.show(due)
    return {"id": task.id, "app_name": fields.get("app_name"), "group": fields.get("group"), **timing, **state}


def serve(manager: Manager, method: str, id: str, action: str, body: bytes | None) -> Json:
    if body:
        return show(manager, put(manager, id, json.loads(body)))
    if not (task := manager.by_id.get(id)) or not task._cron:
        raise Refused(404, f"there is no schedule with the id `{id}`")
    if method == "DELETE":
        task._cron, task._next_fields = None, None
        del manager.by_id[id]
        if task._is_between_runs:
            manager.enqueued.remove(task)
            manager.open[:] = [each for each in manager.open if each is not task]
        return {}
    if action == "trigger":
        fields = {name: value for name, value in definition(task).items() if name not in ("cron", "enabled")}
        (run,) = manager.add_all([encode(fields | {"id": new_id(), "delay": 0})])
        run._times["scheduled_at"] = manager.clock.show()
        return {"id": run.id}
    if action:
        task._is_paused &= action == "pause"
        change(manager, task, definition(task) | {"enabled": action == "resume"})
    return show(manager, task)


def put(manager: Manager, id: str, given: dict[str, Any]) -> Enqueued:
    fields, task = given["task"], manager.by_id.get(id)
    for name in sorted(fields.keys() & {"cron", "next_run", "depends_on"}):
        raise Refused(422, f"task.{name}: a schedule's task cannot have its own")
    if task and not task._cron:
        raise Refused(409, f"id: a task that is not a schedule has the id `{id}`")
    group = (fields.pop("cause", None) or {}).get("group")
    fields = ({"group": group} if group else {}) | fields | {"cron": given["cron"]}
    fields |= {"timezone": given["timezone"]} if given["timezone"] else {}
    fields = {name: fields[name] for name in fields if name not in ("id", "delay", "unique_key", "queue_timeout")}
    check(fields)
    try:
        manager._next_run(Cron(fields["cron"], fields.get("timezone")))
    except ValueError as error:
        raise Refused(422, f"cron: {error}") from None
    if not task:
        (task,) = manager.add_all([encode(fields | {"id": id})])
        manager.await_next_run(task)
    change(manager, task, {"enabled": definition(task).get("enabled", True)} | fields)
    return task


def change(manager: Manager, task: Enqueued, fields: Json) -> None:
    if fields.get("enabled"):
        del fields["enabled"]
    task._next_fields = fields
    if task._is_between_runs:
        manager.await_next_run(task)
