"""Where an application's tasks go: to a manager, or in a test to a list."""

import math
from collections.abc import AsyncGenerator, Generator
from typing import Any, Protocol

from baton_tasks._client.row import Row
from baton_tasks._client.stream import StreamEntry


class Backend(Protocol):
    def submit(self, rows: list[Row]) -> list[str]:
        """Stores all or none, and gives the id that stands for each."""
        ...

    async def asubmit(self, rows: list[Row]) -> list[str]: ...

    def get(self, id: str, wait: float, timeout: float = math.inf) -> dict[str, Any]:
        """Gives the task as soon as it is done, or as it is after `wait` seconds. It gives up soon after `timeout`."""
        ...

    async def aget(self, id: str, wait: float, timeout: float = math.inf) -> dict[str, Any]: ...

    def cancel(self, id: str) -> bool:
        """False if it had already ended."""
        ...

    def delete(self, id: str) -> None: ...

    def send(self, id: str, name: str, message: bytes, key: str) -> None:
        """A message that is sent again with the same key counts once."""
        ...

    def steps(self, id: str) -> list[dict[str, Any]]: ...

    def history(self, id: str) -> list[dict[str, Any]]: ...

    def logs(self, id: str) -> list[dict[str, Any]]: ...

    def stream(self, id: str, after: int) -> Generator[StreamEntry, None, None]: ...

    def astream(self, id: str, after: int) -> AsyncGenerator[StreamEntry, None]: ...

    def state(self, id: str) -> Any: ...

    def token(self, id: str, request: bytes) -> str: ...

    def act(self, id: str, action: str) -> None:
        """Pauses, resumes or retries a task."""
        ...

    def page(self, what: str, query: dict[str, str]) -> dict[str, Any]:
        """One page of `tasks` or `schedules`."""
        ...

    def publish(self, event: bytes) -> None:
        """It has its id, so it is safe to repeat."""
        ...

    def schedule(self, method: str, id: str, action: str, body: bytes | None) -> dict[str, Any]:
        """A request under /v1/schedules."""
        ...
