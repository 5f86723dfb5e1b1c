"""One run of a Celery message in a worker, as the transport and the backend see it."""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from celery import states

from baton_tasks import Context
from baton_tasks.celery._message import Message

#: A state as Celery's backends store it: `status`, `result`, `traceback` and so on, as plain JSON.
Meta = dict[str, Any]


class Stopped(BaseException):
    """Ends a run whose outcome no longer counts. Celery lets it pass, so no errback is called for it."""


class Turn:
    """`number` counts the turns of one Baton task. `origin` is what the turn that sent it gave."""

    def __init__(self, context: Context, id: str, origin: Mapping[str, Any], number: int = 0) -> None:
        self.context, self.id = context, id
        #: It is the same if this turn runs again.
        self.name = f"{context.job_id}:{number}"
        #: The ids of the tasks that wait for this one's canvas to take their place, with the turns that replaced them.
        self.replacing: dict[str, str] = origin.get("replacing", {})
        #: It is the same for all tasks of one group, as that was sent once.
        group = origin.get("headers", {}).get("group")
        self.group = group and f"{group}:{origin.get('sender')}"
        #: What Celery has stored for this id. It is saved with the task's outcome.
        self.meta: Meta | None = None
        #: What Celery has sent under this id.
        self.next: Message | None = None
        self.is_replaced = False
        #: What `add_to_chord` has added.
        self.added: list[Any] = []
        self.has_timed_out = False
        #: While it is held, the run is not interrupted.
        self.shield = threading.RLock()

    @property
    def has_result(self) -> bool:
        return self.meta is not None and self.meta["status"] in states.READY_STATES

    @contextmanager
    def entered(self) -> Iterator["Turn"]:
        token = CURRENT.set(self)
        RUNNING[self.id] = self
        try:
            yield self
        finally:
            if RUNNING.get(self.id) is self:
                RUNNING.pop(self.id, None)
            CURRENT.reset(token)


CURRENT: ContextVar[Turn | None] = ContextVar("baton_celery_turn", default=None)
#: By Celery's id, for threads that a task has started.
RUNNING: dict[str, Turn] = {}


def turn_of(id: str) -> Turn | None:
    turn = CURRENT.get()
    if turn is None:
        return RUNNING.get(id)
    return turn if turn.id == id else None


def origin_for(id: str, turn: Turn | None) -> dict[str, Any]:
    """What a task with that id is told of its sender, which is the turn if there is one."""
    if turn is None:
        # It makes each use of an id differ, so that Baton does not take the second for a repeated request.
        return {"sender": os.urandom(8).hex()}
    origin: dict[str, Any] = {"sender": turn.name}
    if turn.group:
        # Celery may give the rest of a chain to each task of a group, and each then sends it.
        origin["sender_group"] = turn.group
    if replacing := {other: by for other, by in turn.replacing.items() if other != id}:
        origin["replacing"] = replacing
    if turn.has_result and id != turn.id:
        # Celery stores a result before it calls errbacks, and Baton only afterwards. So what is sent meanwhile waits.
        origin["after"] = turn.id
    return origin


@contextmanager
def shielded() -> Iterator[None]:
    """Around a request that changes something, which other calls may share."""
    if (turn := CURRENT.get()) is None:
        yield
        return
    with turn.shield:
        if turn.context.cancelled or turn.has_timed_out:
            raise Stopped
        yield
