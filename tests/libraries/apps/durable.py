"""Durable functions. The tests also run them as plain functions, by taking `async` and `await` out of this text."""

import os
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from decimal import Decimal

from durable_tools import async_gate, async_pause, async_together, is_open, note

from baton_tasks import AsyncContext, Baton, Failure, Permanent, TaskFailed

app = Baton(os.environ.get("APP", "shop"))


@dataclass
class Charge:
    total: Decimal
    items: tuple[int, ...]


@app.task
def pid():
    return os.getpid()


@app.task
def whose():
    return os.environ["APP"]


@app.task(max_retries=1, retry_delay=0)
async def double(ctx: AsyncContext, n: int) -> Decimal:
    if n < 0:
        raise Permanent("it is negative", type="negative")
    if ctx.retries == 0:
        raise Failure("not at the first try")
    return Decimal(2 * n)


@app.task
async def order(ctx: AsyncContext) -> str:
    def charge(total: str) -> Charge:
        note(ctx, "charge")
        return Charge(Decimal(total), (3, 2, 1))

    paid = await ctx.step("charge", charge, total="1.10")
    await ctx.sleep("cool-off", timedelta(milliseconds=10))
    await ctx.sleep("until", datetime(2020, 1, 1, tzinfo=timezone.utc))
    extra = await ctx.receive("approval", timeout="3d", type=int)
    doubled = await ctx.gather("all", [double.prepare(n) for n in paid.items])
    nothing = await ctx.gather("none", [])
    return repr([paid.total, doubled, nothing, await ctx.call("one", double.prepare(extra))])


@app.task
async def values(ctx: AsyncContext):
    async def typed() -> Charge:
        return Charge(Decimal("1.10"), (2**70,))

    note(ctx, [await ctx.step("typed", typed), await ctx.step("bare", lambda: (Decimal("1.10"), {1: 2}))])
    await ctx.sleep("replay", 0)


@app.task(max_retries=1, retry_delay=0)
async def keys(ctx: AsyncContext):
    async def key():
        note(ctx, ctx.idempotency_key)
        if ctx.retries == 0:
            raise Failure("once more")

    await ctx.step("pay é", key)
    await ctx.step("pay é", lambda: note(ctx, ctx.idempotency_key))
    return ctx.idempotency_key


@app.task
async def gated(ctx: AsyncContext):
    note(ctx, f"pid {os.getpid()}")
    await ctx.step("one", note, ctx, "one")
    await async_gate(ctx, "between")
    await ctx.step("two", async_gate, ctx, "two")
    await ctx.step("three", note, ctx, "three")
    return os.getpid()


@app.task
async def deployed(ctx: AsyncContext):
    results = []
    for name in os.environ["STEPS"].split():
        if name == "go":
            results.append(await ctx.receive(name))
        else:
            results.append(await ctx.step(name, note, ctx, f"{name} of {os.environ['VERSION']}"))
    return results


@app.task
async def racing(ctx: AsyncContext, timeout: float):
    try:
        outcome = ["in time", await ctx.receive("go", timeout=timeout)]
    except TimeoutError:
        note(ctx, "late")
        outcome = ["late", await ctx.receive("go")]
    else:
        note(ctx, "in time")
    return [*outcome, await ctx.receive("go")]


@app.task
async def messages(ctx: AsyncContext, count: int):
    await ctx.step("first", async_gate, ctx, "first")
    return [await ctx.receive("go") for _ in range(count)]


@app.task
async def swallow(ctx: AsyncContext, how: str):
    while True:
        try:
            message = await ctx.receive("go")
            break
        except BaseException:
            if how == "return":
                return "swallowed"
            if how == "raise":
                raise ValueError("swallowed") from None
            if how == "step":
                return await ctx.step("wrong", note, ctx, "wrong")
            while how == "hang":
                await async_pause(0.05)
    await ctx.step("after", note, ctx, "after")
    return message


@app.task
async def side_by_side(ctx: AsyncContext):
    return await async_together(*(lambda name=name: ctx.step(name, async_gate, ctx, name) for name in "abc"))


@app.task
async def beside(ctx: AsyncContext):
    async def steps():
        await ctx.step("a", async_gate, ctx, "a")
        return await ctx.step("b", note, ctx, "b")

    try:
        return await async_together(lambda: ctx.receive("go"), steps)
    finally:
        note(ctx, "finally")


@app.task
async def two_waits(ctx: AsyncContext):
    return await async_together(lambda: ctx.receive("one"), lambda: ctx.receive("two"))


@app.task
async def asking(ctx: AsyncContext):
    async def steps():
        await ctx.step("first", async_gate, ctx, "first")
        await ctx.step("ask", note, ctx, "ask")

    try:
        await async_together(lambda: ctx.receive("go"), steps)
    finally:
        note(ctx, "finally")


@app.task
async def child(ctx: AsyncContext):
    return await ctx.receive("go")


@app.task
async def waits(ctx: AsyncContext, kind: str, seconds: float = 3600):
    await ctx.step("before", note, ctx, "before")
    subtask = child.using(id=f"{ctx.task_id}-child").prepare()
    if kind == "sleep":
        await ctx.sleep("go", seconds)
    elif kind == "receive":
        await ctx.receive("go")
    elif kind == "call":
        await ctx.call("go", subtask)
    else:
        await ctx.gather("go", [subtask])
    await ctx.step("after", note, ctx, "after")


@app.task
async def deaf(ctx: AsyncContext):
    for name in ("first", "second"):
        try:
            await ctx.step(name, async_gate, ctx, name)
        except BaseException as error:
            note(ctx, type(error).__name__)


@app.task
async def family(ctx: AsyncContext):
    children = [child.using(id=f"{ctx.task_id}-{n}").prepare() for n in range(3)]
    return await ctx.gather("all", children)


@app.task
async def member(ctx: AsyncContext, parent: str, n: int):
    ctx.task_id = parent
    await async_gate(ctx, f"member{n}")
    return n


@app.task
async def few_at_once(ctx: AsyncContext):
    return await ctx.gather("all", [member.prepare(ctx.task_id, n) for n in range(4)], concurrency=2)


@app.task(max_retries=3)
async def subtask_fails(ctx: AsyncContext, catches: bool):
    try:
        await ctx.gather("all", [double.prepare(1), double.prepare(-1)])
    except TaskFailed as failed:
        if not catches:
            raise
        return [failed.type, failed.task["status"], failed.task["id"]]


@app.task
async def part(ctx: AsyncContext, parent: str, name: str):
    ctx.task_id = parent
    note(ctx, name)
    if not is_open(ctx, name):
        raise Permanent("it is shut")


@app.task
async def parts(ctx: AsyncContext):
    named = part.using(id=f"{ctx.task_id}-named").prepare(ctx.task_id, "named")
    await ctx.gather("all", [named, part.prepare(ctx.task_id, "good"), part.prepare(ctx.task_id, "bad")], concurrency=1)


@app.task(max_retries=3)
async def impatient(ctx: AsyncContext):
    return await ctx.receive("go", timeout=0 if not is_open(ctx, "patient") else "1h")


@app.task
async def abroad(ctx: AsyncContext):
    return await ctx.call("ask", app.remote("whose", app_name="depot").prepare())


@app.task(max_retries=1, retry_delay=0)
async def flaky(ctx: AsyncContext):
    def work(name):
        note(ctx, f"{name} {ctx.retries} {ctx.last_try}")
        if not ctx.last_try:
            raise ConnectionError

    for name in "abc":
        await ctx.step(name, work, name)


@app.task(max_retries=1, retry_delay=0, restart_policy="FIRST")
async def afresh(ctx: AsyncContext):
    await ctx.step("a", note, ctx, "a")
    raise ConnectionError


@app.task(max_exec_timeout=3)
async def slow(ctx: AsyncContext):
    for _ in range(16):
        await ctx.step("tick", async_pause, 0.25)
    await ctx.step("stuck", async_gate, ctx, "stuck")


@app.task
async def counted(ctx: AsyncContext):
    for name in "abc":
        await ctx.step(name, lambda name=name: note(ctx, f"{name} {ctx.idempotency_key}"))


@app.task(max_retries=3)
async def many(ctx: AsyncContext, count: int, size: int = 0):
    async def work(n: int) -> str:
        return "x" * size

    for n in range(count):
        await ctx.step("n", work, n)
    return count


@app.task
def text(size: int):
    return "x" * size


@app.task
async def heavy(ctx: AsyncContext):
    return sum(map(len, await ctx.gather("all", [text.prepare(2**21)] * 3)))


@app.task(max_retries=3)
async def misused(ctx: AsyncContext, how: str):
    async def nested():
        await ctx.step("inner", int)

    def misfit() -> int:
        return "seven"

    await {
        "empty": lambda: ctx.step("", int),
        "control": lambda: ctx.step("a\nb", int),
        "long": lambda: ctx.step("é" * 128, int),
        "called": lambda: ctx.step("a", 5),
        "nested": lambda: ctx.step("outer", nested),
        "spawn": lambda: ctx.step("a", ctx.spawn, pid.prepare()),
        "large": lambda: ctx.step("a", lambda: "x" * 2**22),
        "object": lambda: ctx.step("a", lambda: object()),
        "misfit": lambda: ctx.step("a", misfit),
        "duration": lambda: ctx.sleep("a", None),
        "words": lambda: ctx.sleep("a", "a while"),
        "unprepared": lambda: ctx.call("a", pid),
        "concurrency": lambda: ctx.gather("a", [pid.prepare()], concurrency=0),
        "crowd": lambda: ctx.gather("a", [member.prepare("x" * 2**20, n) for n in range(4)]),
    }[how]()
