"""Waits for the results of one task or of many."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from celery import exceptions, states

from baton_tasks import Task, Unreachable
from baton_tasks.celery._link import Link
from baton_tasks.celery._turn import Meta

# Seconds, for an id that has no task yet. It doubles up to the caller's `interval`.
FIRST_PAUSE = 0.005
SHORTEST_WAIT = 0.001
# How many others are looked at in each interval that the first has not ended, so that a failure is seen early.
OTHERS = 50


def as_they_end(
    link: Link,
    ids: Iterable[str],
    meta_of: Callable[[str, Task | None], Meta],
    timeout: float | None = None,
    interval: float | None = 0.5,
    no_ack: bool = True,
    on_message: Callable[[Meta], Any] | None = None,
    on_interval: Callable[[], Any] | None = None,
) -> Iterator[tuple[str, Meta]]:
    """The manager answers as soon as the first is done. The rest of the parameters are Celery's."""
    heard, interval = time.monotonic(), interval or 0.5
    deadline = heard + (math.inf if timeout is None else timeout)
    others = deque(dict.fromkeys(ids))
    said: dict[str, tuple[str, str]] = {}

    def look(id: str, task: Task | None) -> Meta | None:
        meta = meta_of(id, task)
        if on_message and said.get(id, (states.PENDING, "None")) != (state := (meta["status"], repr(meta["result"]))):
            said[id] = state
            on_message(meta)
        return meta if meta["status"] in states.READY_STATES else None

    while others:
        first, pause = others.popleft(), FIRST_PAUSE
        while True:
            try:
                left = max(SHORTEST_WAIT, deadline - time.monotonic())
                task = link.find(first, min(interval, left), left)
            except Unreachable as error:
                if isinstance(error, TimeoutError) and time.monotonic() >= deadline:
                    raise exceptions.TimeoutError("The operation timed out.") from error
                if time.monotonic() >= min(deadline, heard + link.patience):
                    raise
                continue
            heard = time.monotonic()
            if meta := look(first, task):
                yield first, meta
                break
            has_waited = task is not None and not task["done"]
            for _ in range(min(OTHERS, len(others)) if has_waited or pause >= interval else 0):
                if meta := look(others[-1], link.find(others[-1])):
                    yield others.pop(), meta
                else:
                    others.rotate()
            if on_interval:
                on_interval()
            if (left := deadline - time.monotonic()) <= 0:
                raise exceptions.TimeoutError("The operation timed out.")
            if not has_waited:
                time.sleep(min(pause, left))
                pause = min(2 * pause, interval)
