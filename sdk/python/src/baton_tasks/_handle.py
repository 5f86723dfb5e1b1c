"""A task that has been enqueued."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from baton_tasks._backend import Backend
from baton_tasks._errors import TaskFailed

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
            task = self._backend().get(self.id, seconds_until(deadline))
            if self._is_over(task, deadline):
                return self._outcome(task)

    async def aresult(self, timeout: float | None = None) -> Result:
        deadline = deadline_of(timeout)
        while True:
            task = await self._backend().aget(self.id, seconds_until(deadline))
            if self._is_over(task, deadline):
                return self._outcome(task)

    def get(self) -> dict[str, Any]:
        """The task as it is now, with its `status`, `progress` and `error`."""
        task = self._backend().get(self.id, 0)
        return self.get() if self._follow(task) else task

    async def aget(self) -> dict[str, Any]:
        task = await self._backend().aget(self.id, 0)
        return await self.aget() if self._follow(task) else task

    def cancel(self) -> bool:
        """Stops the task for good. False if it had already ended."""
        if self._backend().cancel(self.id):
            return True
        return self._follow(self._backend().get(self.id, 0)) and self.cancel()

    async def acancel(self) -> bool:
        return await asyncio.to_thread(self.cancel)

    def _follow(self, task: dict[str, Any]) -> bool:
        """If it was inserted in a transaction while another task had its unique key, that one stands for it."""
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


def deadline_of(timeout: float | None) -> float:
    return math.inf if timeout is None else time.monotonic() + timeout


def seconds_until(deadline: float) -> float:
    return max(deadline - time.monotonic(), 0.001)
