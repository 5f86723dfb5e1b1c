"""`Worker`, which serves functions to an executor one call at a time."""

import asyncio
import contextvars
import functools
import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar, overload

from baton_tasks._errors import Permanent
from baton_tasks._exceptions import describe
from baton_tasks._worker import leftovers, streams, watch
from baton_tasks._worker.call import Call, Outcome
from baton_tasks._worker.method import PlainMethod
from baton_tasks._worker.pipes import Pipes, Received, answer, refuse_windows

Function = TypeVar("Function", bound=Callable[..., Any])


class Worker:
    """A set of methods. The decorators leave functions as they are, so a test can simply call them."""

    def __init__(self) -> None:
        self._names: dict[Callable[..., Any], str] = {}
        self._methods: dict[str, PlainMethod] = {}
        self._reverts: dict[str, PlainMethod] = {}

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
            self._methods[key], self._names[function] = PlainMethod(function), key
            return function

        return register if function is None else register(function)

    def revert(self, method: Callable[..., Any]) -> Callable[[Function], Function]:
        """Makes a function the one that undoes `method`, for stages that have `revert: true`."""
        if method not in self._names:
            raise ValueError(f"{method!r} is not a method of this worker")

        def register(function: Function) -> Function:
            self._reverts[self._names[method]] = PlainMethod(function)
            return function

        return register

    def run(self) -> None:
        """Serves calls until the executor closes standard input."""
        refuse_windows()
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
        return leftovers.applications_loop()

    def _serve(self, pipes: Pipes, received: Received) -> Outcome:
        number, fields = received.message["id"], received.message["params"]

        def tell(method: str, params: dict[str, Any]) -> None:
            if method == "warning":
                print(f"`{fields['method']}`: {params['message']}", file=sys.stderr)
            else:
                pipes.tell_about(number, method, params)

        try:
            if received.fault:
                raise Permanent(f"Python cannot read the params: {received.fault}", type="invalid_params")
            method = self._method_for(fields)
        except Permanent as error:
            return describe(error)
        call = Call(method, (), self._loop, received.line, fields, tell, None, number)
        outcome = call.in_thread()
        if call.exit:
            raise call.exit
        streams.mend()
        return outcome

    def _method_for(self, fields: dict[str, Any]) -> PlainMethod:
        name = fields["method"]
        if not (method := self._methods.get(name)):
            raise Permanent(f"this worker has no method `{name}`", type="method_not_found")
        if fields.get("reverts") != name:
            return method
        # A function that cannot see the action would do its work a second time.
        if name not in self._reverts and not method.takes_context:
            raise Permanent(f"`{name}` has no revert; add one with @worker.revert", type="method_not_found")
        return self._reverts.get(name, method)
