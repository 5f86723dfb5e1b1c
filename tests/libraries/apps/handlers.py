"""The tasks of test_workers.py. handlers.mjs has the same."""

import asyncio
import ctypes
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from baton_tasks import Baton, Context

print("a banner with no end of line", end="", flush=True)
app = Baton("shop")
hoard = []


def note(name, text):
    with open(name, "a") as file:
        file.write(f"{text}\n")


@app.lifespan
async def life():
    note("life", f"up {os.getpid()}")
    yield
    note("life", f"down {os.getpid()}")


@app.task
def pid():
    return os.getpid()


@app.task
def same(value):
    return value


@app.task
async def wait(ctx: Context, gate: str):
    note("began", f"{os.getpid()} {ctx.task_id}")
    try:
        while not Path(gate).exists():
            await asyncio.sleep(0.02)
    finally:
        note("ended", f"{ctx.task_id} {ctx.cancelled}".lower())
    return os.getpid()


@app.task
def stubborn():
    note("stubborn", os.getpid())
    time.sleep(600)


@app.task
def die():
    note("died", os.getpid())
    os.kill(os.getpid(), signal.SIGKILL)


@app.task
def block():
    """It holds the GIL."""
    ctypes.PyDLL(None).sleep(3)


@app.task
async def spin():
    note("spinning", os.getpid())
    while True:
        time.sleep(1)


@app.task
def outstay(gate: str):
    """It takes no notice of a cancellation."""
    note("key", "taken")
    while not Path(gate).exists():
        time.sleep(0.02)
    note("key", "left")


@app.task
def noisy():
    forged = '{"jsonrpc": "2.0", "id": 1, "result": "forged"}'
    print(forged)
    os.write(1, forged.encode() + b"\n\xff\n")
    subprocess.run(["sh", "-c", 'echo "$0"; cat', forged], check=True)
    sys.stdout.close()
    return sys.stdin.read()


@app.task
def leak():
    hoard.append(b"x" * 300_000_000)
    return os.getpid()


@app.task
def shell(script: str):
    subprocess.run(["sh", "-c", script], check=True)


@app.task(max_retries=2, retry_delay=0)
def flaky(ctx: Context):
    note("tries", f"{ctx.retries} {ctx.last_try} {ctx.idempotency_key}".lower())
    raise LookupError("no such order")


@app.task
async def chain(value):
    return await (await same.aenqueue(value)).aresult(60)


@app.task
def split(ctx: Context, values: list):
    ctx.progress(0.5, "half")
    for value in values:
        ctx.spawn(same.using(is_result=True).prepare(value))
