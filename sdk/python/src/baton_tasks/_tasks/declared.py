"""A task that is declared apart from its handler, so that a web server can enqueue it and not import that."""

# The overloads of `implement` go from the narrowest to the widest, so the first that fits is the right one.
# mypy: disable-error-code="overload-overlap"
# pyright: reportOverlappingOverload=false

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, Concatenate, NoReturn, ParamSpec, TypeVar, overload

from baton_tasks._client.outlet import Outlet
from baton_tasks._tasks.context import AsyncContext, Context
from baton_tasks._tasks.function import AsyncTaskFunction, Enqueuer, TaskFunction, Values, given_names

P = ParamSpec("P")
R = TypeVar("R")
Function = TypeVar("Function", bound=Callable[..., Any])
Async = Coroutine[Any, Any, R]

#: It is given the handler, and the names that its annotations may use.
Define = Callable[[Callable[..., Any], Mapping[str, Any]], Any]


class Declared(Enqueuer[P, R]):
    """What `@app.declare` makes."""

    def __init__(
        self,
        outlet: Outlet,
        name: str,
        declaration: Callable[..., Any],
        values: Values,
        fields: Mapping[str, Any],
        define: Define,
    ) -> None:
        functools.update_wrapper(self, declaration, updated=())
        super().__init__(outlet, name, values, fields, defined=given_names(fields))
        self._define = define

    @overload
    def implement(self, function: Callable[Concatenate[Context, P], Async[R]], /) -> AsyncTaskFunction[P, R]: ...
    @overload
    def implement(self, function: Callable[Concatenate[AsyncContext, P], Async[R]], /) -> AsyncTaskFunction[P, R]: ...
    @overload
    def implement(self, function: Callable[P, Async[R]], /) -> AsyncTaskFunction[P, R]: ...
    @overload
    def implement(self, function: Callable[Concatenate[Context, P], R], /) -> TaskFunction[P, R]: ...
    @overload
    def implement(self, function: Callable[P, R], /) -> TaskFunction[P, R]: ...
    def implement(self, function: Callable[..., Any], /) -> Any:
        """Makes a plain or async function its handler. It has the same parameters, and perhaps a context first."""
        if "batch" in self._fields:
            raise TypeError(f"`{self.name}` is declared with `batch`, so give it its handler with `implement_batch`")
        return self._define(function, sys._getframe(1).f_locals)

    def implement_batch(self, function: Function, /) -> Function:
        """For one that is declared with `batch`. The handler takes a list of what the declaration takes."""
        if "batch" not in self._fields:
            raise TypeError(f"`{self.name}` is declared with no `batch`, so give it its handler with `implement`")
        self._define(function, sys._getframe(1).f_locals)
        return function

    def __call__(self, *_: NoReturn, **__: NoReturn) -> NoReturn:
        raise TypeError(f"`{self.name}` is only declared here; use `{self.name}.enqueue(...)`, or call its handler")

    def __repr__(self) -> str:
        return f"<declared task {self.name}>"
