"""Tasks and schedules, as the HTTP API shows them. Times are RFC 3339 text, and durations are seconds."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, Literal, TypedDict

Status = Literal["IDLE", "QUEUED", "EXECUTED", "SUSPENDED", "WAITING", "PAUSED", "FINISHED", "FAILED", "CANCELLED"]


class ErrorView(TypedDict):
    type: str
    message: str
    stage: int | None
    details: Any


class Progress(TypedDict):
    fraction: float
    message: str


class Optionals(TypedDict, total=False):
    """A task has each of these only if it uses that."""

    queue_timeout: float | str
    failure_retention: float
    expires: float | str
    debounce: dict[str, Any]
    rate_key: str
    rate_limit: dict[str, Any]
    order_key: str
    blocked_by: str
    batch: dict[str, Any]
    item: Any


class TaskView(Optionals):
    id: str
    app_name: str | None
    status: Status
    done: bool
    stage: int
    stages: int
    result: list[Any]
    exit_code: int | None
    error: ErrorView | None
    retries: int
    restarts: int
    attempt: int
    job_id: str
    executor_id: str | None
    progress: Progress | None
    parent_id: str | None
    waiting_for: str | None
    waits: list[dict[str, Any]]
    unread_messages: int
    reverted: bool
    revert_error: ErrorView | None
    created_at: str
    queued_at: str | None
    finished_at: str | None
    next_run: str
    commands: list[dict[str, Any]]
    kws: dict[str, Any]
    enabled: bool
    cron: str | None
    timezone: str
    max_exec_timeout: float
    max_retries: int
    retry_delay: float
    restart_policy: str
    max_restarts: int
    reclaim_delay: float
    priority: int
    notify: bool
    user_id: str | None
    retention: float | None
    system: bool
    description: str | None
    meta: Any
    group: str | None
    next_task: str | None
    depends_on: list[str]
    on_success: dict[str, Any] | None
    on_failure: dict[str, Any] | None
    is_result: bool
    on_resume: str
    type: str | None
    unique_key: str | None
    concurrency_key: str | None
    concurrency_limit: int
    traceparent: str | None
    linger: float | None
    cleanup: float | None


class RunView(TypedDict):
    job_id: str
    status: Status
    started_at: str | None
    finished_at: str
    error: ErrorView | None


class Schedule(TypedDict):
    id: str
    app_name: str | None
    group: str | None
    cron: str
    timezone: str
    paused: bool
    status: Status
    next_run: str | None
    last_run: RunView | None
    task: dict[str, Any]


class Filters(TypedDict, total=False):
    """A time can also be a duration such as "2h", for that long ago."""

    status: Status | Sequence[Status]
    app_name: str
    group: str
    parent_id: str
    method: str
    error_type: str
    user_id: str
    type: str
    executor_id: str
    after: datetime | str
    before: datetime | str
    failed_after: datetime | str
    q: str
