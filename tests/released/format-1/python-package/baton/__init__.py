"""Run Python functions as Baton methods with `Worker`, and submit tasks with `Client`."""

from baton._client import BatonError, Client, Refused, Task, TaskFailed, Unreachable, task
from baton._context import Context, Failure, Permanent
from baton._worker import Worker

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
