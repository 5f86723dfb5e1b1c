"""All that an application defines, as a worker or a test needs it."""

import inspect
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from typing import Any

from baton_tasks._tasks.function import Definition


@dataclass(frozen=True)
class Wrapper:
    """A lifespan or a middleware. `open` gives a context manager."""

    open: Callable[..., Any]
    is_async: bool

    @classmethod
    def of(cls, function: Callable[..., Any], decorator: str) -> "Wrapper":
        if inspect.isasyncgenfunction(function):
            return cls(asynccontextmanager(function), True)
        if inspect.isgeneratorfunction(function):
            return cls(contextmanager(function), False)
        original = inspect.unwrap(function)
        if inspect.isasyncgenfunction(original) or inspect.isgeneratorfunction(original):
            return cls(function, inspect.isasyncgenfunction(original))
        raise TypeError(
            f"{decorator} needs a function with one `yield`: what comes before it runs first, the rest last"
        )

    async def enter(self, stack: AsyncExitStack) -> None:
        if self.is_async:
            await stack.enter_async_context(self.open())
        else:
            stack.enter_context(self.open())


@dataclass
class Registry:
    app_name: str
    shutdown_grace: float | None = None
    tasks: dict[str, Definition[Any, Any]] = field(default_factory=dict)
    #: By task name: the options that its definition gives, where it gives any.
    defaults: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: By task name: its `cron`.
    schedules: dict[str, str] = field(default_factory=dict)
    #: By event name: the tasks that it starts, each as its `method` and `param`.
    subscriptions: dict[str, list[dict[str, str]]] = field(default_factory=dict)
    on_failure: list[dict[str, str]] = field(default_factory=list)
    #: The names of those that are declared apart from their handlers.
    declared: set[str] = field(default_factory=set)
    lifespans: list[Wrapper] = field(default_factory=list)
    middleware: list[Wrapper] = field(default_factory=list)

    @property
    def has_async_code(self) -> bool:
        """Of the application's own, and not of an adapter."""
        wrappers = [each.open for each in (*self.lifespans, *self.middleware) if each.is_async]
        handlers = [each.function for each in self.tasks.values()]
        handlers = [each for each in handlers if any(map(inspect.iscoroutinefunction, (each, inspect.unwrap(each))))]
        return any(not str(getattr(each, "__module__", "")).startswith("baton_tasks.") for each in wrappers + handlers)

    @asynccontextmanager
    async def alive(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            for lifespan in self.lifespans:
                await lifespan.enter(stack)
            yield
