"""The chaos test's order keys, batches, events, schedules and streams. chaos_patterns.mjs has the same."""

import asyncio
import os

from baton_tasks import AsyncContext, Baton, Context, Event, FailedTask, Permanent

app = Baton("python")
news = Event("news", str)
record = os.open("calls.txt", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
HARDY = {"max_retries": 50, "retry_delay": 0.02, "max_restarts": 1_000}


def begin(name: str, task, how: str = "") -> str | Exception:
    call = f"{name} {task.attempt} {os.getpid()}"
    os.write(record, f"{call}\n".encode())
    if how == "flaky" and not task.retries:
        return ConnectionError("as planned")
    return Permanent("as planned") if how == "fails" else call


@app.task(**HARDY)
async def ordered(ctx: Context, how: str) -> str:
    outcome = begin(ctx.task_id, ctx, how)
    await asyncio.sleep(0.005)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


@app.batch(size=8, wait="20ms", **HARDY)
async def items(ctx: Context, all_params: list[dict]) -> list[str | Exception]:
    outcomes = [begin(item.task_id, item, params["how"]) for item, params in zip(ctx.items, all_params, strict=True)]
    await asyncio.sleep(0.02)
    return outcomes


@app.task(**HARDY)
async def listens(ctx: AsyncContext, how: str) -> list[str]:
    return [await ctx.receive(news.key(ctx.task_id)) for _ in range(3)]


@app.task(**HARDY)
async def talks(ctx: AsyncContext, how: str) -> list[str]:
    async def speak(part: int) -> list[str]:
        words = [f"{part}.{n} of attempt {ctx.attempt}" for n in range(4)]
        for word in words:
            await ctx.emit(word)
            await asyncio.sleep(0.03)
        if how == "flaky" and part == 1 and not ctx.retries:
            raise ConnectionError("as planned")
        return words

    said = []
    for part in range(3):
        await ctx.emit(f"part {part}")
        said += [f"part {part}", *await ctx.step("speak", speak, part)]
        await ctx.sleep("pause", 0.02)
    return said


@app.task(on=news, **HARDY)
def subscriber(data: str) -> str:
    return data


@app.task(**HARDY)
def tick(ctx: Context, n: int) -> None:
    begin(f"tick/{ctx.scheduled_at.timestamp():.0f}/{ctx.job_id}", ctx)


@app.on_failure(**HARDY)
def alert(failed: FailedTask) -> str:
    return failed.id
