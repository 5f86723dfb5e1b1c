"""Runs one Django task in a worker, between the framework's signals."""

import os
import socket
import traceback
from typing import Any, cast

from asgiref.sync import sync_to_async
from django.utils import timezone

from baton_tasks import Context, Permanent
from baton_tasks.django import _results
from baton_tasks.django._backend import backend_named, backends
from baton_tasks.django._framework import TaskContext, TaskError, TaskResultStatus, normalize_json, signals


class Run:
    def __init__(self, ctx: Context, params: dict[str, Any]) -> None:
        if params.keys() != _results.Params.__required_keys__:
            raise Permanent("these are not the params that Django's backend writes", type="invalid_params")
        call = cast(_results.Params, params)
        # Its alias may have passed to another backend while it waited.
        backend = backend_named(call["backend"]) or backends()[0]
        call["backend"], self._sender = backend.alias, type(backend)
        self.task = _results.task_of(call)
        self._result = result = _results.ready(ctx.task_id, self.task, call)
        now = timezone.now()
        _results.update(result, status=TaskResultStatus.RUNNING, started_at=now, last_attempted_at=now)
        # Django counts attempts by this list. Who made the earlier ones is known only to the manager.
        result.worker_ids.extend([""] * (ctx.attempt - 1) + [f"{socket.gethostname()}-{os.getpid()}"])
        self.args = [TaskContext(task_result=result), *result.args] if self.task.takes_context else result.args
        self.kwargs = result.kwargs

    def start(self) -> None:
        signals.task_started.send(self._sender, task_result=self._result)

    def succeed(self, value: Any) -> None:
        _results.update(self._result, _return_value=value)
        self._finish(TaskResultStatus.SUCCESSFUL)

    def fail(self, error: BaseException) -> None:
        path = f"{type(error).__module__}.{type(error).__qualname__}"
        text = "".join(traceback.format_exception(error))
        self._result.errors.append(TaskError(exception_class_path=path, traceback=text))
        self._finish(TaskResultStatus.FAILED)

    def _finish(self, status: Any) -> None:
        _results.update(self._result, status=status, finished_at=timezone.now())
        # The work is done, so a receiver that raises is logged and does not change its outcome.
        signals.task_finished.send_robust(self._sender, task_result=self._result)


def storable(value: Any) -> Any:
    try:
        return normalize_json(value)
    except (TypeError, ValueError) as error:
        raise Permanent(f"what the task returned cannot be stored: {error}", type="invalid_result") from None


def run(ctx: Context, **params: Any) -> Any:
    call = Run(ctx, params)
    try:
        call.start()
        value = storable(call.task.call(*call.args, **call.kwargs))
    except BaseException as error:
        # While it is being handled, which is where Django's logger and error trackers look for it.
        call.fail(error)
        raise
    call.succeed(value)
    return value


async def arun(ctx: Context, **params: Any) -> Any:
    """Receivers run in a thread, since they may use the ORM."""
    call = Run(ctx, params)
    try:
        await sync_to_async(call.start)()
        value = storable(await call.task.acall(*call.args, **call.kwargs))
    except BaseException as error:
        await sync_to_async(call.fail)(error)
        raise
    await sync_to_async(call.succeed)(value)
    return value
