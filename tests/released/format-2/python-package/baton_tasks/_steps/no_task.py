"""Steps of a function that is called directly, outside any task: they just run."""

import asyncio
import contextvars
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from baton_tasks._steps.journal import Entry


class NoTask:
    loop = None

    def __init__(self, method: str) -> None:
        self._method = method

    def record(self, name: str, result: bytes, seconds: float) -> Entry:
        return {}

    def check_can_wait(self, name: str) -> None:
        raise RuntimeError(
            f"`{self._method}` was called directly, so there is no task that could wait for `{name}`. "
            "Enqueue it; in a test, do that inside `with app.testing()`"
        )

    def is_alone(self) -> bool:
        return True

    def run_async(self, work: Awaitable[Any]) -> Any:
        async def main() -> Any:
            return await work

        # This thread may have a loop running already.
        with ThreadPoolExecutor(1) as thread:
            context = contextvars.copy_context()
            return thread.submit(lambda: context.run(asyncio.run, main())).result()

    def run_plain(self, work: Callable[[], Any]) -> Any:
        return work()

    def abandon(self) -> None:
        raise AssertionError("with no task there is no suspension")
