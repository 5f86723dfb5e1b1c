"""What the functions of durable.py need, for async handlers and for plain ones."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def note(ctx, text):
    with open(f"{ctx.task_id}.notes", "a") as file:
        file.write(f"{text}\n")
    return text


def is_open(ctx, name):
    return Path(f"{ctx.task_id}.{name}").exists()


async def async_gate(ctx, name):
    note(ctx, name)
    while not is_open(ctx, name):
        await asyncio.sleep(0.01)
    return name


def plain_gate(ctx, name):
    note(ctx, name)
    while not is_open(ctx, name) and not ctx.cancelled:
        time.sleep(0.01)
    return name


async def async_together(*branches):
    return await asyncio.gather(*(branch() for branch in branches))


def plain_together(*branches):
    with ThreadPoolExecutor(len(branches)) as pool:
        return [job.result() for job in [pool.submit(branch) for branch in branches]]


async_pause, plain_pause = asyncio.sleep, time.sleep
