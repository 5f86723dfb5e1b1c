"""What a handler is told about its call."""

from __future__ import annotations

import asyncio
import math
import urllib.parse
import uuid
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextvars import ContextVar
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypeVar, overload

from baton_tasks._client.event import Event
from baton_tasks._client.message import Message
from baton_tasks._client.options import AsTask
from baton_tasks._client.prepared import Prepared
from baton_tasks._durations import read_time
from baton_tasks._errors import Suspended, TaskFailed
from baton_tasks._json import encode, readable
from baton_tasks._names import misuse
from baton_tasks._steps import waits
from baton_tasks._steps.branch import STEP, TRY_IS_OVER, Step
from baton_tasks._steps.journal import Journal
from baton_tasks._steps.no_task import Unrecorded
from baton_tasks._steps.step import NO_OPTIONS, StepOptions
from baton_tasks._steps.waits import Period, Side, Won
from baton_tasks._tasks import output
from baton_tasks._tasks.call_log import CallLog
from baton_tasks._tasks.durable import Async, AsyncStepper, Stepper, await_, receiving, wait
from baton_tasks._tasks.records import Item, Parent

if TYPE_CHECKING:
    from typing_extensions import Unpack

R = TypeVar("R")
Kind = TypeVar("Kind", bound="BaseContext")

LONGEST_MESSAGE = 16_000


def no_steps() -> NoReturn:
    raise misuse("a method of a `Worker` cannot have steps or waits; make it a task of a `Baton`, with @app.task")


class BaseContext:
    """All that `Context` and `AsyncContext` have in common."""

    _policy = NO_OPTIONS
    #: Both are set while the call is open. One writes to the executor, and the other watches asyncio's tasks.
    _send: Callable[[str, bytes], None] | None = None
    _follow_loop: Callable[[], object] | None = None
    _emitted = 0
    #: It gives the params with what validation has added to them.
    _defaults: Callable[[], bytes | None] | None = None

    def __init__(
        self,
        call: Mapping[str, Any],
        tell: Callable[[str, dict[str, Any]], None],
        journal: Callable[[], Journal] = no_steps,
    ) -> None:
        self._tell, self._journal = tell, journal
        self._give_up: Callable[[BaseException], None] | None = None
        self._log: CallLog | None = None
        self._fields = call
        #: The task's name.
        self.method: str = call["method"]
        self.task_id: str = call["task_id"]
        self.job_id: str = call["job_id"]
        self.stage: int = call["stage"]
        self.attempt: int = call["attempt"]
        self.action: Literal["run", "revert"] = call["action"]
        self._key: str = call["idempotency_key"]
        self.traceparent: str | None = call.get("traceparent")
        #: How many times this run has been retried since its last recorded step.
        self.retries: int = call.get("retries", 0)
        #: If this call fails, there will be no retry.
        self.last_try: bool = call.get("last_try", True)
        #: The task has been cancelled or has timed out, so the handler should return soon. Its result is ignored.
        self.cancelled = False
        #: In a revert: the stage's own result, if it had got that far, and why it is undone.
        self.result: Any = call.get("result")
        self.failures: list[dict[str, Any]] = call.get("failures", [])

    @property
    def parent(self) -> Parent | None:
        """In a task's `on_success` or `on_failure`: the `id`, `status`, `result` and `error` of that task."""
        parent = self._fields.get("parent")
        return Parent(*map(parent.get, Parent._fields)) if parent else None

    @property
    def scheduled_at(self) -> datetime | None:
        """In a run of a schedule: when it was due, however late it runs and through all its retries."""
        return read_time(self._fields.get("scheduled_at") or "")

    @property
    def group(self) -> str | None:
        """The task's own. What the handler enqueues or publishes takes it, unless it is given another."""
        group: str | None = (self._fields.get("cause") or {}).get("group")
        return group

    @property
    def items(self) -> list[Item]:
        """In a batch: the task of each item, in order."""
        return [Item(*map(each.get, Item._fields)) for each in self._fields.get("items", ())]

    @property
    def idempotency_key(self) -> str:
        """The same whenever this stage runs again after a crash or for a retry, and new for a new run.

        Inside a step, it is that step's own.
        """
        step = self._step()
        return f"{self._key}-{urllib.parse.quote(step.name, safe='')}" if step else self._key

    @idempotency_key.setter
    def idempotency_key(self, key: str) -> None:
        self._key = key

    def _step(self) -> Step | None:
        """The step of this call that the code runs in."""
        step = STEP.get()
        return step if step and step.call_key is self._key else None

    def _as(self, kind: type[Kind]) -> Kind:
        """The same call, with the other kind of methods. What is set on one is seen on both."""
        if isinstance(self, kind):
            return self
        twin = kind.__new__(kind)
        twin.__dict__ = self.__dict__
        return twin

    def progress(self, fraction: float, message: str = "") -> None:
        """Says how far the stage is, from 0 to 1."""
        fraction = float(fraction)
        fraction = 0.0 if math.isnan(fraction) else min(max(fraction, 0.0), 1.0)
        self._tell("progress", {"fraction": fraction, "message": readable(message)[:LONGEST_MESSAGE]})

    def _output(self, method: str, value: object) -> None:
        if "items" in self._fields:
            raise misuse("a batch cannot emit, or set a state")
        if (room := self._fields.get("stream_room")) is None:
            raise misuse("only a task of a `Baton` can emit or set a state, and on an executor that is new enough")
        text, step = output.as_json("the entry" if method == "emit" else "the state", value), self._step()
        if step and (is_over := TRY_IS_OVER.get()) and is_over.is_set():
            return
        size = output.ENTRY_COST + (len(text) if method == "emit" else 0)
        if self._emitted + size > room:
            raise output.stream_is_full()
        self._emitted += size
        if send := self._send:
            send(method, b'"step":%s,"value":%s' % (encode(step and step.name).encode(), text))

    def abandon(self, error: BaseException) -> None:
        """From another thread, for a handler that is stuck: fails the call now, and has its process replaced."""
        if give_up := self._give_up:
            give_up(error)

    def kill_after(self, seconds: float | None) -> None:
        """Has the executor kill this process if the call is still open then, even if it holds the GIL. None ends that.

        The task then fails for good, with `timeout`. Other calls of the process run again.
        """
        self._tell("limit", {"seconds": seconds})

    def spawn(self, task: Mapping[str, Any] | AsTask) -> None:
        """Adds a subtask, such as `resize.prepare(path)`. It is created with the result, and the task waits for it."""
        if step := self._step():
            raise misuse(f"the step `{step.name}` cannot spawn a subtask, since a replay would not; use `ctx.call`")
        self._tell("spawn", {"task": dict(task) if isinstance(task, Mapping) else task.as_task()})

    def patched(self, name: str) -> bool:
        """True, unless this run went past this place under code that did not have it. It is not awaited."""
        return self._journal().patched(name)

    def _continue(self, task: Prepared[Any]) -> NoReturn:
        self._journal().continue_as_new(waits.checked("continue_as_new", task)._as_json())
        raise Suspended


class Context(BaseContext, Stepper):
    """One call of a method. A handler gets it through a parameter that is annotated with this class.

    Its steps and waits block, so an async handler that has any takes an `AsyncContext`.
    """

    def emit(self, value: object) -> None:
        """Adds a JSON value to the task's stream, which `handle.stream()` follows. A replay emits nothing again."""
        self._output("emit", value)

    def set_state(self, value: object) -> None:
        """Replaces the task's state, which `handle.state()` reads with no worker."""
        self._output("state", value)

    def using(self, **options: Unpack[StepOptions]) -> Stepper:
        """For a step with its own `max_retries`, `retry_delay`, `retry_on` or `timeout`: `ctx.using(...).step(...)`."""
        return Stepper(self._journal, self._policy.with_options(options))

    def sleep(self, name: str, duration: Period) -> None:
        """Waits for seconds, text such as "1h" or a `timedelta`, or until a time. It holds no worker."""
        wait(self._journal(), name, waits.Sleep(duration))

    @overload
    def receive(self, name: Message[R] | Event[R], *, timeout: Period | None = None) -> R: ...
    @overload
    def receive(self, name: str, *, timeout: Period | None = None, type: type[R]) -> R: ...
    @overload
    def receive(self, name: str, *, timeout: Period | None = None, type: Any = ...) -> Any: ...

    def receive(self, name: str | Message[Any] | Event[Any], *, timeout: Period | None = None, type: Any = Any) -> Any:
        """Waits for the next such message or event and reads it as its type, or raises `TimeoutError`."""
        return wait(self._journal(), *receiving(name, timeout, type))

    def call(self, name: str, task: Prepared[R]) -> R:
        """Runs a subtask, such as `ship.prepare(order)`, and gives its result or raises `TaskFailed`."""
        result: R = wait(self._journal(), name, waits.Subtask(task))
        return result

    @overload
    def gather(
        self,
        name: str,
        tasks: Iterable[Prepared[R]],
        *,
        concurrency: int | None = None,
        return_exceptions: Literal[False] = False,
    ) -> list[R]: ...
    @overload
    def gather(
        self, name: str, tasks: Iterable[Prepared[R]], *, concurrency: int | None = None, return_exceptions: bool
    ) -> list[R | TaskFailed]: ...

    def gather(
        self,
        name: str,
        tasks: Iterable[Prepared[Any]],
        *,
        concurrency: int | None = None,
        return_exceptions: bool = False,
    ) -> Any:
        """Runs subtasks, up to `concurrency` at once, and gives their results in order.

        One that does not finish raises `TaskFailed`, or with `return_exceptions` has that in place of its result.
        """
        return wait(self._journal(), name, waits.Subtasks(tasks, concurrency, return_exceptions))

    def first(self, name: str, /, **sides: Side) -> Won:
        """Waits for the first of some messages, events, timers and subtasks, and gives its `name` and `value`.

        Of the others, a message stays unread, a timer is dropped, and a subtask is cancelled.
        """
        won: Won = wait(self._journal(), name, waits.First(sides))
        return won

    def continue_as_new(self, task: Prepared[Any]) -> NoReturn:
        """Ends this run, and begins `task` under the same id, with no steps and with the unread messages."""
        self._continue(task)


class AsyncContext(BaseContext, AsyncStepper):
    """The `Context` of an async handler that has steps or waits.

    A name is taken when the method is called, so names do not depend on the order in which coroutines run.
    """

    def emit(self, value: object) -> Awaitable[None]:
        """Adds a JSON value to the task's stream, which `handle.astream()` follows. A replay emits nothing again."""
        self._output("emit", value)
        return output.DONE

    def set_state(self, value: object) -> Awaitable[None]:
        """Replaces the task's state, which `handle.astate()` reads with no worker."""
        self._output("state", value)
        return output.DONE

    def using(self, **options: Unpack[StepOptions]) -> AsyncStepper:
        """For a step with its own `max_retries`, `retry_delay`, `retry_on` or `timeout`: `ctx.using(...).step(...)`."""
        return AsyncStepper(self._journal, self._policy.with_options(options))

    def sleep(self, name: str, duration: Period) -> Async[None]:
        """Waits for seconds, text such as "1h" or a `timedelta`, or until a time. It holds no worker."""
        return await_(self._journal(), name, waits.Sleep(duration))

    @overload
    def receive(self, name: Message[R] | Event[R], *, timeout: Period | None = None) -> Async[R]: ...
    @overload
    def receive(self, name: str, *, timeout: Period | None = None, type: type[R]) -> Async[R]: ...
    @overload
    def receive(self, name: str, *, timeout: Period | None = None, type: Any = ...) -> Async[Any]: ...

    def receive(
        self, name: str | Message[Any] | Event[Any], *, timeout: Period | None = None, type: Any = Any
    ) -> Async[Any]:
        """Waits for the next such message or event and reads it as its type, or raises `TimeoutError`."""
        return await_(self._journal(), *receiving(name, timeout, type))

    def call(self, name: str, task: Prepared[R]) -> Async[R]:
        """Runs a subtask, such as `ship.prepare(order)`, and gives its result or raises `TaskFailed`."""
        return await_(self._journal(), name, waits.Subtask(task))

    @overload
    def gather(
        self,
        name: str,
        tasks: Iterable[Prepared[R]],
        *,
        concurrency: int | None = None,
        return_exceptions: Literal[False] = False,
    ) -> Async[list[R]]: ...
    @overload
    def gather(
        self, name: str, tasks: Iterable[Prepared[R]], *, concurrency: int | None = None, return_exceptions: bool
    ) -> Async[list[R | TaskFailed]]: ...

    def gather(
        self,
        name: str,
        tasks: Iterable[Prepared[Any]],
        *,
        concurrency: int | None = None,
        return_exceptions: bool = False,
    ) -> Async[Any]:
        """Runs subtasks, up to `concurrency` at once, and gives their results in order.

        One that does not finish raises `TaskFailed`, or with `return_exceptions` has that in place of its result.
        """
        return await_(self._journal(), name, waits.Subtasks(tasks, concurrency, return_exceptions))

    def first(self, name: str, /, **sides: Side) -> Async[Won]:
        """Waits for the first of some messages, events, timers and subtasks, and gives its `name` and `value`.

        Of the others, a message stays unread, a timer is dropped, and a subtask is cancelled.
        """
        return await_(self._journal(), name, waits.First(sides))

    def continue_as_new(self, task: Prepared[Any]) -> Async[NoReturn]:
        """Ends this run, and begins `task` under the same id, with no steps and with the unread messages.

        It does so even if it is not awaited.
        """
        self._continue(task)


#: That of the call which this code runs in.
CURRENT: ContextVar[Context | None] = ContextVar("baton_context", default=None)


@overload
def current_context() -> Context | AsyncContext | None: ...
@overload
def current_context(kind: type[Kind]) -> Kind | None: ...
def current_context(kind: type[BaseContext] | None = None) -> BaseContext | None:
    """That of the running call, or None outside any. Unless `kind` says which, async code gets an `AsyncContext`."""
    if not (context := CURRENT.get()):
        return None
    is_async = asyncio._get_running_loop() is not None
    if is_async and (follow := context._follow_loop) and not context._step():
        follow()
    return context._as(kind or (AsyncContext if is_async else Context))


def first_call(method: str, task_id: str) -> dict[str, Any]:
    """The fields of a call that no executor has sent."""
    job = str(uuid.uuid4())
    call = {"method": method, "task_id": task_id, "job_id": job, "idempotency_key": f"{job}-0"}
    return {**call, "stage": 0, "attempt": 1, "action": "run", "waits": True, "stream_room": 1 << 30}


def in_place(method: str) -> Context:
    """For a function that is called directly: its caller's context, or one that belongs to no task."""

    def tell(what: str, _: object) -> None:
        if what == "spawn":
            raise RuntimeError(f"`{method}` was called directly, so there is no task to add a subtask to")

    if running := CURRENT.get():
        return running
    call = first_call(method, str(uuid.uuid4()))
    journal = Unrecorded(call)
    return Context(call, tell, lambda: journal)
