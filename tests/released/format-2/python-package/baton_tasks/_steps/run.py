"""Replays or runs one step or wait, in a thread or in a coroutine. Each is given a name that is already taken."""

from __future__ import annotations

import asyncio
import contextvars
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from baton_tasks._json import encode
from baton_tasks._steps import results
from baton_tasks._steps.journal import STEP, Journal, Step
from baton_tasks._steps.sleepers import SleepingThread
from baton_tasks._steps.suspend import asuspend, suspend
from baton_tasks._steps.waits import Wait, result_of

if TYPE_CHECKING:
    from baton_tasks._codec import ResultCodec

Function = Callable[..., Any]


def step(journal: Journal, name: str, function: Function, args: Any, kwargs: Any) -> Any:
    if journal.suspension:
        suspend(journal, None)
    codec = results.of_function(name, function)
    if entry := journal.find(name):
        return results.replay(name, codec.decode, result_of(entry))
    if not (begun := journal.begin(name)):
        suspend(journal, None)
    token = STEP.set(begun)
    try:
        result = function(*args, **kwargs)
        if inspect.isawaitable(result):
            result = journal.host.run_async(result)
        journal.record(begun, *results.write(name, codec, result))
        if journal.wake_on_reply(begun, sleeper := SleepingThread()):
            sleeper.sleep()
        return begun.outcome()
    finally:
        journal.leave(begun)
        STEP.reset(token)


async def astep(journal: Journal, name: str, function: Function, args: Any, kwargs: Any) -> Any:
    if journal.suspension or journal.is_over:
        await asuspend(journal, None)
    codec = results.of_function(name, function)
    if entry := journal.find(name):
        return results.replay(name, codec.decode, result_of(entry))
    if not (begun := journal.begin(name)):
        await asuspend(journal, None)
    assert begun
    loop, token = asyncio.get_running_loop(), STEP.set(begun)
    try:
        if is_async(function):
            work = function(*args, **kwargs)
        else:
            bound = functools.partial(function, *args, **kwargs)
            in_context: Function = contextvars.copy_context().run
            work = await loop.run_in_executor(None, in_context, on_thread, journal, begun, codec, bound)
        if work is not None:
            journal.record(begun, *results.write(name, codec, await work))
        if journal.wake_on_reply(begun, sleeper := loop.create_future()):
            await sleeper
        return begun.outcome()
    finally:
        journal.leave(begun)
        STEP.reset(token)


def on_thread(journal: Journal, begun: Step, codec: ResultCodec, function: Callable[[], Any]) -> Any:
    """A thread cannot be cancelled, so it records its own work. It gives what is left to await, as a lambda may."""
    if not journal.join():
        return None
    try:
        result = journal.host.run_plain(function)
        if inspect.isawaitable(result):
            return result
        journal.record(begun, *results.write(begun.name, codec, result))
        return None
    except StopIteration as error:
        # A future cannot hold one, and would never be done.
        raise RuntimeError(f"the step `{begun.name}` raised StopIteration") from error
    finally:
        journal.leave()


def is_async(function: Any) -> bool:
    while isinstance(function, functools.partial):
        function = function.func
    return (
        inspect.iscoroutinefunction(function)
        or inspect.iscoroutinefunction(type(function).__call__)
        or getattr(type(function), "_is_async", False)
    )


def wait(journal: Journal, name: str, what: Wait) -> Any:
    if journal.suspension:
        suspend(journal, None)
    if entry := journal.find(name):
        return what.read(name, result_of(entry))
    if request := request_for(journal, name, what):
        suspend(journal, request)
    return what.read(name, [])


async def await_(journal: Journal, name: str, what: Wait) -> Any:
    if journal.suspension or journal.is_over:
        await asuspend(journal, None)
    if entry := journal.find(name):
        return what.read(name, result_of(entry))
    if request := request_for(journal, name, what):
        await asuspend(journal, request)
    return what.read(name, [])


def request_for(journal: Journal, name: str, what: Wait) -> bytes | None:
    """None for a gather of no tasks."""
    if (fields := what.request(name)) is None:
        return None
    journal.host.check_can_wait(name)
    return b'{"name":%s,%s}' % (encode(name).encode(), fields)
