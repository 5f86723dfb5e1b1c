"""A branch of a handler: its own thread or task, or one that it has started outside any step."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterable
from contextvars import ContextVar
from types import FrameType
from typing import Any, Protocol

#: In a path, it stands for a branch that nothing tells from its siblings.
UNKNOWN = "?"
LIBRARIES = os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(os.__file__) + os.sep


class Branch:
    __slots__ = ("_children", "_part", "in_baton", "knows_of_cancel", "parent", "was_told")

    def __init__(self, parent: Branch | None = None, part: str = "") -> None:
        self.parent, self._part = parent, part
        self._children: dict[str, int] | None = None
        #: It is in a step or at a wait, and has not been given the outcome.
        self.in_baton = False
        #: `Cancelled` has been raised in it; in it or below it, or it has begun since then.
        self.was_told = False
        self.knows_of_cancel: bool = bool(parent and parent.knows_of_cancel)

    def child(self, function: str) -> Branch:
        """Each function counts for itself, since a library may start tasks of its own in one call and not the next."""
        self._children = self._children or {}
        number = self._children[function] = self._children.get(function, -1) + 1
        return Branch(self, f"{function}:{number}")

    @property
    def has_children(self) -> bool:
        return bool(self._children)

    @property
    def line(self) -> Iterable[Branch]:
        """Itself, its parent, and so on."""
        branch: Branch | None = self
        while branch:
            yield branch
            branch = branch.parent

    @property
    def path(self) -> str:
        """The same in each call, as in `/order:1/line:0`. That of the handler itself is empty."""
        return "/".join(reversed([each._part for each in self.line]))


class Step(Protocol):
    """One that runs in this call."""

    name: str
    call_key: str


#: The step that this code runs in.
STEP: ContextVar[Step | None] = ContextVar("baton_step", default=None)


def is_application(frame: FrameType, package: str) -> bool:
    """`package` is the handler's, which may be installed as libraries are."""
    file = frame.f_code.co_filename
    if f"-packages{os.sep}" in file or file.startswith(LIBRARIES):
        return str(frame.f_globals.get("__name__")).partition(".")[0] == package != "baton_tasks"
    return True


def is_local(thing: object, frames: Iterable[FrameType], package: str) -> bool:
    """Whether the handler has made this queue, lock or future for its branches. Other calls may share a global one."""
    for frame in frames:
        if is_application(frame, package) and has(frame.f_locals.values(), thing):
            return not has(frame.f_globals.values(), thing)
    return False


def has(values: Iterable[Any], thing: object) -> bool:
    return any(each is thing for each in list(values))


def stack(frame: FrameType | None = None) -> Iterable[FrameType]:
    """From the innermost, which by default is the caller's."""
    frame = frame or sys._getframe(1)
    while frame:
        yield frame
        frame = frame.f_back


#: Inside a try that has a timeout. Its thread cannot be stopped, and must not add to what the next try emits.
TRY_IS_OVER: ContextVar[threading.Event | None] = ContextVar("baton_try_is_over", default=None)
