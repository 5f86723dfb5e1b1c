"""The first release's name for `baton_tasks`. It is a lone module, so any package called `baton` comes first."""

from baton_tasks import (
    BatonError,
    Client,
    Context,
    Failure,
    Permanent,
    Refused,
    Task,
    TaskFailed,
    Unreachable,
    Worker,
    task,
)

__all__ = [
    "BatonError",
    "Client",
    "Context",
    "Failure",
    "Permanent",
    "Refused",
    "Task",
    "TaskFailed",
    "Unreachable",
    "Worker",
    "task",
]
