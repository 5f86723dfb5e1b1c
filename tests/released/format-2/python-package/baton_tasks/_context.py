"""What a handler is told about its call."""

# The overloads of `step` go from the narrowest to the widest, so the first that fits is the right one.
# pyright: reportOverlappingOverload=false

from __future__ import annotations

import math
import urllib.parse
import uuid
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Literal, NoReturn, ParamSpec, TypeVar, overload

from baton_tasks._call_log import CallLog
from baton_tasks._json import readable
from baton_tasks._options import AsTask
from baton_tasks._steps import run, waits
from baton_tasks._steps.journal import STEP, Journal, Step
from baton_tasks._steps.names import misuse
from baton_tasks._steps.no_task import NoTask
from baton_tasks._steps.sleepers import running_loop
from baton_tasks._steps.waits import Period

if TYPE_CHECKING:
    from baton_tasks._function import Prepared

P = ParamSpec("P")
R = TypeVar("R")
Kind = TypeVar("Kind", bound="BaseContext")
Async = Coroutine[Any, Any, R]

LONGEST_MESSAGE = 16_000


def no_steps() -> NoReturn:
    raise misuse("a method of a `Worker` cannot have steps or waits; make it a task of a `Baton`, with @app.task")


class BaseContext:
    """All that `Context` and `AsyncContext` have in common."""

    def __init__(
        self,
        call: Mapping[str, Any],
        tell: Callable[[str, dict[str, Any]], None],
        journal: Callable[[], Journal] = no_steps,
    ) -> None:
        self._tell, self._journal = tell, journal
        self._give_up: Callable[[BaseException], None] | None = None
        self._log: CallLog | None = None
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

    def abandon(self, error: BaseException) -> None:
        """From another thread, for a handler that is stuck: fails the call now, and has its process replaced."""
        if give_up := self._give_up:
            give_up(error)

    def spawn(self, task: Mapping[str, Any] | AsTask) -> None:
        """Adds a subtask, such as `resize.prepare(path)`. It is created with the result, and the task waits for it."""
        if step := self._step():
            raise misuse(f"the step `{step.name}` cannot spawn a subtask, since a replay would not; use `ctx.call`")
        self._tell("spawn", {"task": dict(task) if isinstance(task, Mapping) else task.as_task()})


class Context(BaseContext):
    """One call of a method. A handler gets it through a parameter that is annotated with this class.

    Its steps and waits block, so an async handler that has any takes an `AsyncContext`.
    """

    def _take(self, name: str) -> tuple[Journal, str]:
        journal = self._journal()
        if journal.host.loop and journal.host.loop is running_loop():
            raise misuse(
                f"`{name}` would block the event loop. In an async function, annotate the context as `AsyncContext` "
                "and await its steps and waits"
            )
        return journal, journal.take(name)

    @overload
    def step(self, name: str, function: Callable[P, Awaitable[R]], /, *args: P.args, **kwargs: P.kwargs) -> R: ...
    @overload
    def step(self, name: str, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R: ...

    def step(self, name: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Calls a plain or async function and records its result, or gives the result that this name has recorded."""
        return run.step(*self._take(name), function, args, kwargs)

    def sleep(self, name: str, duration: Period) -> None:
        """Waits for seconds, text such as "1h" or a `timedelta`, or until a `datetime`. It holds no worker."""
        run.wait(*self._take(name), waits.Sleep(duration))

    @overload
    def receive(self, name: str, *, timeout: Period | None = None, type: type[R]) -> R: ...
    @overload
    def receive(self, name: str, *, timeout: Period | None = None, type: Any = ...) -> Any: ...

    def receive(self, name: str, *, timeout: Period | None = None, type: Any = Any) -> Any:
        """Waits for the next message of this name and reads it as `type`, or raises `TimeoutError`."""
        return run.wait(*self._take(name), waits.Receive(name, timeout, type))

    def call(self, name: str, task: Prepared[R]) -> R:
        """Runs a subtask, such as `ship.prepare(order)`, and gives its result or raises `TaskFailed`."""
        result: R = run.wait(*self._take(name), waits.Subtask(task))
        return result

    def gather(self, name: str, tasks: Iterable[Prepared[R]], *, concurrency: int | None = None) -> list[R]:
        """Runs subtasks, up to `concurrency` at once, and gives their results in order or raises `TaskFailed`."""
        results: list[R] = run.wait(*self._take(name), waits.Subtasks(tasks, concurrency))
        return results


class AsyncContext(BaseContext):
    """The `Context` of an async handler that has steps or waits.

    A name is taken when the method is called, so names do not depend on the order in which coroutines run.
    """

    def _take(self, name: str) -> tuple[Journal, str]:
        journal = self._journal()
        return journal, journal.take(name)

    @overload
    def step(
        self, name: str, function: Callable[P, Awaitable[R]], /, *args: P.args, **kwargs: P.kwargs
    ) -> Async[R]: ...
    @overload
    def step(self, name: str, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Async[R]: ...

    def step(self, name: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Async[Any]:
        """Calls a function and records its result, or gives the result that this name has recorded.

        A plain function runs on a thread.
        """
        return run.astep(*self._take(name), function, args, kwargs)

    def sleep(self, name: str, duration: Period) -> Async[None]:
        """Waits for seconds, text such as "1h" or a `timedelta`, or until a `datetime`. It holds no worker."""
        return run.await_(*self._take(name), waits.Sleep(duration))

    @overload
    def receive(self, name: str, *, timeout: Period | None = None, type: type[R]) -> Async[R]: ...
    @overload
    def receive(self, name: str, *, timeout: Period | None = None, type: Any = ...) -> Async[Any]: ...

    def receive(self, name: str, *, timeout: Period | None = None, type: Any = Any) -> Async[Any]:
        """Waits for the next message of this name and reads it as `type`, or raises `TimeoutError`."""
        return run.await_(*self._take(name), waits.Receive(name, timeout, type))

    def call(self, name: str, task: Prepared[R]) -> Async[R]:
        """Runs a subtask, such as `ship.prepare(order)`, and gives its result or raises `TaskFailed`."""
        return run.await_(*self._take(name), waits.Subtask(task))

    def gather(self, name: str, tasks: Iterable[Prepared[R]], *, concurrency: int | None = None) -> Async[list[R]]:
        """Runs subtasks, up to `concurrency` at once, and gives their results in order or raises `TaskFailed`."""
        return run.await_(*self._take(name), waits.Subtasks(tasks, concurrency))


#: That of the call which this code runs in.
CURRENT: ContextVar[Context | None] = ContextVar("baton_context", default=None)


def first_call(method: str, task_id: str) -> dict[str, Any]:
    """The fields of a call that no executor has sent."""
    job = str(uuid.uuid4())
    call = {"method": method, "task_id": task_id, "job_id": job, "idempotency_key": f"{job}-0"}
    return {**call, "stage": 0, "attempt": 1, "action": "run"}


def in_place(method: str) -> Context:
    """For a function that is called directly: its caller's context, or one that belongs to no task."""

    def tell(what: str, _: object) -> None:
        if what == "spawn":
            raise RuntimeError(f"`{method}` was called directly, so there is no task to add a subtask to")

    if running := CURRENT.get():
        return running
    context = Context(first_call(method, str(uuid.uuid4())), tell)
    journal = Journal(context, (), NoTask(method))
    context._journal = lambda: journal
    return context
