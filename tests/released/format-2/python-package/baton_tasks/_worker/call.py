"""One call of an application's task, from its line to its outcome. Workers and tests both run calls by this."""

import asyncio
import concurrent.futures
import contextvars
import functools
import inspect
import os
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from typing import Any, NoReturn, Protocol

from baton_tasks import _context, _tracing
from baton_tasks._context import Context
from baton_tasks._errors import Permanent, Suspended
from baton_tasks._function import AsyncTaskFunction
from baton_tasks._json import LARGEST_VALUE, readable
from baton_tasks._registry import Registry, Wrapper
from baton_tasks._steps.journal import Entry, Journal, Suspension, too_late
from baton_tasks._worker import django, forks, leftovers, nesting
from baton_tasks._worker.describe import describe, log_missing_traceback

#: The result as JSON, an error, or a wait.
Outcome = bytes | dict[str, Any] | Suspension

# Seconds that a handler has to end, once it has been given the signal that suspends it.
TO_UNWIND = 5.0
# Two threads of a handler may come to their first steps together. It is held only for a moment, so calls share it.
RARELY = threading.Lock()


class Recorder(Protocol):
    """The worker or the test that runs a call. `number` is what it knows the call by."""

    def record(self, number: int, name: str, result: bytes, seconds: float) -> Entry | None:
        """Gives the reply, unless that comes later."""
        ...

    def abandon(self, number: int, outcome: Outcome) -> None:
        """Answers a call whose handler is still running."""
        ...


def no_more_steps() -> NoReturn:
    raise too_late()


class Call:
    """`tell` sends the executor a notification about this call. A test keeps Django's connections open.

    A plain handler inside async middleware runs on `threads`. In the loop's own pool, such calls could take all the
    threads that their own work needs. The call is also the `Host` of its steps.
    """

    def __init__(
        self,
        registry: Registry,
        loop: asyncio.AbstractEventLoop,
        line: bytes,
        fields: dict[str, Any],
        tell: Callable[[str, dict[str, Any]], None],
        recorder: Recorder,
        number: int,
        threads: Executor | None = None,
        *,
        is_test: bool = False,
    ) -> None:
        self._line, self._fields, self._tell, self.loop = line, fields, tell, loop
        self._recorder, self._number = recorder, number
        self._definition, self._middleware = registry.tasks[fields["method"]], registry.middleware
        self._is_async = isinstance(self._definition, AsyncTaskFunction)
        self._has_django = not is_test and django.is_in_use()
        self._threads, self._is_test, self._process = threads, is_test, os.getpid()
        self._leftovers = leftovers.Leftovers(lambda pid: tell("child", {"pid": pid}))
        #: The asyncio task that runs the handler, while it does.
        self._running: asyncio.Task[Any] | None = None
        #: Those that run the async steps of a plain handler.
        self._async_steps: tuple[asyncio.Task[Any] | None, ...] = ()
        #: The thread that runs a plain handler.
        self._thread: int | None = None
        self._threads_before = threading.active_count() if is_test else 0
        self._has_ended = False
        #: It is made for the first step or wait.
        self.journal: Journal | None = None
        self.context = Context(fields, tell, self._open_journal)
        self.context._give_up = self._give_up
        self._given_up: Outcome | None = None
        #: If so, it is run by `on_loop`, and otherwise by `in_thread`.
        self.needs_loop = self._is_async or any(each.is_async for each in self._middleware)

    def cancel(self) -> None:
        """From any thread."""
        self.context.cancelled = True
        self._leftovers.kill_processes()
        if self.journal and not self._is_async:
            self.journal.shut()
        self.loop.call_soon_threadsafe(self._cancel_on_loop)

    def _give_up(self, error: BaseException) -> None:
        self._given_up = describe(error, self._definition.retry_on)
        self.cancel()
        if not self._is_test:
            self._recorder.abandon(self._number, self._given_up)

    def _cancel_on_loop(self) -> None:
        # Together, so that an async handler sees one `CancelledError`, and no second one in its `finally`.
        for task in (self._running, *self._async_steps):
            if task:
                task.cancel()
        if self.journal:
            self.journal.shut()

    def owns(self, task: object) -> bool:
        return task is not None and (task is self._running or task in self._leftovers.tasks)

    def in_thread(self) -> Outcome:
        self._enter()
        try:
            outcome = self._succeed(self._call_plain())
        except BaseException as error:
            outcome = self._fail(error)
        if self._leftovers:
            self._on_loop_from_thread(self._end_leftovers(outcome))
        return self._close(outcome)

    async def on_loop(self) -> Outcome:
        self._enter()
        try:
            around = self._trace() + ([django.async_connections] if self._has_django else [])
            around += (self._opener(each) for each in self._middleware if self._is_async or each.is_async)
            outcome = self._succeed(await nesting.awithin(around, self._call_from_loop))
        except BaseException as error:
            outcome = self._fail(error)
        if self._leftovers:
            await self._end_leftovers(outcome)
        return self._close(outcome)

    def _close(self, outcome: Outcome) -> Outcome:
        self._leftovers.close(self._has_failed(outcome))
        # This also ends the cycle of references, so that the call is freed at once.
        self.context._journal, self.context._give_up = no_more_steps, None
        self._has_ended = True
        if self.journal:
            self.journal.shut()
            self.journal = None
        return self._given_up or outcome

    def _enter(self) -> None:
        _context.CURRENT.set(self.context)
        leftovers.CURRENT.set(self._leftovers)

    def _trace(self) -> list[nesting.Opener]:
        parent = self.context.traceparent
        return [functools.partial(_tracing.continued, parent)] if parent and _tracing.is_in_use() else []

    def _opener(self, middleware: Wrapper) -> nesting.Opener:
        return functools.partial(middleware.open, self.context)

    async def _call_from_loop(self) -> Any:
        if self._is_async:
            try:
                return await self._cancellable(self._invoke())
            finally:
                self._end_handler()

        def call() -> Any:
            try:
                return self._call_plain()
            except StopIteration as error:
                # A future cannot hold one, and would never be done.
                raise RuntimeError("the handler raised StopIteration") from error

        return await self.loop.run_in_executor(self._threads, contextvars.copy_context().run, call)

    def _call_plain(self) -> Any:
        self._thread = threading.get_ident()
        around = ([] if self.needs_loop else self._trace()) + ([django.connections] if self._has_django else [])
        around += (self._opener(each) for each in self._middleware if not each.is_async)
        return nesting.within(around, self._invoke_and_wait)

    def _invoke_and_wait(self) -> Any:
        try:
            result = self._invoke()
            # A plain decorator around an async function gives its coroutine.
            if inspect.isawaitable(result):
                return self._on_loop_from_thread(self._cancellable(result), contextvars.copy_context())
            return result
        finally:
            self._end_handler()

    def _end_handler(self) -> None:
        """Middleware is given the signal itself, whatever the handler has made of it."""
        self._has_ended = True
        if self.journal:
            self.journal.end()
            if self.journal.suspension:
                raise Suspended from None

    def _invoke(self) -> Any:
        name, signature = self._definition.name, self._definition.signature
        if self._fields.get("reverts") == name and not signature.takes_context:
            # It cannot see the action, so it would do its work a second time.
            raise Permanent(f"`{name}` takes no Context, so it cannot undo itself", type="method_not_found")
        args, kwargs = signature.decode_arguments(self._line, self._fields["params"], self.context)
        try:
            result = self._definition.function(*args, **kwargs)
        except BaseException as error:
            forks.end_if_child(self._process, error)
            raise
        forks.end_if_child(self._process, None)
        return result

    async def _cancellable(self, awaitable: Any) -> Any:
        self._running = asyncio.current_task()
        if self.context.cancelled and self._running:
            self._running.cancel()
        error = None
        try:
            return await awaitable
        except BaseException as raised:
            error = raised
            raise
        finally:
            self._running = None
            forks.end_if_child(self._process, error)

    def _on_loop_from_thread(self, coroutine: Any, context: contextvars.Context | None = None) -> Any:
        return (context or contextvars.Context()).run(asyncio.run_coroutine_threadsafe, coroutine, self.loop).result()

    def _succeed(self, result: Any) -> Outcome:
        if self.journal and self.journal.suspension:
            return self.journal.suspension
        try:
            text, _ = self._definition.signature.codec.result.round_trip(result)
        except Exception as error:
            message = f"what `{self._definition.name}` returned cannot be stored: {readable(error)}"
            raise Permanent(message, type="invalid_result") from None
        if len(text) > LARGEST_VALUE:
            raise Permanent("the result is larger than the limit of 4 MiB", type="result_too_large")
        return text

    def _fail(self, error: BaseException) -> Outcome:
        if self.journal and self.journal.suspension:
            return self.journal.suspension
        described = describe(error, self._definition.retry_on)
        if not self._is_test:
            log_missing_traceback(self._fields, error, described)
        return described

    def _has_failed(self, outcome: Outcome) -> bool:
        return self.context.cancelled or isinstance(outcome, dict)

    async def _end_leftovers(self, outcome: Outcome) -> None:
        warning = await self._leftovers.end(self._has_failed(outcome))
        if warning and not isinstance(outcome, Suspension):
            self._tell("warning", {"message": warning})

    # The rest is for steps.

    def _open_journal(self) -> Journal:
        if journal := self.journal:
            return journal
        made = Journal(self.context, self._fields.get("steps", ()), self)
        with RARELY:
            if self._has_ended:
                raise too_late()
            journal = self.journal = self.journal or made
        if self.context.cancelled:
            journal.shut()
        return journal

    def record(self, name: str, result: bytes, seconds: float) -> Entry | None:
        forks.end_if_child(self._process, None)
        return self._recorder.record(self._number, name, result, seconds)

    def check_can_wait(self, name: str) -> None:
        """A task always can."""

    def is_alone(self) -> bool:
        # Only a worker notes the threads that a call starts.
        has_others = threading.active_count() > self._threads_before if self._is_test else bool(self._leftovers)
        return not has_others and threading.get_ident() == self._thread

    def run_async(self, work: Awaitable[Any]) -> Any:
        async def cancellable() -> Any:
            task = asyncio.current_task()
            self._async_steps += (task,)
            if self.context.cancelled and task:
                task.cancel()
            try:
                return await work
            finally:
                self._async_steps = tuple(each for each in self._async_steps if each is not task)

        try:
            return self._on_loop_from_thread(cancellable(), contextvars.copy_context())
        except concurrent.futures.CancelledError:
            raise asyncio.CancelledError from None

    def run_plain(self, work: Callable[[], Any]) -> Any:
        return nesting.within([django.connections] if self._has_django else [], work)

    def abandon_if_overdue(self) -> None:
        if (journal := self.journal) and journal.is_overdue(TO_UNWIND):
            self.abandon()

    def abandon(self) -> None:
        with RARELY:
            if not (journal := self.journal) or not journal.suspension or journal.is_abandoned:
                return
            journal.is_abandoned = True
        message = (
            "it has come to a wait but does not end, so it was abandoned, and the task waits all the same. Let "
            "`Suspended` pass: write `except Exception`, and not a bare `except` or `except BaseException`"
        )
        self._tell("warning", {"message": message})
        self._recorder.abandon(self._number, journal.suspension)
        self.cancel()
