"""A task's options. Each has the name of the task field that it sets."""

import difflib
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, Literal, Protocol, TypedDict

from baton_tasks._context import AsTask

#: Seconds, or text such as "2h 30m".
Duration = float | str | timedelta


class HasId(Protocol):
    @property
    def id(self) -> str: ...


class Policy(TypedDict, total=False):
    max_retries: int
    retry_delay: Duration
    max_exec_timeout: Duration
    max_restarts: int
    reclaim_delay: Duration
    restart_policy: Literal["CURRENT", "FIRST"]
    on_resume: Literal["rerun", "revert"]
    priority: int
    group: str
    delay: Duration
    cron: str
    timezone: str
    enabled: bool
    unique_key: str
    concurrency_key: str
    concurrency_limit: int
    retention: Duration
    system: bool
    notify: bool
    user_id: str
    description: str
    meta: Any
    kws: Mapping[str, Any]
    type: str
    is_result: bool
    on_success: AsTask | Mapping[str, Any]
    on_failure: AsTask | Mapping[str, Any]


class Options(Policy, total=False):
    id: str
    app_name: str
    next_run: datetime | float | str
    depends_on: Sequence[HasId | str]
    next_task: HasId | str
    traceparent: str


CELERY_NAMES = {
    "countdown": "`delay`",
    "eta": "`next_run`",
    "task_id": "`id`",
    "time_limit": "`max_exec_timeout`",
    "autoretry_for": "`retry_on`",
    "default_retry_delay": "`retry_delay`",
    "queue": "an application of its own",
    "bind": "a first parameter that is annotated `Context`",
}


def to_fields(options: Mapping[str, Any], allowed: frozenset[str]) -> dict[str, Any]:
    for name in options.keys() - allowed:
        if name in Options.__optional_keys__:
            raise TypeError(f"`{name}` belongs to one task, so give it to `using`")
        near = CELERY_NAMES.get(name) or "".join(f"`{each}`" for each in difflib.get_close_matches(name, allowed, 1))
        raise TypeError(f"unknown option `{name}`" + (f"; did you mean {near}?" if near else ""))
    fields = dict(options)
    if isinstance(fields.get("depends_on"), list | tuple):
        fields["depends_on"] = [getattr(each, "id", each) for each in fields["depends_on"]]
    if "next_task" in fields:
        fields["next_task"] = getattr(fields["next_task"], "id", fields["next_task"])
    for name in ("on_success", "on_failure"):
        if hasattr(fields.get(name), "as_task"):
            fields[name] = fields[name].as_task()
    return fields


def override(fields: Mapping[str, Any], newer: Mapping[str, Any]) -> dict[str, Any]:
    # These two say the same thing, so either one replaces both.
    replaced = ("delay", "next_run") if "delay" in newer or "next_run" in newer else ()
    return {**{name: value for name, value in fields.items() if name not in replaced}, **newer}
