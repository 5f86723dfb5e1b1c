"""Awaits a task that is an `async def`, while Celery's tracer waits in its thread."""

import asyncio
import concurrent.futures
import contextvars
import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from celery import Task, _state
from celery.utils.threads import get_ident

from baton_tasks import with_own_connections

# Seconds. The thread must come back to Python now and then, or it could not be interrupted.
TICK = 0.05
#: In a coroutine: the thread whose `self.request` it shares.
OWNER: ContextVar[Any] = ContextVar("baton_celery_thread", default=None)


class Loop:
    of_worker: asyncio.AbstractEventLoop | None = None


def await_eager_tasks() -> None:
    """For `apply`, and so for `task_always_eager`, in any process."""
    apply = Task.apply

    @functools.wraps(apply)
    def apply_and_await(task: Any, *args: Any, **options: Any) -> Any:
        make_plain(task.app.tasks.get(task.name, task))
        return apply(task, *args, **options)

    Task.apply = apply_and_await  # type: ignore[method-assign, unused-ignore]


def make_plain(task: Any) -> None:
    # Inside the wrapper of `autoretry_for`, so that it sees the coroutine's exceptions.
    name = "_orig_run" if hasattr(task, "_orig_run") else "run"
    function: Callable[..., Any] = getattr(task, name)
    if hasattr(function, "is_made_plain") or not inspect.iscoroutinefunction(inspect.unwrap(function)):
        return
    # Celery keeps the current task and request by thread, and all coroutines run in one.
    for stack in (_state._task_stack, task.request_stack):
        stack.__ident_func__ = lambda: OWNER.get() or get_ident()

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        coroutine, request = function(*args, **kwargs), task.request
        # Called in place, it is for the caller to await.
        if request.called_directly or (asyncio._get_running_loop() and not request.is_eager):
            return coroutine
        token = OWNER.set(OWNER.get() or get_ident())
        try:
            return wait_for(coroutine)
        finally:
            OWNER.reset(token)

    vars(run)["is_made_plain"] = True
    setattr(task, name, run)


def wait_for(coroutine: Any) -> Any:
    if asyncio._get_running_loop():
        # This thread's loop cannot turn until `apply` has returned.
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            return thread.submit(contextvars.copy_context().run, asyncio.run, coroutine).result()
    if not Loop.of_worker:
        return asyncio.run(coroutine)
    running = asyncio.run_coroutine_threadsafe(with_own_connections(coroutine), Loop.of_worker)
    try:
        while not running.done():
            concurrent.futures.wait([running], TICK)
        return running.result()
    finally:
        running.cancel()
