"""Takes a step or a wait through its asks, in a thread or in a coroutine."""

from __future__ import annotations

import asyncio
import contextvars
import functools
import inspect
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from types import FunctionType
from typing import Any

from baton_tasks._errors import Suspended
from baton_tasks._steps.asks import Ask, Claim, Entry, Verdict, Word
from baton_tasks._steps.branch import STEP, TRY_IS_OVER
from baton_tasks._steps.journal import Journal
from baton_tasks._steps.sleepers import SleepingThread
from baton_tasks._steps.step import Program, Work

# If one of these were collected, its handler would be given `GeneratorExit`, catch that too, and run on.
PARKED: list[asyncio.Future[Any]] = []


def in_thread(journal: Journal, program: Program) -> Any:
    entry: Any = None
    while True:
        try:
            ask = program.send(entry)
        except StopIteration as end:
            return end.value
        entry = answer(journal, ask, journal.ask(ask))


def answer(journal: Journal, ask: Ask, verdict: Verdict | None) -> Entry:
    try:
        while verdict is None or verdict is Word.BEGIN:
            if verdict is Word.BEGIN:
                perform(journal, ask)
            if (verdict := journal.verdict_of(ask, sleeper := SleepingThread())) is None:
                journal.family.look()
                sleeper.sleep()
                verdict = journal.verdict_of(ask)
    except BaseException:
        # A signal's handler has raised.
        journal.give_up(ask, is_late=True)
        raise
    if isinstance(verdict, Suspended) and journal.is_abandoned:
        threading.Event().wait()
    return entry_of(verdict)


def entry_of(verdict: Verdict) -> Entry:
    if isinstance(verdict, BaseException):
        raise verdict
    return {} if isinstance(verdict, Word) else verdict


def perform(journal: Journal, ask: Ask) -> None:
    work: Work = ask.work
    work.began, token = time.monotonic(), STEP.set(work)
    try:
        if work.policy.timeout is None:
            result = work.call()
            result = journal.host.run_async(result) if inspect.isawaitable(result) else result
        else:
            result = journal.host.run_async(within_timeout(work))
    except BaseException as error:
        work.fail(ask, error)
    else:
        finish(ask, result)
    finally:
        STEP.reset(token)
        journal.leave()


#: What a step gives that has passed its timeout.
TOO_SLOW = object()


def finish(ask: Ask, result: Any) -> None:
    if result is TOO_SLOW:
        ask.work.time_out(ask)
    else:
        ask.work.succeed(ask, result)


async def within_timeout(work: Work) -> Any:
    """A plain function cannot be stopped, so it is left to end on a thread of its own."""
    begun, outcome, is_over = asyncio.Event(), Future[Any](), threading.Event()
    loop = asyncio.get_running_loop()

    def on_own_thread() -> None:
        loop.call_soon_threadsafe(begun.set)
        try:
            outcome.set_result((work.journal.host.run_plain(work.call), None))
        except BaseException as error:
            outcome.set_result((None, error))

    async def run() -> tuple[Any, BaseException | None]:
        TRY_IS_OVER.set(is_over)
        try:
            if is_async(work.function):
                begun.set()
                return await work.call(), None
            outcome.set_running_or_notify_cancel()
            threading.Thread(target=contextvars.copy_context().run, args=[on_own_thread], name="baton-step").start()
            result, error = await asyncio.wrap_future(outcome)
            return await result if inspect.isawaitable(result) else result, error
        except Exception as error:
            begun.set()
            return None, error

    running = loop.create_task(run())
    try:
        await begun.wait()
        is_in_time = bool((await asyncio.wait([running], timeout=work.policy.timeout))[0])
    finally:
        is_over.set()
        running.cancel()
    if not is_in_time:
        # Its `finally` ends before the next try begins.
        await asyncio.wait([running])
        return TOO_SLOW
    result, error = running.result()
    if error is not None:
        raise error
    return result


async def in_task(journal: Journal, program: Program) -> Any:
    entry: Any = None
    while True:
        try:
            ask = program.send(entry)
        except StopIteration as end:
            return end.value
        journal.check_not_nested(ask.claim.given)
        ask.branch, ask.coroutines = journal.family.this_task()
        if ask.coroutines:
            ask.coroutines.begin_counting()
        verdict = journal.ask(ask)
        entry = verdict if type(verdict) is dict else await aanswer(journal, ask, verdict)


async def aanswer(journal: Journal, ask: Ask, verdict: Verdict | None) -> Entry:
    loop, running = asyncio.get_running_loop(), None
    try:
        if isinstance(verdict, BaseException) and not journal.is_abandoned:
            # A loop that swallows the signal must not keep other calls from running.
            await asyncio.sleep(0)
        while verdict is None or verdict is Word.BEGIN:
            if verdict is Word.BEGIN:
                running = await start(journal, ask)
            if (verdict := journal.verdict_of(ask, sleeper := loop.create_future())) is None:
                journal.family.look()
                await sleep(journal, ask, sleeper)
                verdict = journal.verdict_of(ask)
    except BaseException:
        journal.give_up(ask, is_late=bool(ask.coroutines and ask.coroutines.is_late))
        if running:
            running.cancel()
        raise
    if running and isinstance(verdict, BaseException):
        running.cancel()
    if isinstance(verdict, Suspended) and journal.is_abandoned:
        PARKED.append(loop.create_future())
        await PARKED[-1]
    return entry_of(verdict)


async def sleep(journal: Journal, ask: Ask, sleeper: asyncio.Future[None]) -> None:
    try:
        await sleeper
    except asyncio.CancelledError:
        # A `TaskGroup` cancels a branch that is tidying up, as soon as another has done so.
        if not ask.branch.was_told or journal.is_over or (ask.coroutines and ask.coroutines.is_late):
            raise


async def start(journal: Journal, ask: Ask) -> asyncio.Task[None] | None:
    """Beside other branches a step has a task of its own, so that its branch is cancelled just as in a replay."""
    work: Work = ask.work
    token = STEP.set(work)
    try:
        if not (is_async(work.function) and journal.family.is_alone()):
            task = asyncio.get_running_loop().create_task(aperform(journal, ask, is_inline=False))
            task.add_done_callback(lambda _: journal.leave())
            return task
        try:
            await aperform(journal, ask, is_inline=True)
        finally:
            journal.leave()
        return None
    finally:
        STEP.reset(token)


async def aperform(journal: Journal, ask: Ask, is_inline: bool) -> None:
    work: Work = ask.work
    work.began = time.monotonic()
    try:
        if work.policy.timeout is not None:
            result = await within_timeout(work)
        elif is_async(work.function):
            result = await work.call()
        else:
            in_context: Callable[..., Any] = contextvars.copy_context().run
            rest = await asyncio.get_running_loop().run_in_executor(None, in_context, on_thread, journal, ask)
            if rest is None:
                return
            result = await rest
    except BaseException as error:
        if is_inline and isinstance(error, asyncio.CancelledError | GeneratorExit):
            raise
        work.fail(ask, error)
    else:
        finish(ask, result)


def on_thread(journal: Journal, ask: Ask) -> Any:
    """A thread cannot be cancelled, so it records its own work. It gives what is left to await, as a lambda may."""
    work: Work = ask.work
    if not journal.join(ask):
        return None
    try:
        result = journal.host.run_plain(work.call)
    except BaseException as error:
        work.fail(ask, error)
    else:
        if inspect.isawaitable(result):
            return result
        work.succeed(ask, result)
    finally:
        journal.leave()
    return None


def is_async(function: Any) -> bool:
    while isinstance(function, functools.partial):
        function = function.func
    if type(function) is FunctionType:
        return bool(function.__code__.co_flags & inspect.CO_COROUTINE)
    return (
        inspect.iscoroutinefunction(function)
        or inspect.iscoroutinefunction(type(function).__call__)
        or getattr(type(function), "_is_async", False)
    )


def let_others_tidy_up(journal: Journal) -> None:
    """One branch's `Cancelled` has ended the handler, and another may be in the steps of its `finally`."""
    ask = Ask(Claim("", journal.family.root, False), None)
    answer(journal, ask, journal.ask_to_be_last(ask))


async def alet_others_tidy_up(journal: Journal) -> None:
    ask = Ask(Claim("", journal.family.root, False), None)
    ask.branch, ask.coroutines = journal.family.this_task()
    await aanswer(journal, ask, journal.ask_to_be_last(ask))
