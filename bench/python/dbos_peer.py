"""DBOS on PostgreSQL, in one process, with async workflows of three steps.

`dbos_peer queued|direct COUNT SLOTS` prints its figures as JSON.
"""

import asyncio
import json
import os
import sys
import time
from collections.abc import Awaitable, Callable

from dbos import DBOS, DBOSClient
from sqlalchemy import create_engine, text
from work import STEPS, check, pass_on

HOW, COUNT, SLOTS = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
URL = os.environ["BENCH_DATABASE"]
WARM_UP = min(COUNT, 50)

DBOS(config={"name": "bench", "system_database_url": URL, "log_level": "ERROR", "sys_db_pool_size": 20 + SLOTS})
database = create_engine(URL.replace("postgres:", "postgresql+psycopg:"))
step = DBOS.step()(pass_on)


@DBOS.workflow(name="steps")
async def steps(n: int) -> dict[str, int]:
    value = {"n": n}
    for _ in range(STEPS):
        value = await step(value)
    return value


def count(rows: str) -> int:
    with database.connect() as connection:
        return int(connection.scalar(text(f"SELECT count(*) FROM dbos.{rows}")))


async def queued(numbers: range) -> float:
    """It has no batches, so the backlog is made in a transaction, and the clock starts at its commit."""
    client = await asyncio.to_thread(DBOSClient, system_database_url=URL)

    def enqueue() -> None:
        with database.begin() as connection:
            for n in numbers:
                client.enqueue_in_transaction(connection, {"workflow_name": "steps", "queue_name": "bench"}, n)

    await asyncio.to_thread(enqueue)
    began = time.perf_counter()
    while await asyncio.to_thread(count, "workflow_status WHERE status IN ('ENQUEUED', 'PENDING')"):
        await asyncio.sleep(0.05)
    return time.perf_counter() - began


async def direct(numbers: range) -> float:
    """With no queue: the process calls its own workflows, which are recorded just the same."""
    left, began = iter(numbers), time.perf_counter()

    async def caller() -> None:
        for n in left:
            await steps(n)

    await asyncio.gather(*(caller() for _ in range(SLOTS)))
    return time.perf_counter() - began


async def measure(run: Callable[[range], Awaitable[float]]) -> None:
    DBOS.launch()
    if run is queued:
        await DBOS.register_queue_async("bench", worker_concurrency=SLOTS, polling_interval_sec=0.02)
    await run(range(COUNT, COUNT + WARM_UP))
    seconds = await run(range(COUNT))
    stored = {each.input["args"][0]: each.output for each in await DBOS.list_workflows_async(status="SUCCESS")}
    for n in range(COUNT):
        check(n, stored.get(n))
    if (recorded := count("operation_outputs")) != STEPS * (COUNT + WARM_UP):
        sys.exit(f"{recorded} steps are stored")
    print(json.dumps({"rate": COUNT / seconds}), flush=True)
    # Its threads would wait for more.
    os._exit(0)


asyncio.run(measure({"queued": queued, "direct": direct}[HOW]))
