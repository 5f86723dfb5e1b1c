"""The handlers of tests/chaos. chaos.mjs has the same."""

import asyncio
import os
import time

from baton_tasks import AsyncContext, Baton, Context, Message, Timer

app = Baton("python")
record = os.open("calls.txt", os.O_WRONLY | os.O_APPEND | os.O_CREAT)


def begin(ctx: Context, how: str) -> str:
    call = f"{ctx.task_id} {ctx.attempt} {os.getpid()}"
    os.write(record, f"{call}\n".encode())
    if how == "exits":
        os._exit(9)
    if how == "raises":
        raise TypeError("as planned")
    return call


@app.task
async def waits(ctx: Context, how: str, seconds: float) -> str:
    call = begin(ctx, how)
    await asyncio.sleep(seconds)
    return call


@app.task
def ignores_cancel(ctx: Context, how: str, seconds: float) -> str:
    call = begin(ctx, how)
    time.sleep(seconds)
    return call


@app.task
async def chats(ctx: AsyncContext, how: str, seconds: float, heard: tuple[str, ...] = ()) -> list[str]:
    """Takes a message in a race, beside a step, and another after it has continued as new."""
    begin(ctx, how)
    race = ctx.first("turn", note=Message("note"), late=Timer("1h"))
    won, _ = await asyncio.gather(race, ctx.step("think", asyncio.sleep, seconds))
    await ctx.sleep("rest", seconds)
    if not heard:
        await ctx.continue_as_new(chats.prepare(how, seconds, (won.value,)))
    return [*heard, won.value]
