"""One call of an application's task, from its line to its outcome. Workers and tests both run calls by this."""

import asyncio
import contextvars
import functools
import inspect
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from baton_tasks import _context, _tracing
from baton_tasks._context import Context
from baton_tasks._errors import Permanent
from baton_tasks._function import AsyncTaskFunction
from baton_tasks._json import LARGEST_VALUE, readable
from baton_tasks._registry import Registry, Wrapper
from baton_tasks._worker import django, forks, leftovers, nesting
from baton_tasks._worker.describe import describe, log_missing_traceback

#: The result as JSON, or an error.
Outcome = bytes | dict[str, Any]


class Call:
    """`tell` sends the executor a notification about this call. A test keeps Django's connections open.

    A plain handler inside async middleware runs on `threads`. In the loop's own pool, such calls could take all the
    threads that their own work needs.
    """

    def __init__(
        self,
        registry: Registry,
        loop: asyncio.AbstractEventLoop,
        line: bytes,
        fields: dict[str, Any],
        tell: Callable[[str, dict[str, Any]], None],
        threads: Executor | None = None,
        *,
        is_test: bool = False,
    ) -> None:
        self._line, self._fields, self._tell, self._loop = line, fields, tell, loop
        self._definition, self._middleware = registry.tasks[fields["method"]], registry.middleware
        self._is_async = isinstance(self._definition, AsyncTaskFunction)
        self._has_django = not is_test and django.is_in_use()
        self._threads, self._is_test, self._process = threads, is_test, os.getpid()
        self._leftovers = leftovers.Leftovers(lambda pid: tell("child", {"pid": pid}))
        #: The asyncio task that runs the handler, while it does.
        self._running: asyncio.Task[Any] | None = None
        self.context = Context(fields, tell)
        #: If so, it is run by `on_loop`, and otherwise by `in_thread`.
        self.needs_loop = self._is_async or any(each.is_async for each in self._middleware)

    def cancel(self) -> None:
        """From any thread."""
        self.context.cancelled = True
        self._leftovers.kill_processes()
        self._loop.call_soon_threadsafe(lambda: self._running and self._running.cancel())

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
        self._leftovers.close(self._has_failed(outcome))
        return outcome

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
        self._leftovers.close(self._has_failed(outcome))
        return outcome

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
            return await self._cancellable(self._invoke())

        def call() -> Any:
            try:
                return self._call_plain()
            except StopIteration as error:
                # A future cannot hold one, and would never be done.
                raise RuntimeError("the handler raised StopIteration") from error

        return await self._loop.run_in_executor(self._threads, contextvars.copy_context().run, call)

    def _call_plain(self) -> Any:
        around = ([] if self.needs_loop else self._trace()) + ([django.connections] if self._has_django else [])
        around += (self._opener(each) for each in self._middleware if not each.is_async)
        return nesting.within(around, self._invoke_and_wait)

    def _invoke_and_wait(self) -> Any:
        result = self._invoke()
        # A plain decorator around an async function gives its coroutine.
        if inspect.isawaitable(result):
            return self._on_loop_from_thread(self._cancellable(result), contextvars.copy_context())
        return result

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
        return (context or contextvars.Context()).run(asyncio.run_coroutine_threadsafe, coroutine, self._loop).result()

    def _succeed(self, result: Any) -> Outcome:
        try:
            text = self._definition.signature.codec.encode_result(result)
        except Exception as error:
            message = f"what `{self._definition.name}` returned cannot be stored: {readable(error)}"
            raise Permanent(message, type="invalid_result") from None
        if len(text) > LARGEST_VALUE:
            raise Permanent("the result is larger than the limit of 4 MiB", type="result_too_large")
        return text

    def _fail(self, error: BaseException) -> Outcome:
        described = describe(error, self._definition.retry_on)
        if not self._is_test:
            log_missing_traceback(self._fields, error, described)
        return described

    def _has_failed(self, outcome: Outcome) -> bool:
        return self.context.cancelled or not isinstance(outcome, bytes)

    async def _end_leftovers(self, outcome: Outcome) -> None:
        if warning := await self._leftovers.end(self._has_failed(outcome)):
            self._tell("warning", {"message": warning})
