"""The event loop and the lifespans that a test's calls run in."""

import asyncio
import contextvars
import threading
from concurrent.futures import FIRST_COMPLETED, Future, wait

from baton_tasks._tasks.registry import Registry
from baton_tasks._worker import leftovers


class Life:
    """On the test's own loop if it gives one, and otherwise on a new one that has a thread of its own."""

    def __init__(self, registry: Registry, given: asyncio.AbstractEventLoop | None) -> None:
        self.given, self.loop = given, given or leftovers.new_loop()
        #: Each call starts from a copy, and so sees what the test and the lifespans have set.
        self.context = contextvars.Context()
        self._thread = None if given else threading.Thread(target=self.loop.run_forever, name="baton-test", daemon=True)
        self._released: Future[None] = Future()
        entered: Future[None] = Future()

        async def live() -> None:
            async with registry.alive():
                self.context = contextvars.copy_context()
                entered.set_result(None)
                await asyncio.wrap_future(self._released)

        if self._thread:
            self._thread.start()
        self._living = asyncio.run_coroutine_threadsafe(live(), self.loop)
        wait([entered, self._living], return_when=FIRST_COMPLETED)
        if self._living.done():
            self.end(can_wait=True)

    def end(self, can_wait: bool) -> None:
        """It raises what a lifespan raises. The test's own loop may be closed, or be held up by this very thread."""
        try:
            if self._released.set_running_or_notify_cancel():
                self._released.set_result(None)
            if can_wait:
                self._living.result()
        finally:
            if self._thread:
                self.loop.call_soon_threadsafe(self.loop.stop)
                self._thread.join()
                self.loop.close()
