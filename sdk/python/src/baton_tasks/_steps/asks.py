"""What a branch asks for, and what it is given."""

from __future__ import annotations

import asyncio
import enum
from typing import Any, NamedTuple

from baton_tasks._steps.branch import Branch
from baton_tasks._steps.coroutines import Coroutines, resolve
from baton_tasks._steps.sleepers import SleepingThread

#: A record as the protocol has it, or another message about one.
Entry = dict[str, Any]


class Suspension(NamedTuple):
    """The call ends by the signal, whatever its handler makes of that. With an `error`, it has failed."""

    error: BaseException | None = None


class Claim:
    """One use of a name, such as the second `poll` of some branch."""

    __slots__ = ("ask", "branch", "given", "is_late", "name", "note", "nth")

    def __init__(self, given: str, branch: Branch, is_late: bool) -> None:
        self.given, self.branch = given, branch
        #: It is no reaction to an outcome, so another branch might have come first.
        self.is_late = is_late
        self.nth = 0
        #: Such as `poll#2`. It is None while a replay cannot tell yet.
        self.name: str | None = None
        #: The hidden record that gives this branch the name, until it has been recorded.
        self.note: str | None = None
        #: What waits for one of those two.
        self.ask: Ask | None = None


class Word(enum.Enum):
    BEGIN = "run the step, and then wait for its outcome"
    GO_ON = "there is no outcome to give"


#: An exception is raised in the branch.
Verdict = Entry | Word | BaseException


class Ask:
    """A branch's wait for one record. With no `name`, it waits for its claim to be given one."""

    __slots__ = ("branch", "claim", "coroutines", "has_begun", "name", "request", "sleeper", "verdict", "work")

    def __init__(self, claim: Claim, name: str | None, request: bytes | None = None, work: Any = None) -> None:
        self.claim, self.name = claim, name
        #: A wait's JSON, or a step's function.
        self.request, self.work = request, work
        #: The one that awaits it, which need not be the one that took the name.
        self.branch = claim.branch
        self.has_begun = False
        self.verdict: Verdict | None = None
        self.sleeper: SleepingThread | asyncio.Future[None] | None = None
        self.coroutines: Coroutines | None = None

    def give(self, verdict: Verdict) -> None:
        self.verdict, self.branch.in_baton = verdict, verdict is Word.BEGIN
        sleeper, self.sleeper = self.sleeper, None
        if isinstance(sleeper, SleepingThread):
            sleeper.wake()
        elif sleeper is not None and self.coroutines:
            self.coroutines.wake(sleeper)
        elif sleeper is not None:
            sleeper.get_loop().call_soon_threadsafe(resolve, sleeper)
