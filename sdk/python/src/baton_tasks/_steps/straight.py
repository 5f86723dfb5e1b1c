"""A shorter way for the usual step: one with no options, of a handler that has one branch and nothing to replay."""

from typing import Any

from baton_tasks._steps import results, run
from baton_tasks._steps.asks import Ask, Claim, Word
from baton_tasks._steps.branch import STEP
from baton_tasks._steps.journal import Journal
from baton_tasks._steps.step import NO_OPTIONS, Work, outcome_of, step


def in_thread(journal: Journal, claim: Claim, function: Any, args: Any, kwargs: Any) -> Any:
    name = claim.name or ""
    codec = results.of_function(name, function)
    ask = Ask(claim, name, None, Work(journal, name, function, lambda: function(*args, **kwargs), codec, NO_OPTIONS))
    if not journal.begin_straight(ask):
        return run.in_thread(journal, step(journal, claim, NO_OPTIONS, function, args, kwargs))
    return outcome_of(journal, run.answer(journal, ask, Word.BEGIN), codec)


async def in_task(journal: Journal, claim: Claim, function: Any, args: Any, kwargs: Any) -> Any:
    name, coroutines = claim.name or "", journal.family.only_task()
    codec = results.of_function(name, function)
    ask = Ask(claim, name, None, Work(journal, name, function, lambda: function(*args, **kwargs), codec, NO_OPTIONS))
    if not (coroutines and journal.begin_straight(ask)):
        return await run.in_task(journal, step(journal, claim, NO_OPTIONS, function, args, kwargs))
    ask.coroutines, token = coroutines, STEP.set(ask.work)
    try:
        try:
            await run.aperform(journal, ask, is_inline=True)
        finally:
            STEP.reset(token)
            journal.leave()
        if (verdict := journal.verdict_of(ask, sleeper := coroutines.loop.create_future())) is None:
            await sleeper
            verdict = ask.verdict
    except BaseException:
        journal.give_up(ask, is_late=True)
        raise
    assert verdict is not None
    return outcome_of(journal, run.entry_of(verdict), codec)
