"""What a handler is told about its call."""

import math
import uuid
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, Literal, Protocol

from baton_tasks._json import readable

LONGEST_MESSAGE = 16_000


class AsTask(Protocol):
    def as_task(self) -> dict[str, Any]: ...


class Context:
    """One call of a method. A handler gets it through a parameter that is annotated with this class."""

    def __init__(self, call: Mapping[str, Any], tell: Callable[[str, dict[str, Any]], None]) -> None:
        self._tell = tell
        #: The task's name.
        self.method: str = call["method"]
        self.task_id: str = call["task_id"]
        self.job_id: str = call["job_id"]
        self.stage: int = call["stage"]
        self.attempt: int = call["attempt"]
        self.action: Literal["run", "revert"] = call["action"]
        #: The same whenever this stage runs again after a crash or for a retry, and new for a new run.
        self.idempotency_key: str = call["idempotency_key"]
        self.traceparent: str | None = call.get("traceparent")
        #: How many times this run has been retried.
        self.retries: int = call.get("retries", 0)
        #: If this call fails, there will be no retry.
        self.last_try: bool = call.get("last_try", True)
        #: The task has been cancelled or has timed out, so the handler should return soon. Its result is ignored.
        self.cancelled = False
        #: In a revert: the stage's own result, if it had got that far, and why it is undone.
        self.result: Any = call.get("result")
        self.failures: list[dict[str, Any]] = call.get("failures", [])

    def progress(self, fraction: float, message: str = "") -> None:
        """Says how far the stage is, from 0 to 1."""
        fraction = float(fraction)
        fraction = 0.0 if math.isnan(fraction) else min(max(fraction, 0.0), 1.0)
        self._tell("progress", {"fraction": fraction, "message": readable(message)[:LONGEST_MESSAGE]})

    def spawn(self, task: Mapping[str, Any] | AsTask) -> None:
        """Adds a subtask, such as `resize.prepare(path)`. It is created with the result, and the task waits for it."""
        self._tell("spawn", {"task": dict(task) if isinstance(task, Mapping) else task.as_task()})


#: That of the call which this code runs in.
CURRENT: ContextVar[Context | None] = ContextVar("baton_context", default=None)


def first_call(method: str, task_id: str) -> dict[str, Any]:
    """The fields of a call that no executor has sent."""
    job = str(uuid.uuid4())
    call = {"method": method, "task_id": task_id, "job_id": job, "idempotency_key": f"{job}-0"}
    return {**call, "stage": 0, "attempt": 1, "action": "run"}


def in_place(method: str) -> Context:
    """For a function that is called directly: its caller's context, or one that belongs to no task."""

    def tell(what: str, _: object) -> None:
        if what == "spawn":
            raise RuntimeError(f"`{method}` was called directly, so there is no task to add a subtask to")

    return CURRENT.get() or Context(first_call(method, str(uuid.uuid4())), tell)
