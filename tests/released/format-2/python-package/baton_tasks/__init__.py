"""Background tasks for Python. Make a `Baton`, mark functions with `@app.task`, and `enqueue` them.

`Worker`, `Client` and `task` are the lower level: untyped params, and tasks as plain dicts.
"""

from baton_tasks._adapters import as_baton
from baton_tasks._app import Baton
from baton_tasks._board import Board
from baton_tasks._claim import Claim
from baton_tasks._client import Client, Task, task
from baton_tasks._context import AsyncContext, Context
from baton_tasks._errors import BatonError, Failure, Permanent, Refused, Suspended, TaskFailed, Unreachable
from baton_tasks._function import AsyncTaskFunction, Enqueuer, Prepared, TaskFunction
from baton_tasks._handle import Handle
from baton_tasks._queues import app_name_for
from baton_tasks._worker.main_thread import prefer_main_thread
from baton_tasks._worker.serial import Worker

__all__ = [
    "AsyncContext",
    "AsyncTaskFunction",
    "Baton",
    "BatonError",
    "Board",
    "Claim",
    "Client",
    "Context",
    "Enqueuer",
    "Failure",
    "Handle",
    "Permanent",
    "Prepared",
    "Refused",
    "Suspended",
    "Task",
    "TaskFailed",
    "TaskFunction",
    "Unreachable",
    "Worker",
    "app_name_for",
    "as_baton",
    "prefer_main_thread",
    "task",
]
