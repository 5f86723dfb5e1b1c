"""Follows the threads and pool jobs that a call starts outside its steps. The family's lock guards all of it."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterable
from types import FrameType
from typing import Any, NamedTuple

from baton_tasks._errors import Suspended
from baton_tasks._steps.branch import Branch, is_local, stack

# Python cannot tell a thread that is reacting to an outcome from one that does outside work. After so many seconds
# of neither blocking nor ending, it is taken for the second kind, and holds up the others no longer.
TO_REACT = 1.0
PRIMITIVES = ("threading", "queue")


class Strand:
    """A branch that is a thread or a job."""

    def __init__(self, branch: Branch, pool: Any = None, is_for_a_task: bool = False) -> None:
        self.branch, self.pool, self.is_for_a_task = branch, pool, is_for_a_task
        #: Its `Thread` or its `Future`.
        self.handle: object = None
        self.ident: int | None = None
        #: When it was first seen running, since it was last seen blocked. What a task gives to a thread is outside
        #: work from the start.
        self.since: float | None = -math.inf if is_for_a_task else None


class Block(NamedTuple):
    """A thread's wait for other branches."""

    #: It differs for each wait.
    token: object
    has_timeout: bool = False
    #: That of a queue, an event or the like.
    condition: Any = None


class Threads:
    def __init__(self, package: str) -> None:
        self._package = package
        self.running: dict[int, Strand] = {}
        #: By pool; those that are threads of their own are under None.
        self._queued: dict[Any, dict[Strand, None]] = {}
        self._in_pool: Counter[Any] = Counter()
        self._handles: set[object] = set()
        #: Those that run an event loop, whose tasks speak for them.
        self.with_loop: set[int] = set()
        #: Those that have asked for a step or a wait, although the call was not seen to start them.
        self.strangers: dict[int, Strand] = {}

    def __len__(self) -> int:
        return len(self.running) + len(self._queued)

    def add(self, strand: Strand) -> None:
        self._queued.setdefault(strand.pool, {})[strand] = None

    def set_handle(self, strand: Strand, handle: object) -> None:
        strand.handle = handle
        self._handles.add(handle)

    def begin(self, strand: Strand, ident: int) -> None:
        self._unqueue(strand)
        strand.ident, self.running[ident] = ident, strand
        strand.since = strand.since if strand.since == -math.inf else None
        self._in_pool[strand.pool] += 1

    def end(self, strand: Strand) -> None:
        self._unqueue(strand)
        self._handles.discard(strand.handle)
        if strand.ident is not None:
            if self.running.get(strand.ident) is strand:
                del self.running[strand.ident]
            self._in_pool -= Counter([strand.pool])
            strand.ident = None

    def _unqueue(self, strand: Strand) -> None:
        if strand in (queue := self._queued.get(strand.pool, {})):
            del queue[strand]
            if not queue:
                del self._queued[strand.pool]

    def branches(self) -> Iterable[Branch]:
        yield from (each.branch for each in self.running.values())
        yield from (each.branch for queue in self._queued.values() for each in queue)

    def count_given_by_tasks(self) -> int:
        queued = (each for queue in self._queued.values() for each in queue)
        return sum(each.is_for_a_task for each in (*self.running.values(), *queued))

    def survey(self) -> tuple[bool, int]:
        """Whether all have reacted to what they were given, and how many have outside work."""
        for strand in self.running.values():
            if strand.branch.in_baton:
                strand.since = None
        loose = self._loose()
        blocks = self._blocks(loose)
        # One may have been woken by another, between the looks at the two.
        if any(blocks) and blocks != self._blocks(loose):
            return False, 0
        moving = [strand for strand, block in zip(loose, blocks, strict=True) if not block]
        for strand, block in zip(loose, blocks, strict=True):
            if block:
                strand.since = None
        for pool, queue in self._queued.items():
            if self._in_pool[pool] < getattr(pool, "_max_workers", math.inf):
                moving.append(next(iter(queue)))
        now, has_reacted = time.monotonic(), True
        for strand in moving:
            strand.since = now if strand.since is None else strand.since
            has_reacted &= now - strand.since > TO_REACT
        return has_reacted, len(moving) + sum(block.has_timeout for block in blocks if block)

    def _loose(self) -> list[Strand]:
        return [each for each in self.running.values() if not each.branch.in_baton and each.ident not in self.with_loop]

    def _blocks(self, strands: list[Strand]) -> list[Block | None]:
        frames = sys._current_frames() if strands else {}
        return [self._block(each, frames) for each in strands]

    def _block(self, strand: Strand, tops: dict[int, FrameType]) -> Block | None:
        top = tops.get(strand.ident or 0)
        if top is None or top.f_globals is not vars(threading):
            return None
        # The outermost frame of `threading` or `queue` is the method that was called.
        called = caller = top
        for caller in stack(top):
            if caller.f_globals.get("__name__") not in PRIMITIVES or caller.f_code.co_name == "run":
                break
            called = caller
        values, subject = dict(top.f_locals), called.f_locals.get("self")
        in_futures = str(caller.f_globals.get("__name__")).startswith("concurrent.futures")
        if isinstance(subject, threading.Thread) and called.f_code.co_name == "join":
            is_ours = self._in_pool[caller.f_locals.get("self")] if in_futures else subject in self._handles
            # A pool's threads stay until it has no job left, or leave at once.
            return Block(subject, called.f_locals.get("timeout") is not None) if is_ours else None
        condition, waiter = values.get("self"), values.get("waiter")
        # `notify` takes the waiter out, long before its thread runs.
        if top.f_code.co_name != "wait" or waiter is None or waiter not in list(getattr(condition, "_waiters", ())):
            return None
        has_timeout = values.get("timeout") is not None
        if in_futures:
            variables = caller.f_locals
            futures: list[Any] = list(variables.get("pending") or variables.get("fs") or [variables.get("self")])
            are_ours = all(each in self._handles or each._state == "FINISHED" for each in futures)
            return Block(waiter, has_timeout) if are_ours else None
        line = {each for each in strand.branch.line if each.has_children}
        makers = (tops[ident] for ident, each in self.running.items() if each.branch in line and ident in tops)
        is_ours = is_local(subject, (frame for each in makers for frame in stack(each)), self._package)
        return Block(waiter, has_timeout, condition) if is_ours else None

    def unwind(self) -> None:
        """Raises the signal in threads that wait on a queue or the like, whose other end has been suspended."""
        for block in self._blocks(self._loose()):
            if block and block.condition:
                interrupt(block.condition)


def interrupt(condition: Any) -> None:
    """`Condition.wait` calls `_acquire_restore` as it returns. Only this call has the condition."""
    restore = condition._acquire_restore

    def restore_and_raise(state: object) -> None:
        restore(state)
        raise Suspended

    if condition.acquire(blocking=False):
        condition._acquire_restore = restore_and_raise
        condition.notify_all()
        condition.release()
