"""Baton's library, with a worker's tasks. As a program it is the client."""

import json
import os
import urllib.request
from typing import Any

from measure import PATIENCE, Client, main
from work import HANDLERS, METHOD, ORDER, STEPS, pass_on

from baton_tasks import AsyncContext, Baton

app = Baton("bench")


async def steps(ctx: AsyncContext, n: int, order: Any = None, count: int = STEPS) -> dict[str, int]:
    value = {"n": n}
    for _ in range(count):
        value = await ctx.step("pass on", pass_on, value)
    return value


async def sleeps(ctx: AsyncContext, n: int) -> None:
    await ctx.step("pass on", pass_on, {"n": n})
    await ctx.sleep("sleep", "30d")


async def drains(ctx: AsyncContext, count: int) -> int:
    return sum([await ctx.receive("number") for _ in range(count)])


async def answer(question: str, size: int) -> str:
    return question.ljust(size)


async def chats(ctx: AsyncContext, turns: int, size: int) -> int:
    total = 0
    for _ in range(turns):
        question = await ctx.receive("question")
        total += len(await ctx.step("answer", answer, question, size))
    return total


handlers = (*HANDLERS.values(), steps, sleeps, drains, chats)
tasks = {handler.__name__: app.task(name=handler.__name__)(handler) for handler in handlers}


def api(path: str) -> Any:
    with urllib.request.urlopen(f"{os.environ['BATON_URL']}/v1/{path}") as reply:
        return json.load(reply)


class BatonClient(Client):
    def add(self, n: int) -> Any:
        return tasks[METHOD].enqueue(n, ORDER)

    def submit(self, numbers: range) -> list[Any]:
        return app.enqueue_all(tasks[METHOD].prepare(n, ORDER) for n in numbers)

    def stored(self) -> int:
        return int(api("stats")["tasks"]["FINISHED"])

    def result(self, handle: Any) -> object:
        return handle.result(timeout=PATIENCE)

    def results(self, handles: list[Any]) -> list[object]:
        stored, cursor = {}, ""
        while cursor is not None:
            page = api(f"tasks?status=FINISHED&limit=1000{cursor}")
            stored.update((task["id"], task["result"][0]) for task in page["tasks"])
            cursor = f"&cursor={page['next']}" if page.get("next") else None
        return [stored.get(handle.id) for handle in handles]


if __name__ == "__main__":
    main(BatonClient())
