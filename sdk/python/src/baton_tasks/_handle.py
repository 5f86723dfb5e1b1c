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
        return self._backend().get(self.id, 0)

    async def aget(self) -> dict[str, Any]:
        return await self._backend().aget(self.id, 0)

    def cancel(self) -> bool:
        """Stops the task for good. False if it had already ended."""
        return self._backend().cancel(self.id)

    async def acancel(self) -> bool:
        return await asyncio.to_thread(self.cancel)

    def _is_over(self, task: dict[str, Any], deadline: float) -> bool:
        error = task["error"] or {}
        if task["status"] == "CANCELLED" and error.get("type") == "duplicate":
            # It was inserted in a transaction while another task had its unique key, and that one stands for it.
            self.id = error["details"]["id"]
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
