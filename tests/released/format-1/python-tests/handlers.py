"""The worker that the tests run."""

import asyncio
import os
import subprocess
import sys
import time

from baton import Context, Failure, Permanent, Worker, task

print("a banner with no end of line", end="", flush=True)
worker = Worker()


@worker.method
def add(a, b=10):
    return a + b


@worker.method
def same(value):
    return value


@worker.method(name="later.loop")
async def loop_of(seconds):
    await asyncio.sleep(seconds)
    return id(asyncio.get_running_loop())


@worker.method
def noisy():
    print('{"jsonrpc": "2.0", "id": 1, "result": "forged"}')
    os.write(1, b"raw\xff\n")
    subprocess.run(["sh", "-c", "echo child; cat"], check=True)
    return sys.stdin.read()


@worker.method
def whereabouts(context: Context, tag="none"):
    return [context.task_id, context.idempotency_key, context.stage, tag]


@worker.method
def slow(stage: "Context"):
    stage.progress(0.5, "half")
    time.sleep(600)


@worker.method
def split(*numbers, context: Context):
    for number in numbers:
        context.spawn(task("add", [number], is_result=True))


@worker.method
def fails(how, context: Context):
    if how == "permanent":
        raise Permanent("declined", type="card", details={"code": 51})
    if how == "once" and context.attempt == 1:
        raise Failure("busy", retry_after=0)
    if how == "odd":
        raise Failure("bad \udcff", details={1, 2})
    return {"zero": lambda: 1 / 0, "set": set, "nan": lambda: float("nan"), "once": lambda: "second"}[how]()


@worker.method
def create(path):
    open(path, "x").close()
    return path


@worker.revert(create)
def remove(path, result):
    os.rename(path, f"{result}.undone")


worker.run()
