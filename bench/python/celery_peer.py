"""Celery on Redis, with late acknowledgements and results kept. As a program it is the client."""

import os
from typing import Any

from celery import Celery
from measure import PATIENCE, Client, main
from redis import Redis
from work import HANDLERS, METHOD, ORDER, RETENTION, SLOTS

RESULTS = os.environ["BENCH_REDIS"] + "/1"
CONNECTIONS = 2 * SLOTS + 100

app = Celery("celery_peer", broker=os.environ["BENCH_REDIS"], backend=RESULTS)
# Its guide to optimizing advises a large prefetch for many short tasks.
app.conf.update(task_acks_late=True, worker_prefetch_multiplier=64, worker_disable_rate_limits=True)
app.conf.update(result_expires=RETENTION, redis_max_connections=CONNECTIONS)
app.conf.update(broker_transport_options={"max_connections": CONNECTIONS})
task = app.task(name=METHOD)(HANDLERS[METHOD])


class CeleryClient(Client):
    redis = Redis.from_url(RESULTS)

    def add(self, n: int) -> Any:
        return task.delay(n, ORDER)

    def submit(self, numbers: range) -> list[Any]:
        with app.producer_or_acquire() as producer, producer.batch(len(numbers)):
            return [task.apply_async((n, ORDER), producer=producer) for n in numbers]

    def stored(self) -> int:
        return self.redis.dbsize()

    def result(self, handle: Any) -> object:
        return handle.get(timeout=PATIENCE)

    def results(self, handles: list[Any]) -> list[object]:
        stored = self.redis.mget([app.backend.get_key_for_task(handle.id) for handle in handles])
        return [app.backend.decode(each)["result"] for each in stored]


if __name__ == "__main__":
    main(CeleryClient())
