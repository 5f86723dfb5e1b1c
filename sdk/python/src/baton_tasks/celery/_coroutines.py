"""Awaits a task that is an `async def` on the worker's event loop, while Celery's tracer waits in its thread."""

import asyncio
import concurrent.futures
import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from celery import _state
from celery.utils.threads import get_ident

# Seconds. The thread must come back to Python now and then, or it could not be interrupted.
TICK = 0.05
#: In a coroutine: the thread whose `self.request` it shares.
OWNER: ContextVar[Any] = ContextVar("baton_celery_thread", default=None)


def is_async(task: Any) -> bool:
    return inspect.iscoroutinefunction(inspect.unwrap(getattr(task, "_orig_run", task.run)))


def share_requests(app: Any) -> None:
    """Celery keeps the current task and request by thread, and all coroutines run in one."""
    for stack in (_state._task_stack, *(task.request_stack for task in app.tasks.values())):
        stack.__ident_func__ = lambda: OWNER.get() or get_ident()


def make_plain(task: Any, loop: asyncio.AbstractEventLoop) -> None:
    # Inside the wrapper of `autoretry_for`, so that it sees the coroutine's exceptions.
    name = "_orig_run" if hasattr(task, "_orig_run") else "run"
    function: Callable[..., Any] = getattr(task, name)

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        coroutine = function(*args, **kwargs)
        # Called in place, it is for the caller to await.
        if task.request.called_directly or asyncio._get_running_loop():
            return coroutine
        return wait_for(coroutine, loop)

    setattr(task, name, run)


def wait_for(coroutine: Any, loop: asyncio.AbstractEventLoop) -> Any:
    token = OWNER.set(get_ident())
    running = asyncio.run_coroutine_threadsafe(coroutine, loop)
    OWNER.reset(token)
    try:
        while not running.done():
            concurrent.futures.wait([running], TICK)
        return running.result()
    finally:
        running.cancel()
