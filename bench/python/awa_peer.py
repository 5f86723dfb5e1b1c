"""awa on PostgreSQL. As a program it is the client, or with `worker` the worker.

It keeps no result, so the worker marks each task's number in a file that both have mapped.
"""

import asyncio
import mmap
import os
import sys
from dataclasses import dataclass
from typing import Any

import awa
import uvloop
from measure import Client, main
from work import HANDLERS, METHOD, ORDER, SLOTS

URL = os.environ["BENCH_DATABASE"]
MOST_TASKS = 1_000_000

with open(os.environ["BENCH_SCRATCH"] + "/marks", "a+b") as file:
    file.truncate(MOST_TASKS)
    marks = mmap.mmap(file.fileno(), MOST_TASKS)


@dataclass
class Work:
    n: int
    order: Any


async def serve() -> None:
    client = awa.AsyncClient(URL, max_connections=20)
    await client.migrate()

    @client.task(Work)
    async def handle(job: Any) -> None:
        marks[(await HANDLERS[METHOD](job.args.n, job.args.order))["n"]] = 1

    import json

    await client.start(
        [{"name": "default", "max_workers": SLOTS, **json.loads(os.environ.get("AWA", "{}"))}], poll_interval_ms=20
    )
    await asyncio.Event().wait()


class AwaClient(Client):
    """A handle is the task's number."""

    def __init__(self) -> None:
        self.client, self.submitted = awa.Client(URL), 0

    def add(self, n: int) -> Any:
        return self.submit(range(n, n + 1))[0]

    def submit(self, numbers: range) -> list[Any]:
        self.submitted += self.client.enqueue_many_copy([Work(n, ORDER) for n in numbers])
        return list(numbers)

    def stored(self) -> int:
        return marks[: self.submitted].count(1)

    def result(self, handle: Any) -> object:
        return {"n": handle} if marks[handle] else None


if sys.argv[1] == "worker":
    uvloop.run(serve())
else:
    main(AwaClient())
