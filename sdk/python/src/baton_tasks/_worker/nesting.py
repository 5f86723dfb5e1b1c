"""Runs a call inside context managers, and keeps its exception whole even if that is a frozen dataclass.

contextlib assigns to the `__traceback__` and `__context__` of an exception that passes through it. A frozen one
refuses, and the refusal takes its place. `ExitStack` would then skip the managers that are left, so it is not used.
"""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

from baton_tasks._exceptions import original

#: Gives a context manager.
Opener = Callable[[], Any]


def within(openers: Sequence[Opener], call: Callable[[], Any]) -> Any:
    """The first is outermost. It gives None if one of them swallows an exception."""
    try:
        if not openers:
            return call()
        with openers[0]():
            return within(openers[1:], call)
        return None
    except AttributeError as error:
        if (frozen := original(error)) is error:
            raise
    raise frozen


async def awithin(openers: Sequence[Opener], call: Callable[[], Awaitable[Any]]) -> Any:
    """The same, with plain and async managers."""
    try:
        if not openers:
            return await call()
        manager = openers[0]()
        if isinstance(manager, AbstractAsyncContextManager):
            async with manager:
                return await awithin(openers[1:], call)
        else:
            with manager:
                return await awithin(openers[1:], call)
        return None
    except AttributeError as error:
        if (frozen := original(error)) is error:
            raise
    raise frozen
