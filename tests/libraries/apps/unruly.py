"""The functions of test_python_handlers.py, served both by an application and by a `Worker`."""

import asyncio
import contextvars
import dataclasses
import functools
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

from baton_tasks import Baton, Context, Failure, Permanent, Worker

app, worker = Baton("shop"), Worker()
user = contextvars.ContextVar("user", default="nobody")
pool = ThreadPoolExecutor()
# Scripts do this as they are imported.
asyncio.run(asyncio.sleep(0))


def both(function):
    app.task(function)
    return worker.method(function)


def note(name, text):
    with open(name, "a") as file:
        file.write(f"{text}\n")


@both
def pid():
    return os.getpid()


def charge(name):
    time.sleep(0.3)
    note(name, "charge")


@both
async def gather(ctx: Context, how: str):
    if ctx.action == "revert":
        return note(how, "refund")

    async def charge_later():
        try:
            await asyncio.sleep(600)
        finally:
            await asyncio.sleep(0.1)
            note(how, "charge")

    async def refuse():
        await asyncio.sleep(0.05)
        raise Permanent("refused")

    await asyncio.gather(charge_later() if how == "task" else asyncio.to_thread(charge, how), refuse())


@both
def abandon(ctx: Context, how: str):
    if ctx.action == "revert":
        return note(how, "refund")
    if how == "pool":
        pool.submit(charge, how)
        time.sleep(0.05)
    else:
        threading.Thread(target=charge, args=[how]).start()
    raise Permanent("refused")


@both
async def forget():
    async def forever():
        try:
            await asyncio.sleep(600)
        finally:
            note("forgotten", "ended")

    asyncio.create_task(forever())


class Declined(Permanent):
    def __init__(self, code):
        self.code = code


class Mute(Exception):
    def __str__(self):
        raise RuntimeError

    @property
    def __notes__(self):
        raise RuntimeError


@dataclasses.dataclass(frozen=True)
class Frozen(Permanent):
    code: int


class Odd(BaseException):
    pass


@both
async def raises(ctx: Context, how: str):
    ctx.progress(float("nan"), "bad \udcff")

    async def permanent():
        raise Permanent("declined", type="card")

    if how == "group":
        async with asyncio.TaskGroup() as group:
            group.create_task(permanent())
    raise {
        "negative": Failure("busy", retry_after=-0.5),
        "nan": Failure("busy", retry_after=float("nan"), details={1}),
        "words": Failure("busy", retry_after="in a while"),
        "date": Failure("busy", retry_after="Fri, 01 Jan 2100 00:00:00 GMT"),
        "datetime": Failure("busy", retry_after=datetime(2100, 1, 1, tzinfo=timezone.utc)),
        "timedelta": Failure("busy", retry_after=datetime(2100, 1, 1) - datetime.now() + timedelta(days=1)),
        "subclass": Declined(51),
        "frozen": Frozen(51),
        "details": Failure("busy", details={"code": 51}),
        "mute": Mute(),
        "base": Odd("not an Exception"),
        "cancelled": asyncio.CancelledError("by itself"),
        "long": ValueError("row " * 25_000),
    }[how]


@both
def spoil(how: str):
    seen = user.get()
    user.set(how)
    print("before")
    if how == "close":
        for stream in (sys.stdout, sys.stderr, sys.stdin):
            stream.close()
    elif how == "detach":
        sys.stdout.detach()
    elif how == "none":
        sys.stdout = None
    elif how == "fork" and (child := os.fork()):
        assert os.waitpid(child, 0)[1] == 0
    return [seen, os.getpid()]


def square(number):
    return number * number


@both
def processes(method: str):
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as children:
        return children.submit(square, 7).result()


@functools.cache
def shared_pool():
    return ProcessPoolExecutor(1, multiprocessing.get_context("fork"))


@both
def use_pool(fails: bool):
    child = shared_pool().submit(os.getpid).result()
    if fails:
        raise ValueError(child)
    return child


def linger(name):
    note(name, os.getpid())
    time.sleep(600)


@both
def orphan(method: str):
    if method == "os.fork":
        if not os.fork():
            linger(method)
    else:
        multiprocessing.get_context(method).Process(target=linger, args=[method]).start()
    while not os.path.exists(method):
        time.sleep(0.01)
    time.sleep(0.05)
    raise ValueError


@both
def system(command: str):
    return os.system(command)


@both
def same(value):
    return value


# A `Worker` ends with `sys.exit`, and blocks as it likes, so the rest is only the application's.


@app.task
async def run_program(how: str):
    command = f"echo $$ >{how}; exec sleep 600"
    run = functools.partial(subprocess.run, command, shell=True)
    if how == "executor":
        await asyncio.get_running_loop().run_in_executor(None, run)
    elif how == "submit":
        await asyncio.wrap_future(pool.submit(run))
    elif how == "system":
        await asyncio.to_thread(os.system, command)
    else:
        threading.Thread(target=run).start()
        await asyncio.sleep(600)


@app.task
def leave():
    sys.exit(3)


@app.task
async def leave_in_a_task():
    async def inner():
        exit(3)

    await asyncio.create_task(inner())


@app.task
async def stop_the_loop():
    asyncio.get_running_loop().stop()
    await asyncio.sleep(0.01)


@app.task
async def hog():
    while not os.path.exists("gate"):
        time.sleep(0.02)  # the line that blocks


@app.task
def poll(ctx: Context):
    note("polling", "began")
    while not ctx.cancelled:
        time.sleep(0.01)
    note("polling", "saw it")


if __name__ == "__main__":
    worker.run()
