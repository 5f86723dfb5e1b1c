"""The Baton task of a Celery id. It is a durable function that runs each message that is sent under that id.

Most have one message, and record no step. A retry or a replacement is recorded, and is waited for with no worker.
"""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

from celery import signals, states

from baton_tasks import Context, Permanent, TaskFailed
from baton_tasks.celery import _message, _policy, _states, _store
from baton_tasks.celery._link import Link
from baton_tasks.celery._message import Message
from baton_tasks.celery._trace import Tracer
from baton_tasks.celery._turn import Meta, Turn
from baton_tasks.celery._values import revive

#: How a turn has ended: its `meta`, what it has `added` to its chord, and either `next`, `replaced` or neither.
Ending = dict[str, Any]


class Last(BaseException):
    """Leaves a step without recording it, as an `Exception` would not."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Calls:
    def __init__(self, link: Link, app: Any, queue: str) -> None:
        self._link, self._app, self._queue = link, app, queue
        #: By the name of Celery's task.
        self.tracers: dict[str, Tracer] = {}

    def handler(self, name: str) -> Callable[..., Any]:
        def call(ctx: Context, args: Any = None, kwargs: Any = None, celery: Any = None) -> Any:
            params = {"args": args, "kwargs": kwargs, "celery": celery}
            message = _message.complete(params, ctx.task_id, name, self._queue)
            if "subtask" in message["celery"]:
                return self._turn(ctx, message, 0)
            return self._run(ctx, message)

        return call

    def _run(self, ctx: Context, first: Message) -> Any:
        message, added = first, []
        for number in itertools.count():
            if number == 0 or self._place_of(message) == self._place_of(first):
                ending = self._here(ctx, message, number)
            else:
                ending = self._elsewhere(ctx, message, number)
            added += ending.get("added", ())
            if ending.get("replaced"):
                ending = ctx.receive(_store.REPLACEMENT)
            if "next" not in ending:
                return outcome(ending["meta"], added)
            message = message | ending["next"]
            with contextlib.suppress(TimeoutError):
                ctx.receive(_store.REVOKED, timeout=_message.moment(message, "eta", self._app.timezone) or 0)
                raise Permanent("it was revoked while it ran", type="cancelled")

    def _place_of(self, message: Message) -> tuple[Any, ...]:
        return _message.header(message, "task"), message["celery"]["queue"], _message.priority(message)

    def _elsewhere(self, ctx: Context, message: Message, number: int) -> Ending:
        """A Baton task cannot change its method, application or priority, so a subtask runs this one message."""
        message = message | {"celery": message["celery"] | {"subtask": True}}
        subtask = _policy.prepare(self._link, self._app, message, id=_states.subtask_id(ctx.job_id, number))
        try:
            ending: Ending = ctx.call(_states.TURN, subtask)
        except TaskFailed as failed:
            error = failed.task["error"]
            raise Permanent(error["message"], type=error["type"], details=error.get("details")) from None
        return ending

    def _here(self, ctx: Context, message: Message, number: int) -> Ending:
        # The first attempt has nothing to replay, so most tasks are spared the cost of a step.
        ran = self._turn(ctx, message, number) if ctx.attempt == 1 else None
        if ran and is_last(ran):
            return ran

        def unless_last() -> Ending:
            ending = ran or self._turn(ctx, message, number)
            if is_last(ending):
                raise Last(ending)
            return ending

        try:
            return ctx.step(_states.TURN, unless_last)
        except Last as last:
            return last.ending

    def _turn(self, ctx: Context, message: Message, number: int) -> Ending:
        if "after" in message["celery"]:
            self._link.let_end(message["celery"]["after"])
        is_redelivered = ctx.retries > 0 if number else ctx.attempt > 1
        turn = self.tracers[_message.header(message, "task")].run(ctx, message, number, is_redelivered)
        ending: Ending = {"meta": turn.meta or _states.PENDING, "added": turn.added}
        if turn.next:
            turn.next["celery"].pop("subtask", None)
            # Arguments that stay the same are not recorded again.
            ending["next"] = {part: new for part, new in turn.next.items() if repr(new) != repr(message[part])}
        elif turn.is_replaced:
            ending["replaced"] = True
        elif ending["meta"]["status"] in states.PROPAGATE_STATES:
            raise _states.as_error(ending["meta"])
        return ending

    def ended_handler(self) -> Callable[..., None]:
        def ended(ctx: Context, id: str) -> None:
            self._ended(ctx, id)

        return ended

    def _ended(self, ctx: Context, id: str) -> None:
        """For a task that Baton has ended, as when it is revoked or keeps killing its process: tells Celery of that."""
        task = self._link.find(id)
        if not task or not task["error"] or _states.has_been_handled(task["error"]) or _states.is_record(task):
            return
        backend, message = self._app.backend, _states.params_of(task)
        meta = backend.meta_from_decoded(revive(_states.from_error(task["error"])))
        tracer = self.tracers.get(_message.header(message, "task")) or self.tracers["celery.accumulate"]
        request = tracer.request_for(message)
        with Turn(ctx, id, message["celery"]).entered():
            if meta["status"] == states.FAILURE:
                backend.mark_as_failure(id, meta["result"], request=request._context)
                return
            backend.end_chain(request._context.chain, meta["result"])
            is_expired = task["error"]["type"] == "expired"
            said = {"terminated": not is_expired and task["attempt"] > 0, "signum": None, "expired": is_expired}
            signals.task_revoked.send(sender=request.task, request=request._context, **said)


def is_last(ending: Ending) -> bool:
    return "next" not in ending and "replaced" not in ending


def outcome(meta: Meta, added: list[Any]) -> Any:
    if meta["status"] in states.PROPAGATE_STATES:
        raise _states.as_error(meta)
    return _states.as_result(meta | {"added": added} if added else meta)
