"""The backend that talks to a manager, and outlasts its restarts."""

import asyncio
import logging
import math
import threading
import time
import urllib.parse
from collections import deque
from collections.abc import AsyncGenerator, Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from baton_tasks._client.http import Http, path
from baton_tasks._client.row import Row, new_id
from baton_tasks._client.stream import Reader, StreamEntry
from baton_tasks._errors import Refused, Silent, Unreachable

logger = logging.getLogger("baton_tasks")

# What the manager takes in one request, less a margin for the commas.
MOST_TASKS = 10_000
MOST_BYTES = 60 << 20
# Seconds. A wait is shorter than the time allowed for its reply.
REPLY_TIMEOUT = 30.0
LONGEST_WAIT = 20.0
# Past a caller's timeout, the manager has this long to answer, and an async wait this long to end its turn.
ANSWER_GRACE, TURN_GRACE = 0.75, 0.1
# Async waits take turns on this many threads, so ten thousand of them need no more connections than this.
WAITING_THREADS = 32
# The manager need not look for other tasks with these ids.
GENERATED_IDS = "Baton-Generated-Ids: true"


def in_requests(rows: list[Row]) -> Iterator[list[Row]]:
    start = size = 0
    for index, row in enumerate(rows):
        if index - start == MOST_TASKS or size + len(row.text) > MOST_BYTES:
            yield rows[start:index]
            start, size = index, 0
        size += len(row.text)
    if rows:
        yield rows[start:]


# A manager writes to an open stream every 15 s.
SILENCE = 40.0
Reply = TypeVar("Reply")


class Submission(Future[list[str]]):
    def __init__(self, rows: list[Row], deadline: float) -> None:
        super().__init__()
        self.tasks, self.has_named_ids = [row.text for row in rows], any(row.is_named for row in rows)
        self.size, self.deadline = sum(map(len, self.tasks)), deadline
        # A caller that stops waiting cannot take it back, since it may be in a request already.
        self.set_running_or_notify_cancel()


class Manager:
    """One request that submits is under way at a time, and all that arrives meanwhile shares the next."""

    def __init__(self, url: str | None, token: str | None, retry_for: float) -> None:
        self._http = Http(url, token, timeout=REPLY_TIMEOUT, keep=WAITING_THREADS, root="/v1")
        self._retry_for = retry_for
        self._lock = threading.Lock()
        self._waiting: deque[Submission] = deque()
        self._is_sending = False
        self._threads = ThreadPoolExecutor(WAITING_THREADS, "baton-wait")
        self._quick_threads = ThreadPoolExecutor(8, "baton-look")
        self._async_waits: set[object] = set()

    def submit(self, rows: list[Row]) -> list[str]:
        submission, is_first = self._line_up(rows)
        if is_first:
            # In the caller's own thread, which saves a lone caller two hand-overs.
            try:
                self._send(self._next_request())
            finally:
                self._go_on()
        return submission.result()

    async def asubmit(self, rows: list[Row]) -> list[str]:
        submission, is_first = self._line_up(rows)
        if is_first:
            self._go_on()
        return await asyncio.wrap_future(submission)

    def _line_up(self, rows: list[Row]) -> tuple[Submission, bool]:
        submission = Submission(rows, time.monotonic() + self._retry_for)
        with self._lock:
            self._waiting.append(submission)
            is_first, self._is_sending = not self._is_sending, True
        return submission, is_first

    def _has_more(self) -> bool:
        with self._lock:
            self._is_sending = bool(self._waiting)
            return self._is_sending

    def _go_on(self) -> None:
        def send_all() -> None:
            while self._has_more():
                self._send(self._next_request())

        if self._has_more():
            try:
                threading.Thread(target=send_all, name="baton-submit", daemon=True).start()
            except RuntimeError:
                # The interpreter is exiting, or the system has no thread to give.
                send_all()

    def _next_request(self) -> list[Submission]:
        batch = [self._waiting.popleft()]
        count, size = len(batch[0].tasks), batch[0].size
        while self._waiting:
            count, size = count + len(self._waiting[0].tasks), size + self._waiting[0].size
            if count > MOST_TASKS or size > MOST_BYTES:
                break
            batch.append(self._waiting.popleft())
        return batch

    def _send(self, batch: list[Submission]) -> None:
        pauses = Pauses(self._retry_for)
        try:
            while batch := [each for each in batch if not each.done()]:
                try:
                    body = b"[%s]" % b",".join(task for each in batch for task in each.tasks)
                    header = "" if any(each.has_named_ids for each in batch) else GENERATED_IDS
                    ids = iter(self._http.request("POST", "/tasks", body, header)["ids"])
                    for each in batch:
                        each.set_result([next(ids) for _ in each.tasks])
                except Unreachable as error:
                    # Each task has its id, so a request that did arrive is not carried out twice.
                    for each in batch:
                        if time.monotonic() >= each.deadline:
                            each.set_exception(error)
                    if not all(each.done() for each in batch):
                        pauses.pause(error)
                except Refused:
                    if len(batch) == 1:
                        raise
                    # A request is all or nothing, and one caller's bad task must not fail the others.
                    for each in batch:
                        self._send([each])
        except BaseException as error:
            for each in batch:
                if not each.done():
                    each.set_exception(error)

    def get(self, id: str, wait: float, timeout: float = math.inf) -> dict[str, Any]:
        return self._look(id, wait, LONGEST_WAIT, time.monotonic() + timeout)

    async def aget(self, id: str, wait: float, timeout: float = math.inf) -> dict[str, Any]:
        loop, began = asyncio.get_running_loop(), time.monotonic()

        def take_turn() -> dict[str, Any]:
            turn = 1.0 if len(self._async_waits) <= WAITING_THREADS else 0.05
            return self._look(id, max(began + wait - time.monotonic(), 0.001), turn, began + timeout)

        if wait:
            self._async_waits.add(take_turn)
            try:
                if task := await within(wait + TURN_GRACE, loop.run_in_executor(self._threads, take_turn)):
                    return task
            finally:
                self._async_waits.discard(take_turn)
        # Its turn has not come in time, or it needs none.
        look = loop.run_in_executor(self._quick_threads, self._look, id, 0, 0, began + timeout)
        if task := await within(began + timeout + ANSWER_GRACE - time.monotonic(), look):
            return task
        raise Silent(f"the manager has not said in time whether task {id} is done")

    def _look(self, id: str, wait: float, longest_wait: float, deadline: float) -> dict[str, Any]:
        began = time.monotonic()

        def ask() -> dict[str, Any]:
            now = time.monotonic()
            held, timeout = min(max(began + wait - now, 0), longest_wait), max(deadline - now, 0) + ANSWER_GRACE
            return self._http.request("GET", f"{task_path(id)}?wait={held:.3f}", wait=held, timeout=timeout)

        return repeat(ask, min(wait or self._retry_for, self._retry_for), deadline)

    def cancel(self, id: str) -> bool:
        try:
            self._repeat("POST", f"{task_path(id)}/cancel", self._retry_for)
        except Refused as refusal:
            if refusal.status == 409:
                return False
            raise
        return True

    def delete(self, id: str) -> None:
        self._repeat("DELETE", task_path(id), self._retry_for)

    def send(self, id: str, name: str, message: bytes, key: str) -> None:
        rest = f"{task_path(id)}/message?name={urllib.parse.quote(name, safe='')}"
        self._repeat("POST", rest, self._retry_for, message, f"Idempotency-Key: {key}")

    def steps(self, id: str) -> list[dict[str, Any]]:
        return list(self._repeat("GET", f"{task_path(id)}/steps", self._retry_for)["steps"])

    def history(self, id: str) -> list[dict[str, Any]]:
        return list(self._repeat("GET", f"{task_path(id)}/history", self._retry_for)["history"])

    def logs(self, id: str) -> list[dict[str, Any]]:
        return list(self._repeat("GET", f"{task_path(id)}/logs", self._retry_for)["logs"])

    def stream(self, id: str, after: int) -> Generator[StreamEntry, None, None]:
        return self._reader(id, after).entries()

    def astream(self, id: str, after: int) -> AsyncGenerator[StreamEntry, None]:
        return self._reader(id, after).aentries()

    def _reader(self, id: str, first: int) -> Reader:
        rest = f"{task_path(id)}/stream?after="
        return Reader(lambda after: repeat(lambda: self._http.open(f"{rest}{after}", SILENCE), self._retry_for), first)

    def state(self, id: str) -> Any:
        return self._repeat("GET", f"{task_path(id)}/state", self._retry_for)["state"]

    def token(self, id: str, request: bytes) -> str:
        return str(self._repeat("POST", f"{task_path(id)}/token", self._retry_for, request)["token"])

    def act(self, id: str, action: str) -> None:
        self._repeat("POST", f"{task_path(id)}/{action}", self._retry_for)

    def page(self, what: str, query: dict[str, str]) -> dict[str, Any]:
        return self._repeat("GET", f"/{what}?{urllib.parse.urlencode(query)}", self._retry_for)

    def publish(self, event: bytes) -> None:
        self._repeat("POST", "/publish", self._retry_for, event)

    def schedule(self, method: str, id: str, action: str, body: bytes | None) -> dict[str, Any]:
        rest = f"/schedules{path(id)}{action and path(action)}"
        return self._repeat(method, rest, self._retry_for, body, f"Idempotency-Key: {new_id()}")

    def _repeat(
        self, method: str, rest: str, patience: float, body: bytes | None = None, header: str = ""
    ) -> dict[str, Any]:
        return repeat(lambda: self._http.request(method, rest, body, header), min(patience, self._retry_for))


def task_path(id: str) -> str:
    return "/tasks" + path(id)


async def within(seconds: float, answer: "asyncio.Future[dict[str, Any]]") -> dict[str, Any] | None:
    try:
        await asyncio.wait([answer], timeout=None if seconds == math.inf else seconds)
        return answer.result() if answer.done() else None
    finally:
        answer.cancel()


def repeat(request: Callable[[], Reply], patience: float, latest: float = math.inf) -> Reply:
    """Until the manager answers, or has been away for `patience` seconds, or the time `latest` has come."""
    pauses, deadline = Pauses(patience), None
    while True:
        try:
            return request()
        except Unreachable as error:
            deadline = deadline or min(time.monotonic() + patience, latest)
            if time.monotonic() >= deadline:
                raise
            pauses.pause(error)


class Pauses:
    """Between the tries of one request."""

    def __init__(self, retry_for: float) -> None:
        self._retry_for, self._seconds = retry_for, 0.0

    def pause(self, error: Unreachable) -> None:
        if not self._seconds:
            logger.warning(
                "%s. Trying again for up to %g s; is `baton dev` or a manager running?", error, self._retry_for
            )
        self._seconds = min(2 * self._seconds or 0.02, 0.5)
        time.sleep(self._seconds)
