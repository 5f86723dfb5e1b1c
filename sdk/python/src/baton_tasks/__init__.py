"""Background tasks for Python. Make a `Baton`, mark functions with `@app.task`, and `enqueue` them.

`Worker`, `Client` and `task` are the lower level: untyped params, and tasks as plain dicts.
"""

from baton_tasks._adapters import as_baton
from baton_tasks._app import Baton
from baton_tasks._client.board import Board
from baton_tasks._client.claim import Claim
from baton_tasks._client.event import Event
from baton_tasks._client.handle import Handle
from baton_tasks._client.message import Message
from baton_tasks._client.plain import Client, Task, task
from baton_tasks._client.prepared import Prepared
from baton_tasks._client.stream import StreamEntry
from baton_tasks._client.views import Schedule, TaskView
from baton_tasks._errors import BatonError, Cancelled, Failure, Permanent, Refused, Suspended, TaskFailed, Unreachable
from baton_tasks._queues import app_name_for
from baton_tasks._steps.waits import Timer, Won
from baton_tasks._tasks.batch import BatchFunction
from baton_tasks._tasks.context import AsyncContext, Context, current_context
from baton_tasks._tasks.declared import Declared
from baton_tasks._tasks.function import AsyncTaskFunction, Enqueuer, TaskFunction
from baton_tasks._tasks.records import FailedTask
from baton_tasks._worker.django import with_own_connections
from baton_tasks._worker.main_thread import prefer_main_thread
from baton_tasks._worker.serial import Worker

__all__ = [
    "AsyncContext",
    "AsyncTaskFunction",
    "BatchFunction",
    "Baton",
    "BatonError",
    "Board",
    "Cancelled",
    "Claim",
    "Client",
    "Context",
    "Declared",
    "Enqueuer",
    "Event",
    "FailedTask",
    "Failure",
    "Handle",
    "Message",
    "Permanent",
    "Prepared",
    "Refused",
    "Schedule",
    "StreamEntry",
    "current_context",
    "Suspended",
    "Task",
    "TaskFailed",
    "TaskFunction",
    "TaskView",
    "Timer",
    "Unreachable",
    "Won",
    "Worker",
    "app_name_for",
    "as_baton",
    "prefer_main_thread",
    "task",
    "with_own_connections",
]
