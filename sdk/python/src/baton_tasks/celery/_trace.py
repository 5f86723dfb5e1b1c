"""Runs one message through Celery's own request and tracer, which send the signals and carry a canvas on."""

import functools
import logging
import os
import time
from collections.abc import Callable
from typing import Any

from celery import signals, states
from celery.app import trace
from celery.exceptions import TimeLimitExceeded
from celery.utils.imports import symbol_by_name
from celery.worker.request import Request

from baton_tasks import Context
from baton_tasks.celery import _message, _states
from baton_tasks.celery._limits import Watch
from baton_tasks.celery._message import Message
from baton_tasks.celery._turn import CURRENT, Turn
from baton_tasks.celery._values import flatten

logger = logging.getLogger("celery.worker.strategy")

# Seconds that the worker has to keep a hard time limit by itself, which it cannot while a task holds the GIL.
TO_TIME_OUT = 1.0


class Tracer:
    """For one of the project's tasks. `worker` is the sender of signals."""

    def __init__(self, task: Any, worker: Any) -> None:
        self._task, self._worker, self._app = task, worker, worker.app
        self._request_class: Any = symbol_by_name(task.Request)
        self._trace = trace.build_tracer(task.name, task, self._app.loader, worker.hostname, app=self._app)
        task.__trace__, task.replace = self._trace, noting_replacement(task.replace)

    def request_for(self, message: Message, is_redelivered: bool = False, **options: Any) -> Any:
        sent = _message.unpack(message, is_redelivered)
        request = self._request_class(
            sent, hostname=self._worker.hostname, app=self._app, task=self._task, decoded=True, **options
        )
        request.request_dict.update(sent.body[2], is_eager=False)
        return request

    def run(self, context: Context, message: Message, number: int, is_redelivered: bool) -> Turn:
        """It raises `Permanent` if the task has failed."""
        turn = Turn(context, _message.header(message, "id"), message["celery"], number)

        def on_reject(_logger: Any, _errors: Any, requeue: bool) -> None:
            if requeue:
                turn.next = message | {"celery": message["celery"] | {"redelivered": True}}

        request = self.request_for(message, is_redelivered or "redelivered" in message["celery"], on_reject=on_reject)
        with turn.entered():
            if logger.isEnabledFor(logging.INFO):
                said = {"id": request.id, "name": request.name, "args": request.argsrepr, "kwargs": request.kwargsrepr}
                logger.info(trace.LOG_RECEIVED, said, extra={"data": said})
            if request.expires and request.revoked():
                raise _states.as_error(turn.meta or _states.revoked("expired"), is_stored=turn.has_result)
            if signals.task_received.receivers:
                signals.task_received.send(sender=self._worker, request=request)
            self._execute(turn, request)
        return turn

    def _execute(self, turn: Turn, request: Any) -> None:
        # Celery's own class only keeps books for its worker here.
        is_custom = self._request_class is not Request
        if is_custom:
            request.on_accepted(os.getpid(), time.monotonic())
        hard, soft = request.time_limits
        # Before Celery 5.7, a task does not take these from the settings.
        hard = hard or self._task.time_limit or self._app.conf.task_time_limit
        soft = soft or self._task.soft_time_limit or self._app.conf.task_soft_time_limit
        watch = Watch(turn, soft, hard, lambda: self._time_out(turn, request, hard))
        if hard:
            turn.context.kill_after(hard + TO_TIME_OUT)
        try:
            value, failure, seconds, text = watch.run(
                lambda: self._trace(request.id, request.args, request.kwargs, request.request_dict)
            )
        finally:
            if hard:
                turn.context.kill_after(None)
        if failure or is_custom:
            request.on_success((bool(failure), value if failure else text, seconds))
        if failure and failure.state in (states.FAILURE, states.REJECTED) and not turn.next and not turn.has_result:
            raise self._unstored(failure.retval, value.traceback)

    def _time_out(self, stuck: Turn, request: Any, seconds: float) -> None:
        # Its errbacks may take their time.
        stuck.context.kill_after(None)
        with Turn(stuck.context, stuck.id, {"replacing": stuck.replacing}).entered() as turn:
            try:
                request.on_timeout(False, seconds)
            finally:
                error = _states.as_error(turn.meta) if turn.meta else self._unstored(TimeLimitExceeded(seconds), None)
                turn.context.abandon(error)

    def _unstored(self, error: BaseException, traceback: str | None) -> Exception:
        exception = flatten(self._app.backend.prepare_exception(error))
        failure = {"status": states.FAILURE, "result": exception, "traceback": traceback}
        return _states.as_error(failure, is_stored=False)


def noting_replacement(replace: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Celery ends a task that has been replaced just as one that is ignored, but here it must wait."""

    @functools.wraps(replace)
    def noted(sig: Any) -> Any:
        if not (turn := CURRENT.get()):
            return replace(sig)
        before, turn.replacing = turn.replacing, turn.replacing | {turn.id: turn.name}
        try:
            return replace(sig)
        except trace.Ignore:
            turn.is_replaced = True
            raise
        finally:
            turn.replacing = before

    return noted
