"""Order keys, batches, events, schedules and failure handlers. patterns.mjs has the same."""

import asyncio
import json
import os

from baton_tasks import AsyncContext, Baton, Context, Event, FailedTask, Permanent

app = Baton("shop")
paid, shipped = Event("paid", int), Event("shipped", str)


def note(name, value):
    with open(name, "a") as file:
        file.write(json.dumps(value) + "\n")


@app.task(max_retries=1, retry_delay="50ms")
async def hook(ctx: AsyncContext, n: int, how: str = "works") -> list:
    if how == "exits":
        os._exit(9)
    if how == "fails" or (how == "flaky" and not ctx.retries):
        raise ConnectionError("down")
    while how == "hangs" and not os.path.exists("open"):
        await asyncio.sleep(0.02)
    if how == "waits":
        await ctx.receive("go")
    note("hooks", n)
    return [n, ctx.scheduled_at and int(ctx.scheduled_at.timestamp()), ctx.parent and ctx.parent.result]


@app.batch(size=4, wait="1h", max_retries=1, retry_delay=0)
def double(ctx: Context, numbers: list[int]) -> list[int | Exception]:
    note("batches", [[n, item.task_id] for n, item in zip(numbers, ctx.items, strict=True)])
    if -1 in numbers:
        return [0]
    if -2 in numbers and not ctx.items[0].retries:
        raise ConnectionError("down")
    if -3 in numbers:
        ctx.step("one", int)
    return [Permanent("unlucky") if n == 13 else 2 * n for n in numbers]


@app.batch(size=3, wait="1h")
async def pad(sizes: list[int]) -> list[str]:
    return ["x" * size for size in sizes]


@app.task(on=paid, priority=3)
def receipt(cents: int) -> int:
    return cents


@app.batch(size=2, wait="1h", on=paid)
async def ledger(amounts: list[int]) -> None:
    note("ledger", amounts)


@app.task
async def track(ctx: AsyncContext, key: str, count: int) -> list[str]:
    await ctx.receive("go")
    return [await ctx.receive(shipped.key(key)) for _ in range(count)]


@app.task
async def tenant(ctx: AsyncContext) -> None:
    await ctx.step("enqueue", lambda: hook.using(delay="1h").enqueue(1).id)
    await ctx.step("other", lambda: hook.using(delay="1h", group="other").enqueue(2).id)
    await ctx.step("publish", app.apublish, paid, 5)
    await ctx.call("child", hook.prepare(3, "waits"))


@app.on_failure
def alert(failed: FailedTask) -> None:
    note("alerts", [failed.id, failed.method, failed.error["type"], failed.params])
    if failed.params == {"n": 0, "how": "fails"}:
        raise Permanent("the pager is down too")


@app.declare
def declared(n: int) -> int: ...


@app.declare
def forgotten(n: int) -> int: ...


@declared.implement
def add_one(n: int) -> int:
    return n + 1
