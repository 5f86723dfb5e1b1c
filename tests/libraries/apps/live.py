"""Tasks with live output. live.mjs has the same."""

import asyncio
import os

from pydantic_ai import Agent
from pydantic_ai.models.function import DeltaToolCall, FunctionModel

from baton_tasks import AsyncContext, Baton, current_context
from baton_tasks.pydantic_ai import BatonDurability

app = Baton("shop")


def is_first(name):
    with open(name, "a") as file:
        is_new = file.tell() == 0
        print(os.getpid(), file=file)
    return is_new


async def held():
    while not os.path.exists("go"):
        await asyncio.sleep(0.02)


@app.task(max_retries=1, retry_delay=0.01)
async def talk(ctx: AsyncContext, how: str) -> None:
    async def second():
        await ctx.emit("b1")
        if is_first("second"):
            if how == "fails":
                raise OSError("once")
            if how == "holds":
                await held()
        await current_context().emit("b2\n\ndata: <b>")

    await ctx.emit("before")
    await ctx.step("first", ctx.emit, "a")
    await ctx.set_state({"at": 1})
    await ctx.sleep("nap", 0.05)
    await ctx.step("second", second)
    if how == "waits":
        await ctx.receive("go")
    await ctx.set_state({"at": 2})
    await ctx.emit("after")


@app.task
async def rounds(ctx: AsyncContext, n: int) -> None:
    await ctx.emit(n)
    if n == 0:
        await ctx.set_state("kept")
    if n < 2:
        await ctx.continue_as_new(rounds.prepare(n + 1))


@app.task
async def flood(ctx: AsyncContext, size: int, count: int) -> None:
    for _ in range(count):
        await ctx.emit("x" * size)


async def model(messages, _):
    is_first("model")
    if len(messages) == 1:
        yield {0: DeltaToolCall("weather", "{}", tool_call_id="1")}
        return
    yield "It is "
    if is_first("answer"):
        await held()
    yield "sunny"


agent = Agent(FunctionModel(stream_function=model), name="forecast", capabilities=[BatonDurability()])


@agent.tool_plain
def weather() -> str:
    is_first("tool")
    return "sunny"


@app.task
async def ask(ctx: AsyncContext) -> str:
    return (await agent.run("How is it?")).output


@app.task
async def large_rounds(ctx: AsyncContext, n: int) -> None:
    for _ in range(160 if n < 2 else 1):
        await ctx.emit(str(n) * 60_000)
    if n < 2:
        await ctx.continue_as_new(large_rounds.prepare(n + 1))
