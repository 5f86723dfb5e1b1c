"""taskiq on Redis streams, with results kept. As a program it is the client."""

import asyncio
import os
from collections.abc import Awaitable, Iterable
from typing import Any

import uvloop
from measure import PATIENCE, Client, main
from redis import Redis
from taskiq.serializers import ORJSONSerializer
from taskiq_redis import RedisAsyncResultBackend, RedisStreamBroker
from work import HANDLERS, METHOD, ORDER, RETENTION, SLOTS

QUEUE, RESULTS = os.environ["BENCH_REDIS"], os.environ["BENCH_REDIS"] + "/1"
CONNECTIONS = 64

backend = RedisAsyncResultBackend(RESULTS, result_ex_time=RETENTION, max_connection_pool_size=CONNECTIONS)
broker = RedisStreamBroker(QUEUE, xread_count=SLOTS, consumer_id="0", max_connection_pool_size=CONNECTIONS)
broker = broker.with_result_backend(backend).with_serializer(ORJSONSerializer())
task = broker.task(task_name=METHOD)(HANDLERS[METHOD])


class TaskiqClient(Client):
    def __init__(self) -> None:
        self.run, self.redis = uvloop.new_event_loop().run_until_complete, Redis.from_url(RESULTS)
        self.run(broker.startup())

    def each(self, calls: Iterable[Awaitable[Any]]) -> list[Any]:
        """It has no batches, so each connection makes a call at a time."""
        left, done = enumerate(calls), {}

        async def caller() -> None:
            for place, call in left:
                done[place] = await call

        async def callers() -> None:
            await asyncio.gather(*(caller() for _ in range(CONNECTIONS)))

        self.run(callers())
        return [done[place] for place in range(len(done))]

    def add(self, n: int) -> Any:
        return self.run(task.kiq(n, ORDER))

    def submit(self, numbers: range) -> list[Any]:
        return self.each(task.kiq(n, ORDER) for n in numbers)

    def stored(self) -> int:
        return self.redis.dbsize()

    def result(self, handle: Any) -> object:
        return self.run(handle.wait_result(check_interval=0, timeout=PATIENCE)).return_value

    def results(self, handles: list[Any]) -> list[object]:
        return [result.return_value for result in self.each(handle.get_result() for handle in handles)]


if __name__ == "__main__":
    main(TaskiqClient())
