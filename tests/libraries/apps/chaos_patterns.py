"""The handlers of the chaos test's order keys, batches, events and schedules. chaos_patterns.mjs has the same."""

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


@app.task(on=news, **HARDY)
def subscriber(data: str) -> str:
    return data


@app.task(**HARDY)
def tick(ctx: Context, n: int) -> None:
    begin(f"tick/{ctx.scheduled_at.timestamp():.0f}/{ctx.job_id}", ctx)


@app.on_failure(**HARDY)
def alert(failed: FailedTask) -> str:
    return failed.id
