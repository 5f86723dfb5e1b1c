"""What type checkers see of the decorators of an application."""

# Overloads go from the narrowest to the widest, so the first that fits is the right one.
# mypy: disable-error-code="overload-overlap"
# pyright: reportOverlappingOverload=false

from __future__ import annotations

from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, overload

from baton_tasks._tasks.batch import BatchFunction
from baton_tasks._tasks.context import AsyncContext, Context
from baton_tasks._tasks.declared import Declared
from baton_tasks._tasks.function import AsyncTaskFunction, TaskFunction

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")
Data = TypeVar("Data")
Returned = TypeVar("Returned", covariant=True)
Async = Coroutine[Any, Any, R]
Results = Sequence[R | Exception | BaseException]


class Unrelated:
    """Only a parameter that accepts anything accepts one."""


class TakesAnything(Protocol[P, Returned]):
    """A function whose first parameter is `Any` or `object`, and so must not be taken for the context."""

    @overload
    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> Returned: ...
    @overload
    def __call__(self, first: Unrelated, /, *args: Any, **kwargs: Any) -> Any: ...


class Decorator(Protocol):
    @overload
    def __call__(self, function: TakesAnything[P, Async[R]], /) -> AsyncTaskFunction[P, R]: ...
    @overload
    def __call__(self, function: TakesAnything[P, R], /) -> TaskFunction[P, R]: ...
    @overload
    def __call__(self, function: Callable[Concatenate[Context, P], Async[R]], /) -> AsyncTaskFunction[P, R]: ...
    @overload
    def __call__(self, function: Callable[Concatenate[AsyncContext, P], Async[R]], /) -> AsyncTaskFunction[P, R]: ...
    @overload
    def __call__(self, function: Callable[Concatenate[Context, P], R], /) -> TaskFunction[P, R]: ...
    @overload
    def __call__(self, function: Callable[P, Async[R]], /) -> AsyncTaskFunction[P, R]: ...
    @overload
    def __call__(self, function: Callable[P, R], /) -> TaskFunction[P, R]: ...


class Subscribing(Protocol[Data]):
    """For a function that is given one value: an event's data, or a task that has failed."""

    @overload
    def __call__(
        self, function: Callable[Concatenate[Data, P], Async[R]], /
    ) -> AsyncTaskFunction[Concatenate[Data, P], R]: ...
    @overload
    def __call__(
        self, function: Callable[Concatenate[AsyncContext, Data, P], Async[R]], /
    ) -> AsyncTaskFunction[Concatenate[Data, P], R]: ...
    @overload
    def __call__(
        self, function: Callable[Concatenate[Context, Data, P], Async[R]], /
    ) -> AsyncTaskFunction[Concatenate[Data, P], R]: ...
    @overload
    def __call__(
        self, function: Callable[Concatenate[Context, Data, P], R], /
    ) -> TaskFunction[Concatenate[Data, P], R]: ...
    @overload
    def __call__(self, function: Callable[Concatenate[Data, P], R], /) -> TaskFunction[Concatenate[Data, P], R]: ...


class Declaring(Protocol):
    @overload
    def __call__(self, declaration: Callable[P, Async[R]], /) -> Declared[P, R]: ...
    @overload
    def __call__(self, declaration: Callable[P, R], /) -> Declared[P, R]: ...


class Batching(Protocol):
    @overload
    def __call__(self, function: Callable[[list[T]], Async[None]], /) -> BatchFunction[T, None, Async[None]]: ...
    @overload
    def __call__(
        self, function: Callable[[list[T]], Async[Results[R]]], /
    ) -> BatchFunction[T, R, Async[Results[R]]]: ...
    @overload
    def __call__(self, function: Callable[[list[T]], None], /) -> BatchFunction[T, None, None]: ...
    @overload
    def __call__(self, function: Callable[[list[T]], Results[R]], /) -> BatchFunction[T, R, Results[R]]: ...
    @overload
    def __call__(
        self, function: Callable[[Context, list[T]], Async[None]], /
    ) -> BatchFunction[T, None, Async[None]]: ...
    @overload
    def __call__(
        self, function: Callable[[Context, list[T]], Async[Results[R]]], /
    ) -> BatchFunction[T, R, Async[Results[R]]]: ...
    @overload
    def __call__(self, function: Callable[[Context, list[T]], None], /) -> BatchFunction[T, None, None]: ...
    @overload
    def __call__(self, function: Callable[[Context, list[T]], Results[R]], /) -> BatchFunction[T, R, Results[R]]: ...
    @overload
    def __call__(
        self, function: Callable[[AsyncContext, list[T]], Async[None]], /
    ) -> BatchFunction[T, None, Async[None]]: ...
    @overload
    def __call__(
        self, function: Callable[[AsyncContext, list[T]], Async[Results[R]]], /
    ) -> BatchFunction[T, R, Async[Results[R]]]: ...
