"""Serves functions to an executor, one call at a time."""

import asyncio
import inspect
import os
import sys
import traceback
from collections.abc import Callable
from typing import Any, TypeVar, overload

from baton._context import Context, Failure, Permanent
from baton._handler import Handler
from baton._pipes import Pipes, encode, readable

Function = TypeVar("Function", bound=Callable[..., Any])

# Of a traceback, only this much of the end is kept.
TRACEBACK_CHARACTERS = 8000
MESSAGE_CHARACTERS = 16_000


class Worker:
    """A set of methods. The decorators leave functions as they are, so a test can simply call them."""

    def __init__(self) -> None:
        self._names: dict[Callable[..., Any], str] = {}
        self._methods: dict[str, Handler] = {}
        self._reverts: dict[str, Handler] = {}
        self._loop: asyncio.AbstractEventLoop | None = None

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
        pipes.send(method="ready", params={"methods": list(self._methods)})
        for request in pipes:
            number, call = request["id"], request["params"]
            try:
                pipes.send(id=number, result=self._call(call, Context(pipes, number, call)))
            except (Exception, asyncio.CancelledError) as error:
                pipes.send(id=number, error=describe(error))

    def _call(self, call: dict[str, Any], context: Context) -> Any:
        name = call["method"]
        handler = self._methods[name]
        if call.get("reverts") == name:
            # A function that cannot see the action would do its work a second time.
            if name not in self._reverts and not handler.takes_context:
                raise Permanent(f"`{name}` has no revert; add one with @worker.revert", type="method_not_found")
            handler = self._reverts.get(name, handler)
        result = handler(call["params"], context)
        if not inspect.isawaitable(result):
            return result
        # One loop for the life of the process, so that connections can be kept between calls.
        self._loop = self._loop or asyncio.new_event_loop()
        return self._loop.run_until_complete(result)


def describe(error: BaseException) -> dict[str, Any]:
    trace = {"traceback": readable("".join(traceback.format_exception(error))[-TRACEBACK_CHARACTERS:])}
    data: dict[str, Any] = {"type": type(error).__name__, "details": trace}
    if isinstance(error, Failure):
        data |= {"type": readable(error.type), "permanent": error.permanent}
        own = {"details": error.details, "retry_after": error.retry_after}
        for key, value in own.items():
            try:
                encode(value)
            except (TypeError, ValueError, RecursionError) as cause:
                trace[key] = f"left out, since it is not JSON: {readable(cause)}"
            else:
                data |= {} if value is None else {key: value}
    return {"code": 1, "message": readable(error)[:MESSAGE_CHARACTERS] or type(error).__name__, "data": data}
