"""A job of a Baton board, as TaskFlow sees it."""

# TaskFlow has no annotations, so pyright takes its abstract methods to return None.
# pyright: reportIncompatibleMethodOverride=false

from __future__ import annotations

from datetime import datetime
from typing import Any, Protocol

from taskflow import states
from taskflow.jobs import base

PRIORITIES = {"VERY_LOW": -2, "LOW": -1, "NORMAL": 0, "HIGH": 1, "VERY_HIGH": 2}
NAMES = {number: name for name, number in PRIORITIES.items()}


def posting(details: Any, book: Any) -> dict[str, Any]:
    """What Baton keeps as the job's details. The logbook itself is in TaskFlow's persistence."""
    return {"details": details or {}, "book": None if book is None else {"name": book.name, "uuid": book.uuid}}


def utc(text: str) -> datetime:
    """With no zone, as TaskFlow's other boards give their times."""
    return datetime.fromisoformat(text.removesuffix("Z"))


class Source(Protocol):
    """What a job asks of its board."""

    def _look_up(self, job: Job) -> dict[str, Any] | None: ...

    def _history(self, job: Job) -> list[dict[str, Any]]: ...


class Job(base.Job):
    def __init__(self, board: Source, job: dict[str, Any], persistence: Any, book: Any = None) -> None:
        posted = job["details"]
        if not (isinstance(posted, dict) and posted.keys() == {"details", "book"}):
            # Another program has posted it.
            posted = posting(posted, None)
        super().__init__(
            board, job["name"], job["id"], posted["details"], persistence, book=book, book_data=posted["book"]
        )
        self._source, self._created_on = board, utc(job["created_at"])
        self._priority = base.JobPriority(NAMES[max(min(job["priority"], max(NAMES)), min(NAMES))])

    @property
    def priority(self) -> Any:
        return self._priority

    @property
    def created_on(self) -> datetime:
        return self._created_on

    @property
    def last_modified(self) -> datetime | None:
        history = self._source._history(self)
        return utc(history[-1]["at"]) if history else None

    @property
    def state(self) -> Any:
        if (job := self._source._look_up(self)) is None:
            return states.COMPLETE
        return states.CLAIMED if job["owner"] else states.UNCLAIMED

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Job) and self.uuid == other.uuid

    def __hash__(self) -> int:
        return hash(self.uuid)

    def __lt__(self, other: Job) -> bool:
        """In the order of the board."""
        return self._place() < other._place()

    def _place(self) -> tuple[int, datetime]:
        return -PRIORITIES[self._priority.value], self._created_on
