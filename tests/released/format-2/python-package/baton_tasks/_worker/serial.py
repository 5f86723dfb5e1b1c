"""`Worker`, which serves functions to an executor one call at a time."""

import asyncio
import contextvars
import functools
import inspect
import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar, overload

from baton_tasks._context import Context
from baton_tasks._errors import Permanent
from baton_tasks._json import encode
from baton_tasks._worker import django, forks, leftovers, streams, watch
from baton_tasks._worker.describe import describe, log_missing_traceback
from baton_tasks._worker.handler import Handler
from baton_tasks._worker.pipes import Pipes, Received, answer

Function = TypeVar("Function", bound=Callable[..., Any])


class Worker:
    """A set of methods. The decorators leave functions as they are, so a test can simply call them."""

    def __init__(self) -> None:
        self._names: dict[Callable[..., Any], str] = {}
        self._methods: dict[str, Handler] = {}
        self._reverts: dict[str, Handler] = {}

    @overload
    def method(self, function: Function, /) -> Function: ...

    @overload
    def method(self, /, *, name: str | None = None) -> Callable[[Function], Function]: ...

    def method(self, function: Callable[..., Any] | None = None, /, *, name: str | None = None) -> Any:
        """Makes a plain or async function a method, under its own name or `name`."""
        if isinstance(function, str):
            raise TypeError(f'give the name by keyword: @worker.method(name="{function}")')

        def register(function: Function) -> Function:
            key = name or function.__name__
            if key in self._methods:
                raise ValueError(f"the method `{key}` is registered twice")
            self._methods[key], self._names[function] = Handler(function), key
            return function

        return register if function is None else register(function)

    def revert(self, method: Callable[..., Any]) -> Callable[[Function], Function]:
        """Makes a function the one that undoes `method`, for stages that have `revert: true`."""
        if method not in self._names:
            raise ValueError(f"{method!r} is not a method of this worker")

        def register(function: Function) -> Function:
            self._reverts[self._names[method]] = Handler(function)
            return function

        return register

    def run(self) -> None:
        """Serves calls until the executor closes standard input."""
        if os.isatty(0):
            sys.exit("This is a Baton worker. An executor starts it: list its command under `workers`.")
        pipes = Pipes()
        watch.threads_and_children()
        pipes.tell("ready", {"methods": list(self._methods)})
        for batch in pipes.batches():
            for received in batch:
                outcome = contextvars.copy_context().run(self._serve, pipes, received)
                pipes.write(answer(received.message["id"], outcome))

    @functools.cached_property
    def _loop(self) -> asyncio.AbstractEventLoop:
        """One for the life of the process, so that connections can be kept between calls."""
        return leftovers.new_loop()

    def _serve(self, pipes: Pipes, received: Received) -> bytes | dict[str, Any]:
        call, process = received.message["params"], os.getpid()
        tell = functools.partial(pipes.tell_about, received.message["id"])
        started = leftovers.Leftovers(lambda pid: tell("child", {"pid": pid}))
        leftovers.CURRENT.set(started)
        outcome: bytes | dict[str, Any]
        try:
            if received.fault:
                raise Permanent(f"Python cannot read the params: {received.fault}", type="invalid_params")
            result = self._call(call, Context(call, tell))
            forks.end_if_child(process, None)
            outcome = encode(result).encode()
        except BaseException as error:
            forks.end_if_child(process, error)
            if isinstance(error, SystemExit | KeyboardInterrupt):
                raise
            outcome = describe(error)
            log_missing_traceback(call, error, outcome)
        streams.mend()
        if started:
            ending = started.end(failed=not isinstance(outcome, bytes))
            if warning := contextvars.Context().run(self._loop.run_until_complete, ending):
                print(f"`{call['method']}`: {warning}", file=sys.stderr)
        started.close(failed=not isinstance(outcome, bytes))
        return outcome

    def _call(self, call: dict[str, Any], context: Context) -> Any:
        name = call["method"]
        handler = self._methods[name]
        if call.get("reverts") == name:
            # A function that cannot see the action would do its work a second time.
            if name not in self._reverts and not handler.takes_context:
                raise Permanent(f"`{name}` has no revert; add one with @worker.revert", type="method_not_found")
            handler = self._reverts.get(name, handler)
        with django.connections() if django.is_in_use() else nullcontext():
            result = handler(call["params"], context)
        return self._loop.run_until_complete(awaited(result)) if inspect.isawaitable(result) else result


async def awaited(result: Any) -> Any:
    process = os.getpid()
    async with django.async_connections() if django.is_in_use() else nullcontext():
        result = await result
        forks.end_if_child(process, None)
    return result
