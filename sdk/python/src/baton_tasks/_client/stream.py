"""Follows a task's stream, through lost connections and restarts of the manager."""

import asyncio
import contextlib
import json
import time
from collections.abc import AsyncGenerator, Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, NamedTuple

from baton_tasks._client.connection import Connection

#: It opens the stream after an id, trying for as long as the manager may be away.
Open = Callable[[int], tuple[Connection, Iterator[bytes]]]
PAUSE = 0.1


class StreamEntry(NamedTuple):
    """A `reset` says to throw away the earlier entries of its `source`, or with none, all of them."""

    id: int
    kind: Literal["data", "progress", "state", "reset", "end"]
    #: The step or stage that emitted it.
    source: str | None
    value: Any


class Reader:
    def __init__(self, open_after: Open, after: int) -> None:
        self._open, self._after = open_after, after
        self._connection: Connection | None = None
        self._is_closed = False

    def _batches(self) -> Generator[list[StreamEntry], None, None]:
        while not self._is_closed:
            self._connection, parts = self._open(self._after)
            rest = b""
            with contextlib.closing(self._connection), contextlib.suppress(OSError, ValueError):
                while not self._is_closed and (part := next(parts, None)) is not None:
                    *lines, rest = (rest + part).split(b"\n")
                    if entries := [entry_of(line[5:]) for line in lines if line.startswith(b"data:")]:
                        self._after, self._is_closed = entries[-1].id, self._is_closed or entries[-1].kind == "end"
                        yield entries
            time.sleep(0 if self._is_closed else PAUSE)

    def entries(self) -> Generator[StreamEntry, None, None]:
        with contextlib.closing(self._batches()) as batches:
            for batch in batches:
                yield from batch

    async def aentries(self) -> AsyncGenerator[StreamEntry, None]:
        """On a thread of its own, since readers that wait for hours would take all of the loop's."""
        batches, thread = self._batches(), ThreadPoolExecutor(1, "baton-stream")
        try:
            while batch := await asyncio.get_running_loop().run_in_executor(thread, next, batches, None):
                for entry in batch:
                    yield entry
        finally:
            self._is_closed = True
            if self._connection:
                self._connection.hang_up()
            with contextlib.suppress(RuntimeError):
                thread.submit(batches.close)
            thread.shutdown(wait=False)


def entry_of(text: bytes) -> StreamEntry:
    return StreamEntry(*map(json.loads(text).get, StreamEntry._fields))
