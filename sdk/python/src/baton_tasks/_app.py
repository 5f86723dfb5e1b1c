"""An application: its tasks, and the manager that they go to."""

# The overloads of `task` go from the narrowest to the widest, so the first that fits is the right one.
# mypy: disable-error-code="overload-overlap"
# pyright: reportOverlappingOverload=false

from __future__ import annotations

import asyncio
import builtins
import inspect
import re
import sys
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Concatenate, Literal, ParamSpec, TypeVar, overload

from baton_tasks._client.event import Event, Key, as_key, publishing_row
from baton_tasks._client.handle import Handle
from baton_tasks._client.options import Batch, Policy, to_fields, with_zones
from baton_tasks._client.outlet import Outlet
from baton_tasks._client.pages import each_async, pages, query_of
from baton_tasks._client.prepared import Prepared
from baton_tasks._client.row import new_id
from baton_tasks._client.schedules import Schedules
from baton_tasks._client.views import Filters, TaskView
from baton_tasks._durations import Duration, seconds
from baton_tasks._tasks import tracing
from baton_tasks._tasks.batch import BatchFunction, ItemValues
from baton_tasks._tasks.context import AsyncContext, Context
from baton_tasks._tasks.declared import Declared
from baton_tasks._tasks.decorators import Batching, Declaring, Decorator, Subscribing, TakesAnything
from baton_tasks._tasks.function import AsyncTaskFunction, Definition, Enqueuer, TaskFunction
from baton_tasks._tasks.records import FailedTask
from baton_tasks._tasks.registry import Registry, Wrapper
from baton_tasks._tasks.signature import Signature, Untyped
from baton_tasks.testing import Test

if TYPE_CHECKING:
    from typing_extensions import Unpack

P = ParamSpec("P")
R = TypeVar("R")
Data = TypeVar("Data")
Function = TypeVar("Function", bound=Callable[..., Any])
Async = Coroutine[Any, Any, R]
Errors = type[BaseException] | tuple[type[BaseException], ...]

RESERVED = ("echo", "sleep", "fail", "_TIMER_", "_MESSAGE_", "_MAP_", "_PUBLISH_")
LARGEST_BATCH = 1_000


Events = Event[Any] | Sequence[Event[Any]]


@dataclass
class Plan:
    """All that a decorator has been told, before it is given its function."""

    name: str | None
    fields: dict[str, Any]
    retry_on: tuple[type[BaseException], ...] | None
    events: Sequence[Event[Any]] = ()
    takes_failures: bool = False
    #: For a handler of a declared task.
    declared: Signature | None = None

    @classmethod
    def of(cls, name: str | None, retry_on: Any, on: Any, options: Mapping[str, Any], batch: Any = None) -> Plan:
        events = [] if on is None else list(on) if isinstance(on, list | tuple) else [on]
        if not all(isinstance(each, Event) and each._key is None for each in events):
            raise TypeError(f'`on` takes an `Event("name", Type)` with no key, or a list of them, and not {on!r:.100}')
        fields = to_fields(options, Policy.__optional_keys__)
        if batch is not None:
            size = batch.get("size")
            if type(size) is not int or not 1 <= size <= LARGEST_BATCH:
                raise ValueError(f"a batch's `size` is a whole number from 1 to {LARGEST_BATCH}, and not {size!r}")
            fields["batch"] = {key: value for key, value in batch.items() if value is not None}
        return cls(name, fields, exception_classes(retry_on), events)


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
        self.schedules = Schedules(self._outlet)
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
        self, /, *, on: Event[Data], name: str | None = None, retry_on: Errors | None = None, **options: Unpack[Policy]
    ) -> Subscribing[Data]: ...
    @overload
    def task(
        self,
        /,
        *,
        on: Sequence[Event[Any]] = (),
        name: str | None = None,
        retry_on: Errors | None = None,
        **options: Unpack[Policy],
    ) -> Decorator: ...
    def task(
        self, function: Any = None, /, *, on: Any = None, name: str | None = None, retry_on: Any = None, **options: Any
    ) -> Any:
        """Makes a plain or async function a task. The options hold for every enqueue of it, unless `using` differs.

        With `retry_on`, only those exceptions and `Failure` are retried. With `cron`, it also runs on that schedule,
        and with `on`, once for each such event.
        """
        return decorate(function, self._define, Plan.of(name, retry_on, on, options))

    def batch(
        self,
        *,
        size: int,
        wait: Duration = 0,
        key: str | None = None,
        on: Events = (),
        name: str | None = None,
        retry_on: Errors | None = None,
        **options: Unpack[Policy],
    ) -> Batching:
        """Makes a function of a list a task. It is called when `size` items are due, or one has been for `wait`.

        It gives one result for each item, in order, or None. An exception in that list fails that item alone.
        """
        plan = Plan.of(name, retry_on, on, options, {"size": size, "wait": wait, "key": key})
        batching: Batching = decorate(None, self._define, plan)
        return batching

    @overload
    def on_failure(self, function: Callable[[FailedTask], Async[R]], /) -> AsyncTaskFunction[[FailedTask], R]: ...
    @overload
    def on_failure(self, function: Callable[[FailedTask], R], /) -> TaskFunction[[FailedTask], R]: ...
    @overload
    def on_failure(self, function: Callable[[Any, FailedTask], R], /) -> Enqueuer[[FailedTask], Any]: ...
    @overload
    def on_failure(
        self, /, *, name: str | None = None, retry_on: Errors | None = None, **options: Unpack[Policy]
    ) -> Subscribing[FailedTask]: ...
    def on_failure(
        self, function: Any = None, /, *, name: str | None = None, retry_on: Any = None, **options: Any
    ) -> Any:
        """Runs the function, as a task, once for each task of this application that has failed for good."""
        return decorate(function, self._define, replace(Plan.of(name, retry_on, None, options), takes_failures=True))

    @overload
    def declare(self, declaration: Callable[P, Async[R]], /) -> Declared[P, R]: ...
    @overload
    def declare(self, declaration: Callable[P, R], /) -> Declared[P, R]: ...
    @overload
    def declare(
        self,
        /,
        *,
        on: Events = (),
        batch: Batch | None = None,
        name: str | None = None,
        retry_on: Errors | None = None,
        **options: Unpack[Policy],
    ) -> Declaring: ...
    def declare(
        self,
        declaration: Any = None,
        /,
        *,
        on: Any = None,
        batch: Any = None,
        name: str | None = None,
        retry_on: Any = None,
        **options: Any,
    ) -> Any:
        """Makes a task of a function that has no body. `task.implement` adds the handler, in the worker's module."""
        return decorate(declaration, self._declare, Plan.of(name, retry_on, on, options, batch))

    def _declare(self, declaration: Callable[..., Any], plan: Plan, scope: Mapping[str, Any]) -> Any:
        name = self._new_name(declaration, plan)
        signature = Signature(name, declaration, scope)
        self._registry.declared.add(name)
        fields = {"app_name": self.name} | {key: value for key, value in plan.fields.items() if key != "cron"}

        def define(function: Callable[..., Any], own_scope: Mapping[str, Any]) -> Any:
            return self._define(function, replace(plan, name=name, declared=signature), own_scope)

        return Declared(
            self._outlet, name, declaration, item_values(name, plan, signature) or signature, fields, define
        )

    def _new_name(self, function: Callable[..., Any], plan: Plan) -> str:
        name = plan.name or getattr(function, "__name__", None)
        if not name:
            raise TypeError(f"{function!r} has no name, so give it one with `name=`")
        if name in RESERVED:
            raise ValueError(f'`{name}` is one of Baton\'s own methods; name this one with @app.task(name="...")')
        if other := self._registry.tasks.get(name):
            raise ValueError(f'{other.__module__} already has a task `{name}`; name one with @app.task(name="...")')
        if name in self._registry.declared and not plan.declared:
            raise ValueError(f"the task `{name}` is declared already; give it its handler with `@{name}.implement`")
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError(f"`{name}` is a generator, and a task must return its result")
        return name

    def _define(self, function: Callable[..., Any], plan: Plan, scope: Mapping[str, Any]) -> Any:
        name, fields, registry = self._new_name(function, plan), dict(plan.fields), self._registry
        signature, values = Signature(name, function, scope), None
        kind: type[Definition[Any, Any]] = AsyncTaskFunction if inspect.iscoroutinefunction(function) else TaskFunction
        if "batch" in fields:
            signature.only_parameter("the list of items")
            declared = plan.declared and item_values(name, plan, plan.declared)
            kind, values = BatchFunction, declared or ItemValues.of_handler(name, signature)
        elif plan.declared:
            signature.implement(plan.declared)
        # An item is a task's params as it is, and any other value goes by its parameter's name.
        subscriber = {"method": name}
        if not values and (plan.events or plan.takes_failures):
            what, assumed = ("an event's data", plan.events[0].type) if plan.events else ("a `FailedTask`", FailedTask)
            subscriber["param"] = (plan.declared or signature).only_parameter(what, assumed)
        if cron := fields.pop("cron", None):
            signature.check_needs_no_arguments()
            registry.schedules[name] = cron
        for event in dict.fromkeys(each.name for each in plan.events):
            registry.subscriptions.setdefault(event, []).append(subscriber)
        registry.on_failure += [subscriber] if plan.takes_failures else []
        if fields:
            registry.defaults[name] = with_zones(fields)
        all_fields = {"app_name": self.name, **fields}
        registry.tasks[name] = kind(self._outlet, name, function, signature, all_fields, plan.retry_on, values)
        return registry.tasks[name]

    def remote(self, name: str, *, app_name: str | None = None) -> Enqueuer[..., Any]:
        """A task that another program defines, in any language. Its params are keyword arguments, or one JSON value."""
        return Enqueuer(self._outlet, name, Untyped(name), {"app_name": app_name or self.name})

    def enqueue_all(self, tasks: Iterable[Prepared[R]]) -> builtins.list[Handle[R]]:
        """Far quicker than one at a time. Up to 10,000 tasks are stored all or none; more go in several such parts."""
        prepared = checked(tasks)
        ids = self._outlet.store([each.row() for each in prepared])
        return [each.handle(id) for each, id in zip(prepared, ids, strict=True)]

    async def aenqueue_all(self, tasks: Iterable[Prepared[R]]) -> builtins.list[Handle[R]]:
        prepared = checked(tasks)
        ids = await self._outlet.astore([each.row() for each in prepared])
        return [each.handle(id) for each, id in zip(prepared, ids, strict=True)]

    def publish(
        self,
        event: Event[Data],
        data: Data,
        *,
        key: Key | None = None,
        id: Key | None = None,
        group: str | None = None,
        connection: object = None,
    ) -> str:
        """Starts each task that subscribes to the event, and ends the waits for it. It gives the event's id.

        The same `id` again does nothing. With `connection`, it is published when that connection's transaction commits.
        """
        id, text = event_text(event, data, key, id, group)
        if connection is None or self._outlet.test:
            self._outlet.backend().publish(text)
        else:
            self._outlet.store([publishing_row(self.name, text, connection)])
        return id

    async def apublish(
        self,
        event: Event[Data],
        data: Data,
        *,
        key: Key | None = None,
        id: Key | None = None,
        group: str | None = None,
        connection: object = None,
    ) -> str:
        id, text = event_text(event, data, key, id, group)
        if connection is None or self._outlet.test:
            await asyncio.to_thread(self._outlet.backend().publish, text)
        else:
            await self._outlet.astore([publishing_row(self.name, text, connection)])
        return id

    def list(self, *, limit: int | None = None, **filters: Unpack[Filters]) -> Iterator[TaskView]:
        """The tasks of any application that fit every filter, newest first. It reads them a page at a time."""
        found = pages(self._outlet.backend(), "tasks", query_of(filters, Filters.__optional_keys__), limit)
        return (task for page in found for task in page)

    def alist(self, *, limit: int | None = None, **filters: Unpack[Filters]) -> AsyncIterator[TaskView]:
        return each_async(pages(self._outlet.backend(), "tasks", query_of(filters, Filters.__optional_keys__), limit))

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


def decorate(function: Any, make: Callable[[Any, Plan, Mapping[str, Any]], Any], plan: Plan) -> Any:
    """For a decorator that is used bare, or that is first called with options."""
    if isinstance(function, str):
        raise TypeError(f'give the name by keyword: @app.task(name="{function}")')
    # Annotations of a function that is defined inside another may name that one's classes.
    scope = sys._getframe(2).f_locals
    return (lambda function: make(function, plan, scope)) if function is None else make(function, plan, scope)


def item_values(name: str, plan: Plan, declared: Signature) -> ItemValues | None:
    return ItemValues(name, lambda: declared.annotations_of_one("one item")) if "batch" in plan.fields else None


def event_text(event: Event[Any], data: object, key: object, id: object, group: str | None) -> tuple[str, bytes]:
    if not isinstance(event, Event):
        raise TypeError(f'expected an `Event("name", Type)`, and not {event!r:.100}')
    own_id = new_id() if id is None else as_key("id", id)
    fields = {"key": None if key is None else as_key("key", key), "id": own_id, "group": group}
    return own_id, event._encode(data, fields | {"traceparent": tracing.traceparent()})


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
