"""A task that has been enqueued."""

import asyncio
import contextlib
import math
import time
import uuid
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from typing import Any, Generic, Literal, TypeVar, cast, overload

from baton_tasks._client.backend import Backend
from baton_tasks._client.message import Message, Value
from baton_tasks._client.stream import StreamEntry
from baton_tasks._client.views import TaskView
from baton_tasks._durations import Duration
from baton_tasks._errors import Refused, TaskFailed
from baton_tasks._json import LARGEST_VALUE, encode

Result = TypeVar("Result", covariant=True)


class Handle(Generic[Result]):
    """Keep its `id` to find it again later, with `the_task.handle(id)`."""

    def __init__(self, id: str, backend: Callable[[], Backend], decode: Callable[[Any], Result]) -> None:
        self.id = id
        self._backend, self._decode = backend, decode

    def __repr__(self) -> str:
        return f"Handle({self.id!r})"

    def result(self, timeout: float | None = None) -> Result:
        """Waits, and gives what the function returned. It raises `TaskFailed`, or `TimeoutError` while it goes on."""
        deadline = deadline_of(timeout)
        while True:
            task = self._backend().get(self.id, seconds_until(deadline), seconds_until(deadline))
            if self._is_over(task, deadline):
                return self._outcome(task)

    async def aresult(self, timeout: float | None = None) -> Result:
        deadline = deadline_of(timeout)
        while True:
            task = await self._backend().aget(self.id, seconds_until(deadline), seconds_until(deadline))
            if self._is_over(task, deadline):
                return self._outcome(task)

    def get(self, wait: float = 0, *, timeout: float = math.inf) -> TaskView:
        """The task, with its `status`, `progress` and `error`. One that is not done is given at most `wait` seconds.

        It raises `Unreachable` if the manager has not answered soon after `timeout` seconds.
        """
        task = self._backend().get(self.id, wait, timeout)
        return self.get(wait, timeout=timeout) if self._follow(task) else cast(TaskView, task)

    async def aget(self, wait: float = 0, *, timeout: float = math.inf) -> TaskView:
        task = await self._backend().aget(self.id, wait, timeout)
        return await self.aget(wait, timeout=timeout) if self._follow(task) else cast(TaskView, task)

    def cancel(self) -> bool:
        """Stops the task for good. False if it had already ended."""
        if self._backend().cancel(self.id):
            return True
        return self._follow(self._backend().get(self.id, 0)) and self.cancel()

    async def acancel(self) -> bool:
        return await asyncio.to_thread(self.cancel)

    def pause(self) -> None:
        """Holds the task, once its present stage or step has ended. It raises `Refused` if the task has ended."""
        self._act("pause", lambda task: task["status"] == "PAUSED")

    async def apause(self) -> None:
        await asyncio.to_thread(self.pause)

    def resume(self) -> None:
        """Lets a paused task go on. It raises `Refused` if the task has ended."""
        self._act("resume", lambda task: not task["done"])

    async def aresume(self) -> None:
        await asyncio.to_thread(self.resume)

    def retry(self) -> None:
        """Runs a task that has failed or was cancelled again, from where it stopped. It raises `Refused` for others."""
        self._act("retry", lambda _: False)

    async def aretry(self) -> None:
        await asyncio.to_thread(self.retry)

    def _act(self, action: str, is_so_already: Callable[[TaskView], bool]) -> None:
        if action == "retry":
            # It follows a duplicate, which must not be run.
            self.get()
        id = self.id
        try:
            self._backend().act(id, action)
        except Refused as refusal:
            if refusal.status != 409:
                raise
            if is_so_already(self.get()) and self.id == id:
                return
            if self.id == id:
                raise
            self._act(action, is_so_already)

    def delete(self) -> None:
        """Removes the task and its result, if it is still there. It raises `Refused` if the task is running."""
        try:
            self._backend().delete(self.id)
        except Refused as refusal:
            if refusal.status != 404:
                raise

    async def adelete(self) -> None:
        await asyncio.to_thread(self.delete)

    @overload
    def send(self, name: str, message: object = None, *, idempotency_key: str | None = None) -> None: ...
    @overload
    def send(self, name: Message[Value], message: Value, *, idempotency_key: str | None = None) -> None: ...
    @overload
    def send(self, name: Message[None], *, idempotency_key: str | None = None) -> None: ...

    def send(self, name: str | Message[Any], message: object = None, *, idempotency_key: str | None = None) -> None:
        """Gives the task a message for `ctx.receive(name)`. One that comes early is kept.

        Messages with the same `idempotency_key` count once. It raises `Refused` if the task has ended.
        """
        kind = name if isinstance(name, Message) else Message(name)
        key = uuid.uuid4().hex if idempotency_key is None else idempotency_key
        if not (isinstance(key, str) and 0 < len(key) <= 255 and key.isascii() and key.isprintable() and key.strip()):
            raise ValueError(f"an `idempotency_key` has 1 to 255 printable ASCII characters, unlike {key!r:.100}")
        text = kind._encode(message)
        if len(text) > LARGEST_VALUE:
            raise Refused(413, f"the message `{kind.name}` is larger than the limit of 4 MiB")
        while True:
            try:
                return self._backend().send(self.id, kind.name, text, key)
            except Refused as refusal:
                if refusal.status != 409 or not self._follow(self._backend().get(self.id, 0)):
                    raise

    @overload
    async def asend(self, name: str, message: object = None, *, idempotency_key: str | None = None) -> None: ...
    @overload
    async def asend(self, name: Message[Value], message: Value, *, idempotency_key: str | None = None) -> None: ...
    @overload
    async def asend(self, name: Message[None], *, idempotency_key: str | None = None) -> None: ...

    async def asend(self, name: str | Message[Any], message: Any = None, *, idempotency_key: str | None = None) -> None:
        await asyncio.to_thread(lambda: self.send(name, message, idempotency_key=idempotency_key))

    def steps(self) -> list[dict[str, Any]]:
        """The steps and waits that are recorded, in order, each with its `name`, and its `result` or `error`."""
        steps = self._backend().steps(self.id)
        return self.steps() if not steps and self._follow(self._backend().get(self.id, 0)) else steps

    async def asteps(self) -> list[dict[str, Any]]:
        return await asyncio.to_thread(self.steps)

    def history(self) -> list[dict[str, Any]]:
        """Its last 100 changes of status, oldest first, each with its `status`, `at`, `attempt` and `executor_id`."""
        history = self._backend().history(self.id)
        is_cancelled = bool(history) and history[-1]["status"] == "CANCELLED"
        return self.history() if is_cancelled and self._follow(self._backend().get(self.id, 0)) else history

    async def ahistory(self) -> list[dict[str, Any]]:
        return await asyncio.to_thread(self.history)

    def logs(self) -> list[dict[str, Any]]:
        """What its handlers have logged, oldest first, each with `message`, `level`, `at`, `stage` and `attempt`."""
        logs = self._backend().logs(self.id)
        return self.logs() if not logs and self._follow(self._backend().get(self.id, 0)) else logs

    async def alogs(self) -> list[dict[str, Any]]:
        return await asyncio.to_thread(self.logs)

    def stream(self, after: int | str | None = None) -> Iterator[StreamEntry]:
        """What the task emits, from its start or after the entry with this id, up to its `end`."""
        with contextlib.closing(self._backend().stream(self.id, entry_id(after))) as entries:
            for entry in entries:
                if may_be_duplicate(entry) and self._follow(self._backend().get(self.id, 0)):
                    yield from self.stream()
                else:
                    yield entry

    async def astream(self, after: int | str | None = None) -> AsyncIterator[StreamEntry]:
        async with contextlib.aclosing(self._backend().astream(self.id, entry_id(after))) as entries:
            async for entry in entries:
                if may_be_duplicate(entry) and self._follow(await self._backend().aget(self.id, 0)):
                    async for other in self.astream():
                        yield other
                else:
                    yield entry

    def state(self) -> Any:
        """The last value that the task has given to `ctx.set_state`, or None."""
        state = self._backend().state(self.id)
        return self.state() if state is None and self._follow(self._backend().get(self.id, 0)) else state

    async def astate(self) -> Any:
        return await asyncio.to_thread(self.state)

    def token(self, ttl: Duration = "1h", scopes: Sequence[Literal["read", "message"]] = ("read",)) -> str:
        """For a browser. `read` lets it read this task's stream, state and status, and `message` send it messages."""
        return self._backend().token(self.id, encode({"ttl": ttl, "scopes": scopes}).encode())

    async def atoken(self, ttl: Duration = "1h", scopes: Sequence[Literal["read", "message"]] = ("read",)) -> str:
        return await asyncio.to_thread(self.token, ttl, scopes)

    def _follow(self, task: dict[str, Any]) -> bool:
        """If it was inserted in a transaction while another had its unique or debounce key, that one stands for it."""
        error = task["error"] or {}
        if task["status"] != "CANCELLED" or error.get("type") != "duplicate":
            return False
        self.id = error["details"]["id"]
        return True

    def _is_over(self, task: dict[str, Any], deadline: float) -> bool:
        if self._follow(task):
            return False
        if not task["done"] and time.monotonic() >= deadline:
            raise TimeoutError(f"task {self.id} is still {task['status']}")
        return bool(task["done"])

    def _outcome(self, task: dict[str, Any]) -> Result:
        if task["status"] != "FINISHED":
            raise TaskFailed(task)
        return self._decode(task["result"][-1])


def entry_id(after: int | str | None) -> int:
    """Text is as a Last-Event-ID header has it."""
    if not str(after or 0).isdecimal():
        raise Refused(422, f"after: {after!r:.100} is not the id of an entry, which is a whole number")
    return int(after or 0)


def may_be_duplicate(entry: StreamEntry) -> bool:
    return entry.kind == "end" and not entry.id and entry.value["status"] == "CANCELLED"


def deadline_of(timeout: float | None) -> float:
    return math.inf if timeout is None else time.monotonic() + timeout


def seconds_until(deadline: float) -> float:
    return max(deadline - time.monotonic(), 0.001)
