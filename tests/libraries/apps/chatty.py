"""The tasks of test_task_logs.py. chatty.mjs has those that are not about Python's `logging`."""

import asyncio
import contextlib
import itertools
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from baton_tasks import Baton, Context, Failure, Permanent, Unreachable, prefer_main_thread

app = Baton("shop")
logger = logging.getLogger("shop")
exec(os.environ.get("SET_UP", ""))
print("importing")


@app.task
def say(text: str) -> None:
    print(text)


@app.task
def levels() -> None:
    print("printed", 1)
    logger.debug("a detail")
    logger.info("an %s", "event")
    logger.warning("two\nlines")
    try:
        raise KeyError("the cause")
    except KeyError:
        logger.exception("it broke")
    sys.stdout.write("no end")


@app.task
def crowd(name: str, count: int) -> None:
    print(name, "begins", end="")
    wait_for_all(name, count)
    print()
    (thread := threading.Thread(target=print, args=[name, "in a callback"])).start()
    thread.join()
    with ThreadPoolExecutor() as pool:
        pool.submit(logger.warning, subprocess.check_output(["echo", name, "in a child"], text=True).strip())


@app.task
async def async_crowd(name: str, count: int) -> None:
    print(name, "begins", end="")
    await asyncio.to_thread(wait_for_all, name, count)
    print()
    asyncio.get_running_loop().call_soon(print, name, "in a callback")
    await asyncio.sleep(0)
    await asyncio.to_thread(logger.warning, "%s in a child", name)


def wait_for_all(name: str, count: int) -> None:
    os.makedirs(f"crowd/{name}")
    while len(os.listdir("crowd")) < count:
        time.sleep(0.02)


@app.task
def flood(gate: str) -> None:
    for number in itertools.count():
        logger.info("%d %s", number, "x" * 1000)
        if number > 5000 and os.path.exists(gate):
            return print("the end")


@app.task
def crash() -> None:
    print("last words")
    os._exit(1)


@app.task(max_retries=1, retry_delay=0)
def own_messages(ctx: Context, url: str) -> None:
    print("try", ctx.retries)
    with contextlib.suppress(Unreachable):
        Baton("shop", url=url, retry_for=0.2).remote("say").enqueue()
    raise (Permanent if ctx.retries else Failure)("refused", details=1)


@app.task
def awkward() -> None:
    import installed

    installed.work()
    logging.getLogger("alone").error("the password is hunter2")
    logger.info("%d", "not a number")
    logging.info("through the root")


@app.task
def interrupted() -> int:
    def work() -> int:
        signal.signal(signal.SIGALRM, lambda *_: is_logging and is_logging.pop() / 0)
        signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
        count = 0
        while count < 50:
            try:
                is_logging.append(True)
                logger.info("é" * 4000)
                is_logging.clear()
            except ZeroDivisionError:
                count += 1
        signal.setitimer(signal.ITIMER_REAL, 0)
        return count

    is_logging: list[bool] = []
    return prefer_main_thread(work)
