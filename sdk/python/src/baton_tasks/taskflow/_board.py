"""TaskFlow's `JobBoard`, on a board of Baton's."""

# TaskFlow has no annotations, so pyright takes its abstract methods to return None.
# pyright: reportIncompatibleMethodOverride=false

import json
import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from taskflow import exceptions
from taskflow.jobs import base

import baton_tasks
from baton_tasks import BatonError, Claim, Refused
from baton_tasks.taskflow._job import PRIORITIES, Job, posting
from baton_tasks.taskflow._settings import Settings

logger = logging.getLogger("baton_tasks.taskflow")

# The most jobs that the manager lists at once.
MOST_JOBS = 1000


class Board(base.JobBoard):
    def __init__(self, name: str, conf: Mapping[str, Any], persistence: Any = None) -> None:
        super().__init__(name, conf)
        self._settings, self._persistence = Settings(conf), persistence
        self._jobs = baton_tasks.Board(baton_tasks.app_name_for(name), **self._settings.client)
        self._tasks = baton_tasks.Baton(self._jobs.name, **self._settings.client).remote("job")
        #: By the job's id.
        self._claims: dict[str, Claim] = {}
        self._is_connected = False

    @property
    def connected(self) -> bool:
        return self._is_connected

    def connect(self) -> None:
        with translated():
            self._jobs.jobs(limit=1)
        self._is_connected = True

    def close(self) -> None:
        """The jobs that it has claimed return to the board."""
        self._is_connected = False
        with suppress(KeyError):
            while True:
                self._claims.popitem()[1].close()

    def register_entity(self, entity: Any) -> None:
        """Every conductor calls this. Baton knows one only as the owner of its jobs."""
        logger.debug("the %s %s uses the board %s", entity.kind, entity.name, self.name)

    def post(self, name: str, book: Any = None, details: Any = None, priority: Any = base.JobPriority.NORMAL) -> Job:
        number = PRIORITIES[base.JobPriority.convert(priority).value]
        try:
            # The library would take a date, which would then arrive as text.
            json.dumps(details, allow_nan=False)
        except (TypeError, ValueError) as error:
            raise exceptions.JobFailure(f"a job's details must be JSON: {error}", cause=error) from error
        with self._asking():
            job = self._jobs.post(name, posting(details, book), priority=number, **self._settings.job)
        return Job(self, job, self._persistence, book)

    def iterjobs(self, only_unclaimed: bool = False, ensure_fresh: bool = False) -> Iterator[Job]:
        """It is always fresh, so TaskFlow's own iterator, which asks for each job's state again, is not needed."""
        return iter(self._list(only_unclaimed))

    def wait(self, timeout: float | None = None) -> Iterator[Job]:
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while not (jobs := self._list(False, max(deadline - time.monotonic(), 0))):
            if time.monotonic() >= deadline:
                raise exceptions.NotFound(f"no job came to the board `{self.name}` in {timeout} seconds")
        return iter(jobs)

    @property
    def job_count(self) -> int:
        return len(self._list(False))

    def find_owner(self, job: Job) -> str | None:
        found = self._look_up(job)
        return found["owner"] if found else None

    def claim(self, job: Job, who: str) -> None:
        check(job, who)
        with self._asking():
            try:
                claim = self._jobs.claim(job.uuid, who, expiry=self._settings.expiry)
            except Refused as refusal:
                if refusal.status != 409:
                    raise
                kind = exceptions.UnclaimableJob if self._look_up(job) else exceptions.NotFound
                raise kind(f"job {job.uuid}: {refusal}") from None
        self._claims[job.uuid] = claim

    def consume(self, job: Job, who: str) -> None:
        self._end(job, who, Claim.consume)

    def abandon(self, job: Job, who: str) -> None:
        self._end(job, who, Claim.abandon)

    def trash(self, job: Job, who: str) -> None:
        self._end(job, who, Claim.trash)

    def _end(self, job: Job, who: str, end: Callable[[Claim], None]) -> None:
        check(job, who)
        claim = self._claims.get(job.uuid)
        with self._asking():
            if claim and claim.job["owner"] == who:
                # Before the job is free, when another thread may claim it. A conductor tries only once, so if this
                # fails, the claim lapses.
                self._claims.pop(job.uuid, None)
                try:
                    with claim:
                        return end(claim)
                except Refused as refusal:
                    if refusal.status != 409:
                        raise
        if (owner := self.find_owner(job)) is None:
            raise exceptions.NotFound(f"job {job.uuid} has no owner, or is no longer on the board")
        raise exceptions.JobFailure(f"job {job.uuid} is claimed by `{owner}`, and not by `{who}` through this object")

    def _list(self, only_unclaimed: bool, wait: float = 0) -> list[Job]:
        with self._asking():
            jobs = self._jobs.jobs(unclaimed=only_unclaimed, wait=wait, limit=MOST_JOBS)
            if len(jobs) == MOST_JOBS and all(job["owner"] for job in jobs):
                # Conductors list claimed jobs too, which must not hide all the others from them.
                jobs += self._jobs.jobs(unclaimed=True, limit=MOST_JOBS)
        return [Job(self, job, self._persistence) for job in jobs]

    def _look_up(self, job: Job) -> dict[str, Any] | None:
        """None once it has left the board."""
        with suppress(exceptions.NotFound), self._asking():
            found = self._jobs.get(job.uuid)
            return None if found["done"] else found
        return None

    def _history(self, job: Job) -> list[dict[str, Any]]:
        with suppress(exceptions.NotFound), self._asking():
            return self._tasks.handle(job.uuid).history()
        return []

    @contextmanager
    def _asking(self) -> Iterator[None]:
        if not self._is_connected:
            raise exceptions.JobFailure(f"the board `{self.name}` is not connected; call its connect()")
        with translated():
            yield


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except BatonError as error:
        is_gone = isinstance(error, Refused) and error.status == 404
        raise (exceptions.NotFound if is_gone else exceptions.JobFailure)(str(error), cause=error) from error


def check(job: Job, who: object) -> None:
    """By TaskFlow's own rules."""
    base.check_who(lambda *_: None)(None, job, who)
