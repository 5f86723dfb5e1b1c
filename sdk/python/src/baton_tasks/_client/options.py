"""A task's options. Each has the name of the task field that it sets."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal, Protocol, TypedDict

from baton_tasks._durations import Duration


class AsTask(Protocol):
    def as_task(self) -> dict[str, Any]: ...


class HasId(Protocol):
    @property
    def id(self) -> str: ...


class RateLimit(TypedDict):
    count: int
    per: Duration


class Quiet(TypedDict):
    key: str
    period: Duration


class Debounce(Quiet, total=False):
    max_wait: Duration


class Batch(TypedDict, total=False):
    size: int
    wait: Duration
    key: str


class Policy(TypedDict, total=False):
    max_retries: int | None
    retry_delay: Duration | None
    max_exec_timeout: Duration | None
    queue_timeout: Duration | None
    max_restarts: int | None
    linger: Duration | None
    cleanup: Duration
    reclaim_delay: Duration | None
    restart_policy: Literal["CURRENT", "FIRST"]
    on_resume: Literal["rerun", "revert"]
    priority: int | None
    group: str
    delay: Duration | None
    cron: str
    timezone: str
    enabled: bool
    unique_key: str
    concurrency_key: str
    concurrency_limit: int
    order_key: str
    rate_key: str
    rate_limit: RateLimit
    expires: Duration | datetime
    debounce: Debounce
    retention: Duration
    failure_retention: Duration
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
    batch: Batch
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
        if name == "batch":
            raise TypeError("a task that takes batches is defined with `@app.batch(size=..., wait=...)`")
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


# For each option that has one, the value that says what leaving it out does.
NEUTRAL = {
    "delay": 0,
    "priority": 0,
    "max_retries": 0,
    "retry_delay": 1,
    "max_exec_timeout": 300,
    "queue_timeout": "never",
    "max_restarts": 3,
    "reclaim_delay": 0,
    "linger": 0,
}


def override(fields: Mapping[str, Any], newer: Mapping[str, Any], defined: Collection[str]) -> dict[str, Any]:
    """None clears an option. The manager fills in those that are `defined` by the task, so they need a value."""
    merged = dict(fields)
    if newer.get("delay") is not None or newer.get("next_run") is not None:
        # These two say the same thing, so either one replaces both.
        merged = {name: value for name, value in fields.items() if name not in ("delay", "next_run")}
    merged |= newer
    if isinstance(newer.get("batch"), Mapping):
        merged["batch"] = {**(fields.get("batch") or {}), **newer["batch"]}
    for name in defined:
        if name in newer and newer[name] is None:
            if name not in NEUTRAL:
                raise TypeError(f"`{name}` is in the task's definition, so `using` can change it but not clear it")
            if name != "delay" or merged.get("next_run") is None:
                merged[name] = NEUTRAL[name]
    return merged


def with_zones(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A naive `datetime` is in the task's `timezone`. With none it is local, though a manager would read UTC."""
    times = {name: fields[name] for name in ("next_run", "expires") if isinstance(fields.get(name), datetime)}
    local = {name: each.astimezone() for name, each in times.items() if each.utcoffset() is None}
    return dict(fields) if fields.get("timezone") else {**fields, **local}
