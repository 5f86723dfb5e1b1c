"""Runs a call inside context managers, and keeps its exception whole even if that is a frozen dataclass.

contextlib assigns to the `__traceback__` and `__context__` of an exception that passes through it. A frozen one
refuses, and the refusal takes its place. `ExitStack` would then skip the managers that are left, so it is not used.
"""

import traceback
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

#: Gives a context manager.
Opener = Callable[[], Any]


def original(error: BaseException) -> BaseException:
    """The frozen exception whose place `error` has taken, or else `error`."""
    if isinstance(error, AttributeError) and error.__traceback__:
        *_, (frame, _line) = traceback.walk_tb(error.__traceback__)
        code = frame.f_code
        if code.co_name == "__setattr__" and code.co_argcount == 3:
            target, name = (frame.f_locals.get(each) for each in code.co_varnames[:2])
            if isinstance(target, BaseException) and name in ("__traceback__", "__context__"):
                return target
    return error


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
