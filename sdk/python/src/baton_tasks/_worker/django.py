"""Looks after Django's database connections around each call, as Django does around each request."""

import importlib
import os
import sys
from collections.abc import AsyncIterator, Awaitable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import TypeVar

R = TypeVar("R")


def set_up() -> None:
    """So that the module with the tasks can import models."""
    if "DJANGO_SETTINGS_MODULE" in os.environ:
        importlib.import_module("django").setup()


def is_in_use() -> bool:
    return "django.db" in sys.modules and bool(getattr(sys.modules["django.db"], "close_old_connections", None))


def tidy() -> None:
    if importlib.import_module("django.conf").settings.configured:
        sys.modules["django.db"].reset_queries()
        sys.modules["django.db"].close_old_connections()
        if sys.modules["django"].VERSION >= (4, 1):
            # A worker's threads idle for long, and a kept connection that died meanwhile would fail a task in each.
            for connection in sys.modules["django.db"].connections.all(initialized_only=True):
                connection.health_check_enabled = True


@contextmanager
def connections() -> Iterator[None]:
    tidy()
    try:
        yield
    finally:
        tidy()


@asynccontextmanager
async def async_connections() -> AsyncIterator[None]:
    """The ORM's async methods run in a thread that is the call's own, so its connection ends with the call."""
    asgiref = importlib.import_module("asgiref.sync")
    async with asgiref.ThreadSensitiveContext():
        try:
            yield
        finally:
            if importlib.import_module("django.conf").settings.configured:
                await asgiref.sync_to_async(sys.modules["django.db"].connections.close_all)()


async def with_own_connections(work: Awaitable[R]) -> R:
    """For an adapter that runs a coroutine on the worker's loop: looks after Django's connections, as for a handler."""
    if not is_in_use():
        return await work
    async with async_connections():
        return await work


def atomic_blocks() -> list[object]:
    """Those that this thread is in."""
    if not importlib.import_module("django.conf").settings.configured or sys.modules["django"].VERSION < (4, 1):
        return []
    connections = sys.modules["django.db"].connections.all(initialized_only=True)
    return [block for each in connections for block in each.atomic_blocks]
