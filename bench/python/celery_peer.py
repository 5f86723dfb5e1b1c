"""Celery on Redis, with late acknowledgements and results kept.

As a program it is the client: `celery_peer throughput|latency|waiting|enqueue COUNT` prints its figures as JSON.
"""

import json
import os
import statistics
import sys
import time

from celery import Celery
from redis import Redis
from work import WAIT, check, work

PATIENCE = 90
RESULTS = os.environ["BENCH_REDIS"] + "/1"

app = Celery("celery_peer", broker=os.environ["BENCH_REDIS"], backend=RESULTS)
# Its guide to optimizing advises a large prefetch for many short tasks.
app.conf.update(task_acks_late=True, worker_prefetch_multiplier=64, worker_disable_rate_limits=True)
task = app.task(name="work")(work)


@app.task(name="blocks")
def blocks(n: int) -> dict[str, int]:
    time.sleep(WAIT)
    return {"n": n}


def round_trip(n: int) -> float:
    began = time.perf_counter()
    check(n, task.delay(n).get(timeout=PATIENCE))
    return (time.perf_counter() - began) * 1000


def latency(count: int) -> dict[str, float]:
    cuts = statistics.quantiles([round_trip(n) for n in range(count)], n=100, method="inclusive")
    return {"p50_ms": cuts[49], "p99_ms": cuts[98]}


def throughput(count: int) -> dict[str, float]:
    """Counts stored results to see the end, which costs the client less than waiting for each."""
    stored = Redis.from_url(RESULTS)
    total = stored.dbsize() + count
    began = time.perf_counter()
    with app.producer_or_acquire() as producer:
        handles = [task.apply_async((n,), producer=producer) for n in range(count)]
    while stored.dbsize() < total:
        time.sleep(0.005)
    seconds = time.perf_counter() - began
    for n, handle in enumerate(handles):
        check(n, handle.get(timeout=PATIENCE))
    return {"rate": count / seconds}


def waiting(count: int) -> dict[str, float]:
    """Its client has no batches, so the backlog is made before the clock starts."""
    stored = Redis.from_url(RESULTS)
    total = stored.dbsize() + count
    app.control.cancel_consumer("celery", reply=True, limit=1, timeout=PATIENCE)
    handles = [blocks.delay(n) for n in range(count)]
    app.control.add_consumer("celery")
    while stored.dbsize() == total - count:
        time.sleep(0.005)
    began = time.perf_counter() - WAIT
    while stored.dbsize() < total:
        time.sleep(0.005)
    seconds = time.perf_counter() - began
    for n, handle in enumerate(handles):
        check(n, handle.get(timeout=PATIENCE))
    return {"rate": count / seconds}


def enqueue(count: int) -> dict[str, float]:
    began = time.perf_counter()
    handles = [task.delay(n) for n in range(count)]
    seconds = time.perf_counter() - began
    for n, handle in enumerate(handles):
        check(n, handle.get(timeout=PATIENCE))
    return {"rate": count / seconds}


if __name__ == "__main__":
    for warm in range(50):
        round_trip(warm)
    workloads = {"throughput": throughput, "latency": latency, "waiting": waiting, "enqueue": enqueue}
    print(json.dumps(workloads[sys.argv[1]](int(sys.argv[2]))))
