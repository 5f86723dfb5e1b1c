"""What handlers are told about other tasks."""

from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True)
class FailedTask:
    """What a function with `@app.on_failure` is given."""

    id: str
    method: str
    #: As JSON values, by parameter name. None if they are larger than 1 MiB.
    params: Any
    #: With its `type`, `message` and `details`.
    error: dict[str, Any]


class Parent(NamedTuple):
    """The task whose `on_success` or `on_failure` this is. Its `result` is JSON, and None unless it finished."""

    id: str
    status: str
    result: Any
    error: dict[str, Any] | None


class Item(NamedTuple):
    """One of the tasks of a batch. Its `idempotency_key` stays the same, whichever others it is retried with."""

    task_id: str
    job_id: str
    attempt: int
    idempotency_key: str
    retries: int
    last_try: bool
