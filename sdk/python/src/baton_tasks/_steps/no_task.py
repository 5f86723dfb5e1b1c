"""Steps of a function that is called directly, outside any task: they just run, and their tries have no delay."""

import asyncio
import contextvars
import threading
import time
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from baton_tasks._steps.asks import Ask, Entry, Verdict, Word
from baton_tasks._steps.branch import Branch
from baton_tasks._steps.family import Family
from baton_tasks._steps.journal import Journal


class NoTask:
    loop = None

    def __init__(self, method: str) -> None:
        self._method = method

    def send(self, method: str, fields: bytes) -> None:
        """There is nobody to tell."""

    def heard(self, reply: Entry) -> None:
        """Nothing replies."""

    def warn(self, message: str) -> None:
        """There is no log."""

    def now(self) -> float:
        return time.time()

    def check_can_ask(self, name: str, is_wait: bool) -> None:
        if is_wait:
            raise RuntimeError(
                f"`{self._method}` was called directly, so there is no task that could wait for `{name}`. "
                "Enqueue it; in a test, do that inside `with app.testing()`"
            )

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


class Unwatched(Family):
    """With no replay, the order of branches does not matter."""

    def is_alone(self) -> bool:
        return True

    def this_thread(self) -> Branch:
        return self.root

    def this_task(self) -> tuple[Branch, None]:
        return self.root, None


class Unrecorded(Journal):
    def __init__(self, call: Mapping[str, Any]) -> None:
        super().__init__(call, NoTask(call["method"]), Unwatched(threading.RLock(), "", ()))
        self.is_straight = False

    def ask(self, ask: Ask) -> Verdict:
        if ask.work is None:
            return Word.GO_ON
        self._live[ask] = None
        return Word.BEGIN

    def record(self, ask: Ask, entries: list[tuple[Entry, bytes]], seconds: float) -> None:
        with self.family.lock:
            self._finish(ask, entries[-1][0])
