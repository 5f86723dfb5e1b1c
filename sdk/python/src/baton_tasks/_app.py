"""An application: its tasks, and the manager that they go to."""

# The overloads of `task` go from the narrowest to the widest, so the first that fits is the right one.
# mypy: disable-error-code="overload-overlap"
# pyright: reportOverlappingOverload=false

from __future__ import annotations

import inspect
import re
import sys
from collections.abc import Callable, Coroutine, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Concatenate, Literal, ParamSpec, Protocol, TypeVar, overload

from baton_tasks._client.handle import Handle
from baton_tasks._client.options import Policy, to_fields, with_zones
from baton_tasks._client.outlet import Outlet
from baton_tasks._client.prepared import Prepared
from baton_tasks._durations import Duration, seconds
from baton_tasks._tasks.context import AsyncContext, Context
from baton_tasks._tasks.function import AsyncTaskFunction, Definition, Enqueuer, TaskFunction
from baton_tasks._tasks.registry import Registry, Wrapper
from baton_tasks._tasks.signature import Signature, Untyped
from baton_tasks.testing import Test

if TYPE_CHECKING:
    from typing_extensions import Unpack

P = ParamSpec("P")
R = TypeVar("R")
Returned = TypeVar("Returned", covariant=True)
Function = TypeVar("Function", bound=Callable[..., Any])
Async = Coroutine[Any, Any, R]
Errors = type[BaseException] | tuple[type[BaseException], ...]

RESERVED = ("echo", "sleep", "fail", "_TIMER_", "_MESSAGE_", "_MAP_")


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


class Baton:
    """An application. Its workers are started with `baton dev module:app` or `baton worker module:app`.

    `url` and `token` default to BATON_URL and BATON_TOKEN. A manager that is away is tried again for `retry_for`
    seconds. `schema` is the manager's PostgreSQL schema, for tasks that are enqueued in a transaction.
    `shutdown_grace` is how long running tasks get after SIGTERM, unless the worker is given that setting.
    """

    def __init__(
        self,
        name: str,
        *,
        url: str | None = None,
        token: str | None = None,
        retry_for: float = 30,
        schema: str | None = None,
        shutdown_grace: Duration | None = None,
    ) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,255}", name):
            raise ValueError(f"an application's name has only letters, digits, `_` and `-`, which {name!r} does not")
        if schema is not None and not re.fullmatch(r"[\w-]+", schema):
            raise ValueError(f"a schema's name has only letters, digits, `_` and `-`, which {schema!r} does not")
        self.name = name
        self._outlet = Outlet(url, token, schema, retry_for)
        self._registry = Registry(name, None if shutdown_grace is None else seconds(shutdown_grace))

    @overload
    def task(self, function: TakesAnything[P, Async[R]], /) -> AsyncTaskFunction[P, R]: ...
    @overload
    def task(self, function: TakesAnything[P, R], /) -> TaskFunction[P, R]: ...
    @overload
    def task(self, function: Callable[Concatenate[Context, P], Async[R]], /) -> AsyncTaskFunction[P, R]: ...
    @overload
    def task(self, function: Callable[Concatenate[AsyncContext, P], Async[R]], /) -> AsyncTaskFunction[P, R]: ...
    @overload
    def task(self, function: Callable[Concatenate[Context, P], R], /) -> TaskFunction[P, R]: ...
    @overload
    def task(self, function: Callable[P, Async[R]], /) -> AsyncTaskFunction[P, R]: ...
    @overload
    def task(self, function: Callable[P, R], /) -> TaskFunction[P, R]: ...
    @overload
    def task(
        self, /, *, name: str | None = None, retry_on: Errors | None = None, **options: Unpack[Policy]
    ) -> Decorator: ...

    def task(self, function: Any = None, /, *, name: str | None = None, retry_on: Any = None, **options: Any) -> Any:
        """Makes a plain or async function a task. The options hold for every enqueue of it, unless `using` differs.

        With `retry_on`, only those exceptions and `Failure` are retried. With `cron`, it also runs on that schedule.
        """
        if isinstance(function, str):
            raise TypeError(f'give the name by keyword: @app.task(name="{function}")')
        fields, retried = to_fields(options, Policy.__optional_keys__), exception_classes(retry_on)
        # Annotations of a function that is defined inside another may name that one's classes.
        scope = sys._getframe(1).f_locals

        def define(function: Callable[..., Any]) -> Any:
            return self._define(function, name, dict(fields), retried, scope)

        return define if function is None else define(function)

    def _define(
        self,
        function: Callable[..., Any],
        name: str | None,
        fields: dict[str, Any],
        retry_on: tuple[type[BaseException], ...] | None,
        scope: Mapping[str, Any],
    ) -> Any:
        name = name or getattr(function, "__name__", None)
        if not name:
            raise TypeError(f"{function!r} has no name, so give it one with `name=`")
        if name in RESERVED:
            raise ValueError(f'`{name}` is one of Baton\'s own methods; name this one with @app.task(name="...")')
        if other := self._registry.tasks.get(name):
            raise ValueError(f'{other.__module__} already has a task `{name}`; name one with @app.task(name="...")')
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError(f"`{name}` is a generator, and a task must return its result")
        signature = Signature(name, function, scope)
        if cron := fields.pop("cron", None):
            signature.check_needs_no_arguments()
            self._registry.schedules[name] = cron
        if fields:
            self._registry.defaults[name] = with_zones(fields)
        kind = AsyncTaskFunction if inspect.iscoroutinefunction(function) else TaskFunction
        definition: Definition[Any, Any] = kind(
            self._outlet, name, function, signature, {"app_name": self.name, **fields}, retry_on
        )
        self._registry.tasks[name] = definition
        return definition

    def remote(self, name: str, *, app_name: str | None = None) -> Enqueuer[..., Any]:
        """A task that another program defines, in any language. Its params are keyword arguments, or one JSON value."""
        return Enqueuer(self._outlet, name, Untyped(name), {"app_name": app_name or self.name})

    def enqueue_all(self, tasks: Iterable[Prepared[R]]) -> list[Handle[R]]:
        """Far quicker than one at a time. Up to 10,000 tasks are stored all or none; more go in several such parts."""
        prepared = checked(tasks)
        ids = self._outlet.store([each.row() for each in prepared])
        return [each.handle(id) for each, id in zip(prepared, ids, strict=True)]

    async def aenqueue_all(self, tasks: Iterable[Prepared[R]]) -> list[Handle[R]]:
        prepared = checked(tasks)
        ids = await self._outlet.astore([each.row() for each in prepared])
        return [each.handle(id) for each, id in zip(prepared, ids, strict=True)]

    def lifespan(self, function: Function) -> Function:
        """Wraps the life of each worker process in a plain or async function with one `yield`."""
        self._registry.lifespans.append(Wrapper.of(function, "@app.lifespan"))
        return function

    def middleware(self, function: Function) -> Function:
        """Wraps each call in a plain or async function that takes the `Context` and has one `yield`."""
        self._registry.middleware.append(Wrapper.of(function, "@app.middleware"))
        return function

    @contextmanager
    def testing(self, *, clock: Literal["auto", "manual"] = "auto") -> Iterator[Test]:
        """Keeps what is enqueued in `test.enqueued`, and runs it on `test.run()`, with no server.

        With the `manual` clock, sleeps, delays, retries and schedules wait for `test.advance`.
        """
        if clock not in ("auto", "manual"):
            raise ValueError(f'`clock` is "auto" or "manual", and not {clock!r}')
        test, outer = Test(self._registry, is_manual=clock == "manual"), self._outlet.test
        self._outlet.test = test
        try:
            yield test
        finally:
            try:
                test._close()
            finally:
                self._outlet.test = outer


def exception_classes(retry_on: Any) -> tuple[type[BaseException], ...] | None:
    if retry_on is None:
        return None
    classes = tuple(retry_on) if isinstance(retry_on, list | tuple | set) else (retry_on,)
    if not all(isinstance(each, type) and issubclass(each, BaseException) for each in classes):
        raise TypeError(f"`retry_on` takes exception classes, and not {retry_on!r}")
    return classes


def checked(tasks: Iterable[Prepared[R]]) -> list[Prepared[R]]:
    prepared = list(tasks)
    for each in prepared:
        if not isinstance(each, Prepared):
            raise TypeError(f"expected what `the_task.prepare(...)` gives, and not a {type(each).__name__}")
    return prepared
