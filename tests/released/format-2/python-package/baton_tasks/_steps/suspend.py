"""Suspends a call, once the steps beside the wait have ended."""

import asyncio
import threading
import time
from typing import Any, NoReturn

from baton_tasks._errors import Suspended
from baton_tasks._steps.journal import Journal
from baton_tasks._steps.sleepers import SleepingThread, running_loop

# How long nothing must happen first. A branch takes a few turns of the loop to get from one `gather` to the next.
QUIET_TURNS = 8
QUIET_SECONDS = 0.05

# If one of these were collected, its handler would be given `GeneratorExit`, catch that too, and run on.
PARKED: list[asyncio.Future[Any]] = []


def suspend(journal: Journal, wait: bytes | None) -> NoReturn:
    with journal.pending(wait):
        while not journal.suspension:
            if journal.wake_when_idle(sleeper := SleepingThread()):
                sleeper.sleep()
                continue
            since = journal.activity
            if not journal.host.is_alone():
                time.sleep(QUIET_SECONDS)
            journal.suspend_if_quiet(since)
    journal.count_signal(threading.get_ident())
    if journal.is_abandoned:
        threading.Event().wait()
    raise Suspended


async def asuspend(journal: Journal, wait: bytes | None) -> NoReturn:
    if not journal.is_abandoned:
        with journal.pending(wait):
            await until_suspended(journal)
        journal.count_signal(asyncio.current_task())
    if journal.is_abandoned and (loop := running_loop() or journal.host.loop):
        PARKED.append(loop.create_future())
        await PARKED[-1]
    raise Suspended


async def until_suspended(journal: Journal) -> None:
    if journal.is_over and not journal.suspension:
        # A loop that swallows its cancellation must not keep other calls from running.
        await asyncio.sleep(0)
    while not journal.suspension:
        if journal.wake_when_idle(sleeper := asyncio.get_running_loop().create_future()):
            await sleeper
            continue
        since = journal.activity
        for _ in range(QUIET_TURNS):
            await asyncio.sleep(0)
            if journal.suspension:
                return
        journal.suspend_if_quiet(since)
