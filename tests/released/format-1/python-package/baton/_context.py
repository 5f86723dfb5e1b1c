"""What a handler is told about its call, and how it fails."""

from collections.abc import Mapping
from typing import Any, Literal

from baton._pipes import Pipes, readable


class Failure(Exception):
    """Fails the stage with a type and details of your own. `retry_after` is seconds, or text such as "5m"."""

    permanent = False

    def __init__(
        self, message: str, *, type: str | None = None, details: Any = None, retry_after: float | str | None = None
    ) -> None:
        super().__init__(message)
        self.type = type or self.__class__.__name__
        self.details = details
        self.retry_after = retry_after


class Permanent(Failure):
    """A failure that is not retried."""

    permanent = True


class Context:
    """One call of a method. A handler gets it through a parameter that is annotated with this class."""

    def __init__(self, pipes: Pipes, number: int, call: Mapping[str, Any]) -> None:
        self._pipes = pipes
        self._number = number
        self.task_id: str = call["task_id"]
        self.job_id: str = call["job_id"]
        self.stage: int = call["stage"]
        self.attempt: int = call["attempt"]
        self.action: Literal["run", "revert"] = call["action"]
        #: The same whenever this stage runs again after a crash or for a retry, and new for a new run.
        self.idempotency_key: str = call["idempotency_key"]
        self.traceparent: str | None = call.get("traceparent")
        #: In a revert: the stage's own result, if it had got that far, and why it is undone.
        self.result: Any = call.get("result")
        self.failures: list[dict[str, Any]] = call.get("failures", [])

    def progress(self, fraction: float, message: str = "") -> None:
        """Says how far the stage is, from 0 to 1."""
        params = {"id": self._number, "fraction": float(fraction), "message": readable(message)}
        self._pipes.send(method="progress", params=params)

    def spawn(self, task: Mapping[str, Any]) -> None:
        """Adds a subtask. It is created together with the stage's result, and the task then waits for it."""
        self._pipes.send(method="spawn", params={"id": self._number, "task": dict(task)})
