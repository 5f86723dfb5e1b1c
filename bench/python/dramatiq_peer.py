"""Dramatiq on Redis, with results kept. As a program it is the client."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dramatiq
from dramatiq.brokers.redis import RedisBroker
from dramatiq.results import Results
from dramatiq.results.backends import RedisBackend
from measure import PATIENCE, Client, main
from redis import Redis
from work import HANDLERS, METHOD, ORDER, RETENTION, SLOTS

QUEUE, RESULTS = os.environ["BENCH_REDIS"], os.environ["BENCH_REDIS"] + "/1"
# It has no batches, so where Redis is far away, threads overlap the round trips.
SENDERS = 32 if "BENCH_ROUND_TRIP" in os.environ else 1

queue, results = (Redis.from_url(url, max_connections=SLOTS + 100) for url in (QUEUE, RESULTS))
broker = RedisBroker(client=queue)
broker.add_middleware(Results(backend=RedisBackend(client=results), result_ttl=RETENTION * 1000))
dramatiq.set_broker(broker)
actor = dramatiq.actor(HANDLERS[METHOD], store_results=True)


class DramatiqClient(Client):
    senders = ThreadPoolExecutor(SENDERS)

    def add(self, n: int) -> Any:
        return actor.send(n, ORDER)

    def submit(self, numbers: range) -> list[Any]:
        return list(self.senders.map(self.add, numbers))

    def stored(self) -> int:
        return results.dbsize()

    def result(self, handle: Any) -> object:
        return handle.get_result(block=True, timeout=PATIENCE * 1000)

    def results(self, handles: list[Any]) -> list[object]:
        return list(self.senders.map(self.result, handles))


if __name__ == "__main__":
    main(DramatiqClient())
