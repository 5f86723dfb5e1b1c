"""The probe executor's method `function`, in Python. The variable LANGUAGE is `async` or `threads`."""

import asyncio
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from baton_tasks import AsyncContext, Baton, Context

app = Baton(os.environ["LANGUAGE"])


def work(ctx: Any, script: dict[str, str]) -> str:
    with open("record.jsonl", "a") as record:
        record.write(json.dumps({"event": "Begin", "key": ctx.idempotency_key}) + "\n")
    while not os.path.exists(script.get("wait_for", ".")):
        time.sleep(0.01)
    return script["returns"]


def ask(ctx: Any, part: dict[str, Any]) -> Any:
    if "step" in part:
        return ctx.step(part["step"], work, ctx, part["script"])
    if "sleep" in part:
        return ctx.sleep(part["sleep"], part["time"])
    if "receive" in part:
        return ctx.receive(part["receive"], timeout=part.get("timeout"))
    if "call" in part:
        return ctx.call(part["call"], function.prepare(part["task"]))
    tasks = [function.prepare(each) for each in part["tasks"]]
    return ctx.gather(part["gather"], tasks, concurrency=part.get("concurrency"))


async def on_the_loop(ctx: AsyncContext, parts: list[Any]) -> list[Any]:
    async def do(part: dict[str, Any]) -> Any:
        if "together" in part:
            return await asyncio.gather(*(on_the_loop(ctx, branch) for branch in part["together"]))
        if "catch" not in part:
            return await ask(ctx, part)
        try:
            return await ask(ctx, part["catch"])
        except TimeoutError:
            return "timeout"

    return [await do(part) for part in parts]


def in_threads(ctx: Context, parts: list[Any]) -> list[Any]:
    def do(part: dict[str, Any]) -> Any:
        if "together" in part:
            with ThreadPoolExecutor() as pool:
                return list(pool.map(lambda branch: in_threads(ctx, branch), part["together"]))
        if "catch" not in part:
            return ask(ctx, part)
        try:
            return ask(ctx, part["catch"])
        except TimeoutError:
            return "timeout"

    return [do(part) for part in parts]


function = app.task(name="function")(on_the_loop if app.name == "async" else in_threads)
