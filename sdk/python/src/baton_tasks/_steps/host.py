"""What a call's steps need of whatever runs the call."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

from baton_tasks._steps.asks import Entry


class Host(Protocol):
    @property
    def loop(self) -> asyncio.AbstractEventLoop | None:
        """The one that async handlers share."""
        ...

    def send(self, method: str, fields: bytes) -> None:
        """To the executor. `fields` are all the params but `id`, as JSON with no braces."""
        ...

    def heard(self, reply: Entry) -> None:
        """It may have the call's new `retries`, `last_try` and `attempt`."""
        ...

    def warn(self, message: str) -> None:
        """In the task's log."""
        ...

    def now(self) -> float:
        """In UNIX seconds. A test has a clock of its own."""
        ...

    def check_can_ask(self, name: str, is_wait: bool) -> None: ...

    def run_async(self, work: Awaitable[Any]) -> Any:
        """From a thread."""
        ...

    def run_plain(self, work: Callable[[], Any]) -> Any:
        """On a thread that is not the call's own."""
        ...

    def abandon(self) -> None:
        """Reports the suspension of a handler that does not end."""
        ...
