"""taskiq on Redis streams, with results kept, and one worker process whose handlers wait.

`taskiq_peer COUNT SLOTS` prints its figures as JSON. It has no batches, so its backlog is made before the clock starts.
"""

import asyncio
import json
import os
import sys
import time

from redis.asyncio import Redis
from taskiq.receiver import Receiver
from taskiq_redis import RedisAsyncResultBackend, RedisStreamBroker
from work import WAIT, check

COUNT, SLOTS = map(int, sys.argv[1:])
QUEUE, RESULTS = os.environ["BENCH_REDIS"], os.environ["BENCH_REDIS"] + "/1"

backend = RedisAsyncResultBackend(RESULTS, result_ex_time=3600, max_connection_pool_size=2 * SLOTS)
broker = RedisStreamBroker(QUEUE, xread_count=SLOTS, max_connection_pool_size=2 * SLOTS).with_result_backend(backend)


@broker.task(task_name="awaits")
async def awaits(n: int) -> dict[str, int]:
    await asyncio.sleep(WAIT)
    return {"n": n}


async def measure() -> None:
    await broker.startup()
    handles = [await awaits.kiq(n) for n in range(COUNT)]
    worker = Receiver(broker, max_async_tasks=SLOTS, max_prefetch=SLOTS, run_startup=False)
    stored, began = Redis.from_url(RESULTS), time.perf_counter()
    serving = asyncio.create_task(worker.listen(asyncio.Event()))
    while await stored.dbsize() < COUNT and not serving.done():
        await asyncio.sleep(0.01)
    seconds = time.perf_counter() - began
    for n, handle in enumerate(handles):
        check(n, (await handle.get_result()).return_value)
    print(json.dumps({"rate": COUNT / seconds}), flush=True)
    # Its worker would wait for more.
    os._exit(0)


asyncio.run(measure())
