"""One Celery project, on Redis or on Baton as CELERY_URL says.

As a program it is the client: `celery_project backlog|batches|delay COUNT` prints its figures as JSON.
"""

import json
import os
import sys
import time
import urllib.request
from collections.abc import Callable
from typing import Any

from celery import Celery
from redis import Redis
from work import check, work

import baton_tasks.celery  # noqa: F401

PATIENCE = 90
URL = os.environ["CELERY_URL"]
ON_BATON = URL.startswith("baton")
RESULTS = URL if ON_BATON else f"{URL}/1"

app = Celery("celery_project", broker=URL, backend=RESULTS)
# As for celery_peer. These mean nothing to Baton.
app.conf.update(task_acks_late=True, worker_prefetch_multiplier=64, worker_disable_rate_limits=True)
task = app.task(name="work")(work)


def api(path: str, method: str = "GET", body: object = None) -> Any:
    data = None if body is None else json.dumps(body).encode()
    with urllib.request.urlopen(urllib.request.Request(f"http{URL[5:]}/v1/{path}", data, method=method)) as reply:
        return json.load(reply)


def counter() -> Callable[[], Any]:
    """Counts stored results, which costs the client less than waiting for each."""
    return (lambda: api("stats")["tasks"]["FINISHED"]) if ON_BATON else Redis.from_url(RESULTS).dbsize


def hold_workers(held: bool) -> None:
    if ON_BATON:
        api("apps/celery", "PUT", {"paused": held})
    elif held:
        app.control.cancel_consumer("celery", reply=True, limit=1, timeout=PATIENCE)
    else:
        app.control.add_consumer("celery")


def in_batches(count: int) -> list[Any]:
    with app.producer_or_acquire() as producer, producer.batch(1000):
        return [task.apply_async((n,), producer=producer) for n in range(count)]


def run(workload: str, count: int) -> dict[str, float]:
    stored = counter()
    before = stored()

    def wait_until(done: int) -> None:
        while stored() < before + done:
            time.sleep(0.005)

    began = time.perf_counter()
    if workload == "backlog":
        hold_workers(True)
        handles = in_batches(count)
        hold_workers(False)
        wait_until(1)
        began = time.perf_counter()
    else:
        handles = in_batches(count) if workload == "batches" else [task.delay(n) for n in range(count)]
    if workload != "delay":
        wait_until(count)
    seconds = time.perf_counter() - began
    for n, handle in enumerate(handles):
        check(n, handle.get(timeout=PATIENCE))
    return {"rate": count / seconds}


if __name__ == "__main__":
    run("batches", 200)
    print(json.dumps(run(sys.argv[1], int(sys.argv[2]))))
