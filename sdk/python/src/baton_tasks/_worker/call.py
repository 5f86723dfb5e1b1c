"""One call, from its line to its outcome. The workers of `Baton` and `Worker`, and tests, all run calls by this."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextvars
import functools
import inspect
import os
import threading
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NoReturn, Protocol

from baton_tasks._client.row import CAUSE
from baton_tasks._errors import Suspended
from baton_tasks._exceptions import describe, log_missing_traceback
from baton_tasks._names import misuse
from baton_tasks._steps import run
from baton_tasks._steps.asks import Entry, Suspension
from baton_tasks._steps.family import FAMILY, Family
from baton_tasks._steps.journal import Journal, too_late
from baton_tasks._tasks import tracing
from baton_tasks._tasks.context import CURRENT, Context
from baton_tasks._tasks.registry import Wrapper
from baton_tasks._worker import django, forks, leftovers, nesting
from baton_tasks._worker.method import Method

#: The result as JSON, an error, or a suspension.
Outcome = bytes | dict[str, Any] | Suspension

# Seconds that a handler has to end, once it has been given the signal that suspends it.
TO_UNWIND = 5.0


class Recorder(Protocol):
    """The worker or the test that runs a call. `number` is what it knows the call by."""

    def send(self, number: int, method: str, fields: bytes) -> None:
        """A message about steps. `fields` are the other params, as JSON with no braces."""
        ...

    def now(self) -> float: ...

    def abandon(self, number: int, outcome: Outcome) -> None:
        """Answers a call whose handler is still running."""
        ...


def no_more_steps() -> NoReturn:
    raise too_late()


class Call:
    """`tell` sends the executor a notification about this call. With no `recorder`, it can have no steps.

    A test gives one lock for all its calls, since it answers them at once. It keeps Django's connections open.

    A plain handler inside async middleware runs on `threads`. In the loop's own pool, such calls could take all the
    threads that their own work needs. The call is also the `Host` of its steps.
    """

    def __init__(
        self,
        method: Method,
        middleware: Sequence[Wrapper],
        loop: asyncio.AbstractEventLoop,
        line: bytes,
        fields: dict[str, Any],
        tell: Callable[[str, dict[str, Any]], None],
        recorder: Recorder | None,
        number: int,
        threads: Executor | None = None,
        *,
        test_lock: threading.RLock | None = None,
    ) -> None:
        self._line, self._fields, self._tell, self.loop = line, fields, tell, loop
        self._recorder, self._number = recorder, number
        self._method, self._middleware, self._is_async = method, middleware, method.is_async
        is_test = test_lock is not None
        self._has_django = not is_test and django.is_in_use()
        self._threads, self._is_test, self._process = threads, is_test, os.getpid()
        self._leftovers = leftovers.Leftovers(lambda pid: tell("child", {"pid": pid}))
        #: The asyncio task that runs the handler, while it does.
        self._running: asyncio.Task[Any] | None = None
        #: Those that run the async steps of a plain handler.
        self._async_steps: tuple[asyncio.Task[Any] | None, ...] = ()
        self._family = Family(test_lock or threading.RLock(), method.package, self._leftovers.tasks)
        #: Django's `atomic` blocks that were open before the handler began.
        self._outer_blocks: Sequence[object] = ()
        self._has_ended = False
        #: It is made for the first step or wait.
        self.journal: Journal | None = None
        self.context = Context(fields, tell, self._open_journal) if recorder else Context(fields, tell)
        if recorder:
            self.context._give_up, self.context._send = self._give_up, self.send
            self.context._follow_loop = self._family.follow_this_loop
        #: Set if the handler has raised one of the two exceptions that end a script.
        self.exit: BaseException | None = None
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
        self._given_up = describe(error, self._method.retry_on)
        self.cancel()
        if self._recorder and not self._is_test:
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
        self.context._send = self.context._follow_loop = None
        self._has_ended = True
        if self.journal:
            if "check" in self._fields:
                self._tell("checked", {"held": self.journal.held, "unasked": self.journal.records.unasked})
            self.journal.shut()
            self.journal = None
        self._family.close()
        return self._given_up or outcome

    def _enter(self) -> None:
        CURRENT.set(self.context if self._recorder else None)
        CAUSE.set(self._fields.get("cause"))
        leftovers.CURRENT.set(self._leftovers)

    def _trace(self) -> list[nesting.Opener]:
        parent = self.context.traceparent
        return [functools.partial(tracing.continued, parent)] if parent and tracing.is_in_use() else []

    def _opener(self, middleware: Wrapper) -> nesting.Opener:
        return functools.partial(middleware.open, self.context)

    async def _call_from_loop(self) -> Any:
        if self._is_async:
            try:
                FAMILY.set(self._family)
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
        self._family.thread = threading.get_ident()
        FAMILY.set(self._family)
        around = ([] if self.needs_loop else self._trace()) + ([django.connections] if self._has_django else [])
        around += (self._opener(each) for each in self._middleware if not each.is_async)
        return nesting.within(around, self._invoke_and_wait)

    def _invoke_and_wait(self) -> Any:
        if self._recorder and (self._has_django or (self._is_test and django.is_in_use())):
            self._outer_blocks = django.atomic_blocks()
        try:
            result = self._invoke()
            # A plain decorator around an async function gives its coroutine.
            if inspect.isawaitable(result):
                self._family.thread = None
                return self._on_loop_from_thread(self._awaited(result), contextvars.copy_context())
            return result
        finally:
            try:
                if self.journal and self.journal.is_cancelled and self._family.thread:
                    run.let_others_tidy_up(self.journal)
            finally:
                self._end_handler()

    async def _awaited(self, result: Any) -> Any:
        around = [django.async_connections] if self._has_django and not self.needs_loop else []
        return await nesting.awithin(around, lambda: self._cancellable(result))

    def _end_handler(self) -> None:
        """Middleware is given the signal itself, whatever the handler has made of it."""
        self._has_ended = True
        if self.journal:
            self.journal.end()
            if suspension := self.journal.suspension:
                raise suspension.error or Suspended from None

    def _invoke(self) -> Any:
        try:
            result = self._method.call(self._line, self._fields, self.context)
        except BaseException as error:
            forks.end_if_child(self._process, error)
            raise
        forks.end_if_child(self._process, None)
        return result

    async def _cancellable(self, awaitable: Any) -> Any:
        self._family.task = self._running = asyncio.current_task()
        if self._recorder and (self._method.takes_async_context or self._is_test):
            self._family.follow_this_loop()
        if self.context.cancelled and self._running:
            self._running.cancel()
        error = None
        try:
            return await awaitable
        except BaseException as raised:
            error = raised
            raise
        finally:
            forks.end_if_child(self._process, error)
            try:
                if self.journal and self.journal.is_cancelled:
                    await run.alet_others_tidy_up(self.journal)
            finally:
                self._running = None

    def _on_loop_from_thread(self, coroutine: Any, context: contextvars.Context | None = None) -> Any:
        context = context or contextvars.Context()
        if not self._recorder:
            # A `Worker` has one thread, which turns the loop only when a call needs it.
            return context.run(self.loop.run_until_complete, coroutine)
        return context.run(asyncio.run_coroutine_threadsafe, coroutine, self.loop).result()

    def _succeed(self, result: Any) -> Outcome:
        if journal := self.journal:
            if journal.suspension:
                return self._fail(Suspended())
            journal.warn_of_unclaimed()
        return self._method.encode(result)

    def _fail(self, error: BaseException) -> Outcome:
        if journal := self.journal:
            if journal.suspension and not journal.suspension.error:
                return journal.suspension
            error = journal.suspension.error if journal.suspension and journal.suspension.error else error
            journal.name_the_causes(error)
        self.exit = error if isinstance(error, SystemExit | KeyboardInterrupt) else None
        described = describe(error, self._method.retry_on)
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
        if "items" in self._fields:
            raise misuse("a batch cannot have steps or waits")
        with self._family.lock:
            if self._has_ended:
                raise too_late()
            journal = self.journal or Journal(self._fields, self, self._family, self.context._defaults)
            self.journal = self._family.listener = journal
        if self.context.cancelled:
            journal.shut()
        return journal

    def send(self, method: str, fields: bytes) -> None:
        forks.end_if_child(self._process, None)
        assert self._recorder
        self._recorder.send(self._number, method, fields)

    def heard(self, reply: Entry) -> None:
        context = self.context
        context.retries = reply.get("retries", context.retries)
        context.last_try = reply.get("last_try", context.last_try)
        context.attempt = reply.get("attempt", context.attempt)

    def warn(self, message: str) -> None:
        self._tell("warning", {"message": message})
        if log := self.context._log:
            log.add("warning", message)

    def now(self) -> float:
        assert self._recorder
        return self._recorder.now()

    def check_can_ask(self, name: str, is_wait: bool) -> None:
        if not django.is_in_use() or asyncio._get_running_loop():
            return
        if any(block not in self._outer_blocks for block in django.atomic_blocks()):
            raise misuse(
                f"`{name}` is inside `transaction.atomic`, which a wait or a failure would roll back while its steps "
                "stay recorded. Open the transaction inside one step"
            )

    def run_async(self, work: Awaitable[Any]) -> Any:
        async def cancellable() -> Any:
            task = asyncio.current_task()
            self._async_steps += (task,)
            if self.context.cancelled and task:
                task.cancel()
            try:
                return await nesting.awithin([django.async_connections] if self._has_django else [], lambda: work)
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
        with self._family.lock:
            if not (journal := self.journal) or not journal.suspension or journal.is_abandoned:
                return
            journal.is_abandoned = True
        message = (
            "it has come to a wait but does not end, so it was abandoned, and the task waits all the same. Let "
            "`Suspended` pass: write `except Exception`, and not a bare `except` or `except BaseException`"
        )
        self._tell("warning", {"message": message})
        assert self._recorder
        self._recorder.abandon(self._number, self._fail(Suspended()))
        self.cancel()
