"""The steps and waits of `Context` and `AsyncContext`."""

# The overloads of `step` go from the narrowest to the widest, so the first that fits is the right one.
# pyright: reportOverlappingOverload=false

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, ParamSpec, TypeVar, overload

from baton_tasks._client.event import Event
from baton_tasks._client.message import Message
from baton_tasks._names import misuse
from baton_tasks._steps import run, straight, waits
from baton_tasks._steps.asks import Claim
from baton_tasks._steps.journal import Journal
from baton_tasks._steps.step import NO_OPTIONS, Policy, step

P = ParamSpec("P")
R = TypeVar("R")
Async = Coroutine[Any, Any, R]


def take(journal: Journal, name: str, is_wait: bool) -> Claim:
    if journal.host.loop and journal.host.loop is asyncio._get_running_loop():
        raise misuse(
            f"`{name}` would block the event loop. In an async function, annotate the context as `AsyncContext` "
            "and await its steps and waits"
        )
    journal.check_not_nested(name)
    return journal.take(name, journal.family.this_thread(), True, is_wait)


def atake(journal: Journal, name: str, is_wait: bool) -> Claim:
    journal.check_not_nested(name)
    if asyncio._get_running_loop() is None:
        return journal.take(name, journal.family.this_thread(), True, is_wait)
    branch, coroutines = journal.family.this_task()
    return journal.take(name, branch, bool(coroutines and coroutines.is_late), is_wait)


def wait(journal: Journal, name: str, what: waits.Wait) -> Any:
    return run.in_thread(journal, waits.wait(journal, take(journal, name, True), what))


def await_(journal: Journal, name: str, what: waits.Wait) -> Async[Any]:
    return run.in_task(journal, waits.wait(journal, atake(journal, name, True), what))


def receiving(
    name: str | Message[Any] | Event[Any], timeout: waits.Period | None, kind: Any
) -> tuple[str, waits.Receive]:
    if isinstance(name, Event):
        return name._step_name, waits.Receive(name, timeout, name.type if kind is Any else kind)
    if isinstance(name, Message):
        return name.name, waits.Receive(name.name, timeout, name.type if kind is Any else kind)
    return name, waits.Receive(name, timeout, kind)


class Stepper:
    """Runs steps with the same options. `ctx.using` gives one."""

    def __init__(self, journal: Callable[[], Journal], policy: Policy) -> None:
        self._journal, self._policy = journal, policy

    @overload
    def step(self, name: str, function: Callable[P, Awaitable[R]], /, *args: P.args, **kwargs: P.kwargs) -> R: ...
    @overload
    def step(self, name: str, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R: ...

    def step(self, name: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Calls a plain or async function and records its outcome, or gives the one that this name has recorded."""
        journal = self._journal()
        family = journal.family
        is_plain = self._policy is NO_OPTIONS and family.threads is None and family.thread == threading.get_ident()
        if is_plain and (claim := journal.take_straight(name)):
            return straight.in_thread(journal, claim, function, args, kwargs)
        return run.in_thread(journal, step(journal, take(journal, name, False), self._policy, function, args, kwargs))


class AsyncStepper:
    """Runs steps with the same options. `ctx.using` gives one."""

    def __init__(self, journal: Callable[[], Journal], policy: Policy) -> None:
        self._journal, self._policy = journal, policy

    @overload
    def step(
        self, name: str, function: Callable[P, Awaitable[R]], /, *args: P.args, **kwargs: P.kwargs
    ) -> Async[R]: ...
    @overload
    def step(self, name: str, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Async[R]: ...

    def step(self, name: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Async[Any]:
        """Calls a function and records its outcome, or gives the one that this name has recorded.

        A plain function runs on a thread.
        """
        journal = self._journal()
        if self._policy is NO_OPTIONS and journal.family.only_task() and (claim := journal.take_straight(name)):
            return straight.in_task(journal, claim, function, args, kwargs)
        return run.in_task(journal, step(journal, atake(journal, name, False), self._policy, function, args, kwargs))
