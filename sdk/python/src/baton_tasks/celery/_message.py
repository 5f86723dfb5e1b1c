"""A Celery message as the params of a Baton task: `args`, `kwargs`, and all the rest under `celery`."""

from collections.abc import Mapping
from datetime import datetime, tzinfo
from types import SimpleNamespace
from typing import Any

from celery.utils.time import maybe_iso8601, maybe_make_aware

from baton_tasks.celery._values import flatten, parse, revive

Message = dict[str, Any]

# What is left out of a message, since it is nearly always so.
USUAL_HEADERS: dict[str, Any] = {
    **dict.fromkeys(("shadow", "eta", "expires", "group", "group_index", "parent_id", "stamped_headers")),
    **{"lang": "py", "retries": 0, "replaced_task_nesting": 0, "timelimit": [None, None], "stamps": {}},
}
NO_CANVAS = dict.fromkeys(("callbacks", "errbacks", "chain", "chord"))


def pack(body: str, headers: Mapping[str, Any], properties: Mapping[str, Any], queue: str) -> Message:
    # Half of a surrogate pair is not Unicode, which only `flatten` notices.
    args, kwargs, canvas = flatten(parse(body)) if "\\ud" in body else parse(body)
    headers = {name: value for name, value in headers.items() if USUAL_HEADERS.get(name, ...) != value}
    properties = {name: value for name, value in properties.items() if value is not None}
    if properties.get("correlation_id") == headers["id"]:
        del properties["correlation_id"]
    headers["id"] = str(headers["id"])
    rest = flatten({"queue": queue, "headers": headers, "properties": properties})
    return {"args": args, "kwargs": kwargs, "celery": rest | {name: value for name, value in canvas.items() if value}}


def complete(params: Mapping[str, Any], id: str, name: str, queue: str) -> Message:
    """A task that was submitted to Baton itself needs no more than `args` or `kwargs`."""
    rest = params.get("celery") or {"queue": queue, "headers": {"id": id, "task": name, "root_id": id}}
    return {"args": params.get("args") or [], "kwargs": params.get("kwargs") or {}, "celery": rest}


def unpack(message: Message, is_redelivered: bool) -> SimpleNamespace:
    """What Celery's `Request` needs of a kombu message."""
    rest = revive(message["celery"])
    headers = {**USUAL_HEADERS, "timelimit": [None, None], "stamps": {}, **rest["headers"]}
    canvas = {name: rest.get(name) for name in NO_CANVAS}
    return SimpleNamespace(
        headers=headers,
        body=(revive(message["args"]), revive(message["kwargs"]), canvas),
        properties={"correlation_id": headers["id"], **rest.get("properties", {})},
        delivery_info={"exchange": "", "routing_key": rest["queue"], "redelivered": is_redelivered},
    )


def header(message: Message, name: str) -> Any:
    return message["celery"]["headers"].get(name)


def moment(message: Message, name: str, zone: tzinfo) -> datetime | None:
    """`eta` or `expires`."""
    given = maybe_iso8601(header(message, name))
    found: datetime | None = maybe_make_aware(given, zone) if given else None
    return found


def priority(message: Message) -> int:
    return int(message["celery"].get("properties", {}).get("priority") or 0)
