"""What callers catch, and what handlers raise."""

from datetime import datetime, timedelta
from typing import Any

#: The attribute of an exception that a wait has raised, which holds the error as it is recorded.
RECORDED_ERROR = "_baton_recorded_error"


class BatonError(Exception):
    """Any error of the client."""


class Refused(BatonError):
    """The manager refused the request; the message names the field and the cause."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.status, *self.args)


class Unreachable(BatonError):
    """The request may or may not have been carried out. Submitting a task that has an `id` is safe to repeat."""


class Silent(Unreachable, TimeoutError):
    """The manager has not answered in time."""


class TaskFailed(BatonError):
    """The task failed or was cancelled. `task` is the task as the API shows it, and `type` that of its error."""

    def __init__(self, task: dict[str, Any]) -> None:
        error = task["error"] or {}
        super().__init__(f"task {task['id']} is {task['status']}: {error.get('type')}: {error.get('message')}")
        self.task = task
        self.type: str | None = error.get("type")
        details = error.get("details")
        if isinstance(details, dict) and "traceback" in details:
            # Python 3.11 and later print notes under the caller's own traceback.
            self.__notes__ = [f"\nIn the worker:\n{details['traceback']}"]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.task,)


class Failure(Exception):
    """Fails the stage with a type and details of your own.

    `retry_after` is seconds, text such as "5m", a `timedelta`, a `datetime`, or the value of a Retry-After header.
    """

    permanent = False

    def __init__(
        self,
        message: str,
        *,
        type: str | None = None,
        details: Any = None,
        retry_after: float | str | timedelta | datetime | None = None,
    ) -> None:
        super().__init__(message)
        self.type = type or self.__class__.__name__
        self.details = details
        self.retry_after = retry_after


class Permanent(Failure):
    """A failure that is not retried."""

    permanent = True


class Suspended(BaseException):
    """Unwinds a handler that has come to a wait. It is no failure, and `except Exception` lets it pass."""


class Cancelled(BaseException):
    """Raised at a step or a wait of a cancelled task that has `cleanup`. `except Exception` lets it pass.

    The steps and waits of the `except` and `finally` blocks that it passes through run as usual.
    """


class StepTimeout(Failure, TimeoutError):
    """A step has passed its own `timeout`. It can be retried."""
