"""Baton's library, with a worker's tasks.

As a program it is the client: `baton_app WORKLOAD METHOD COUNT` prints its figures as JSON.
"""

import asyncio
import json
import os
import sys
import time
import urllib.request

from work import STEPS, WAIT, check, pass_on, work

from baton_tasks import AsyncContext, Baton

BATCH = 1000

app = Baton("bench")
instant = app.task(work)


@app.task
async def awaits(n: int, seconds: float = WAIT) -> dict[str, int]:
    await asyncio.sleep(seconds)
    return {"n": n}


@app.task
def blocks(n: int, seconds: float = WAIT) -> dict[str, int]:
    time.sleep(seconds)
    return {"n": n}


@app.task
async def steps(ctx: AsyncContext, n: int, count: int = STEPS) -> dict[str, int]:
    value = {"n": n}
    for _ in range(count):
        value = await ctx.step("pass on", pass_on, value)
    return value


@app.task
async def sleeps(ctx: AsyncContext, n: int) -> None:
    await ctx.step("pass on", pass_on, {"n": n})
    await ctx.sleep("sleep", "30d")


def finished() -> int:
    with urllib.request.urlopen(os.environ["BATON_URL"] + "/v1/stats") as reply:
        return int(json.load(reply)["tasks"]["FINISHED"])


def run(workload: str, method: str, count: int) -> dict[str, float]:
    task = {"work": instant, "awaits": awaits, "blocks": blocks, "steps": steps}[method]
    total, began = finished() + count, time.perf_counter()
    if workload == "enqueue":
        handles = [task.enqueue(n) for n in range(count)]
    else:
        batches = (range(first, min(first + BATCH, count)) for first in range(0, count, BATCH))
        handles = [handle for batch in batches for handle in app.enqueue_all(map(task.prepare, batch))]
        while finished() < total:
            time.sleep(0.01)
    seconds = time.perf_counter() - began
    for n, handle in enumerate(handles):
        check(n, handle.result(timeout=90))
    return {"rate": count / seconds}


if __name__ == "__main__":
    workload, method, count = sys.argv[1:]
    run(workload, method, min(int(count), 200))
    print(json.dumps(run(workload, method, int(count))))
