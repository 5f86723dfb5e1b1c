"""What one call has recorded, is running and is waiting for. Any thread can use it, and nothing here blocks."""

from __future__ import annotations

import asyncio
import threading
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from baton_tasks._errors import Failure, Permanent
from baton_tasks._steps.names import Names, misuse
from baton_tasks._steps.sleepers import Sleeper, wake

if TYPE_CHECKING:
    from baton_tasks._context import BaseContext

MOST_STEPS = 10_000
# A thread or a coroutine that is given the signal so often is catching it in a loop.
MOST_SIGNALS = 1_000

#: A step as the protocol has it, or the reply to one.
Entry = dict[str, Any]


class Host(Protocol):
    """What a call's steps need of whatever runs the call."""

    @property
    def loop(self) -> asyncio.AbstractEventLoop | None:
        """The one that async handlers share."""
        ...

    def record(self, name: str, result: bytes, seconds: float) -> Entry | None:
        """Gives the reply, or None if `Journal.recorded` will be given it."""
        ...

    def check_can_wait(self, name: str) -> None: ...

    def is_alone(self) -> bool:
        """Whether no other thread may be about to begin a step."""
        ...

    def run_async(self, work: Awaitable[Any]) -> Any:
        """From a thread."""
        ...

    def run_plain(self, work: Callable[[], Any]) -> Any:
        """On a thread that is not the call's own."""
        ...

    def abandon(self) -> None:
        """Reports the suspension of a handler that does not end."""
        ...


class Suspension(NamedTuple):
    #: As JSON. With none, the task is only handed back.
    wait: bytes | None


class Step:
    """One that runs in this call."""

    __slots__ = ("began", "call_key", "is_sent", "name", "reply", "result", "sleeper")

    def __init__(self, name: str, call_key: str) -> None:
        self.name, self.call_key, self.began = name, call_key, time.monotonic()
        self.is_sent = False
        self.result: Any = None
        self.reply: Entry | None = None
        self.sleeper: Sleeper | None = None

    def outcome(self) -> Any:
        if self.reply is None:
            raise asyncio.CancelledError
        if error := self.reply.get("error"):
            kind = Permanent if error.get("permanent") else Failure
            raise kind(f"the step `{self.name}` was not recorded: {error.get('message')}", type=error.get("type"))
        return self.result


#: The step that this code runs in.
STEP: ContextVar[Step | None] = ContextVar("baton_step", default=None)


class Journal:
    def __init__(self, context: BaseContext, recorded: Iterable[Entry], host: Host) -> None:
        self.host, self._context, self._key = host, context, context._key
        self._recorded = {entry["name"]: entry for entry in recorded}
        self._count = len(self._recorded)
        self._lock = threading.Lock()
        self._names = Names()
        self._running = 0
        self._unanswered: dict[str, Step] = {}
        self._waits: dict[object, bytes | None] = {}
        self._until_idle: list[Sleeper] = []
        self._signals: Counter[object] = Counter()
        self._is_stopping = self._has_ended = self._is_shut = False
        #: It changes whenever the handler gets on with a step, recorded or not.
        self.activity = 0
        #: Once it is set, it is the call's outcome.
        self.suspension: Suspension | None = None
        self._suspended_at = 0.0
        self.is_abandoned = False

    def take(self, name: str) -> str:
        with self._lock:
            if self.suspension:
                return name
            self._check_not_nested(name)
            if self._has_ended:
                raise too_late()
            if self._context.action == "revert":
                raise misuse(f"`{name}` is in a revert, which cannot have steps or waits")
            return self._names.take(name)

    def _check_not_nested(self, name: str) -> None:
        if (outer := STEP.get()) and outer.call_key is self._key:
            raise misuse(
                f"`{name}` is inside the step `{outer.name}`, and steps and waits cannot be nested. "
                f"Call the function of `{outer.name}` directly, or make it a subtask"
            )

    def find(self, name: str) -> Entry | None:
        """What is recorded under this name. Call it only while there is no suspension."""
        self._check_not_nested(name)
        with self._lock:
            self._check_is_wanted()
            self.activity += 1
            entry = self._recorded.get(name)
            if entry is None and self._count >= MOST_STEPS:
                raise Permanent(
                    f"`{name}` would be one more than the {MOST_STEPS:,} steps that a run can have; "
                    "enqueue another task to go on from here",
                    type="too_many_steps",
                )
            return entry

    @property
    def is_over(self) -> bool:
        return self._has_ended or self._is_shut

    def _check_is_wanted(self) -> None:
        if self.is_over and not self.suspension:
            raise asyncio.CancelledError

    # Steps

    def begin(self, name: str) -> Step | None:
        """None if it must not run, and the call is to be suspended."""
        with self._lock:
            self._check_is_wanted()
            if self.suspension or self._is_stopping:
                return None
            self._running += 1
            self._count += 1
            return Step(name, self._key)

    def join(self) -> bool:
        """For the thread of a step, which may outlast the coroutine that began it. If true, it must `leave`."""
        with self._lock:
            if self.suspension or self._is_shut:
                return False
            self._running += 1
            return True

    def record(self, step: Step, text: bytes, result: Any) -> None:
        with self._lock:
            step.is_sent, step.result = True, result
            if self._is_shut:
                return
            # Under the lock, so that the line cannot follow the call's answer.
            if (reply := self.host.record(step.name, text, time.monotonic() - step.began)) is None:
                self._unanswered[step.name] = step
            else:
                self._note(step, reply)

    def wake_on_reply(self, step: Step, sleeper: Sleeper) -> bool:
        """False if there is nothing to wait for."""
        with self._lock:
            step.sleeper = sleeper
            return step.name in self._unanswered

    def recorded(self, reply: Entry) -> list[Sleeper]:
        """Gives those that are to be woken."""
        with self._lock:
            if (step := self._unanswered.pop(reply["name"], None)) is None:
                return []
            self._note(step, reply)
            return self._if_idle() + ([] if step.sleeper is None else [step.sleeper])

    def _note(self, step: Step, reply: Entry) -> None:
        step.reply, context = reply, self._context
        context.retries = reply.get("retries", context.retries)
        context.last_try = reply.get("last_try", context.last_try)
        self._is_stopping |= bool(reply.get("stopping"))

    def leave(self, begun: Step | None = None) -> None:
        with self._lock:
            self._running -= 1
            self.activity += 1
            if begun and not begun.is_sent:
                self._count -= 1
            sleepers = self._if_idle()
        if sleepers:
            wake(sleepers)

    def _is_busy(self) -> bool:
        return bool(self._running or self._unanswered)

    def _if_idle(self) -> list[Sleeper]:
        return [] if self._is_busy() else self._take_waiters()

    def _take_waiters(self) -> list[Sleeper]:
        sleepers, self._until_idle = self._until_idle, []
        return sleepers

    # Waits

    @contextmanager
    def pending(self, wait: bytes | None) -> Iterator[None]:
        ticket = object()
        with self._lock:
            self._waits[ticket] = wait
        try:
            yield
        finally:
            with self._lock:
                del self._waits[ticket]

    def wake_when_idle(self, sleeper: Sleeper) -> bool:
        """False if no step is running."""
        with self._lock:
            self._check_is_wanted()
            if is_busy := self._is_busy():
                self._until_idle.append(sleeper)
            return is_busy

    def suspend_if_quiet(self, since: int) -> None:
        """For the first of the pending waits, if `activity` is still `since`."""
        with self._lock:
            self._check_is_wanted()
            if not self.suspension and not self._is_busy() and self.activity == since:
                self._suspended_at = time.monotonic()
                waits = list(self._waits.values())
                # A step that is held back may be what the wait beside it is waiting for, so it must run first.
                self.suspension = Suspension(None if None in waits else waits[0])

    def count_signal(self, receiver: object) -> None:
        with self._lock:
            self._signals[receiver] += 1
            is_looping = self._signals[receiver] > MOST_SIGNALS
        if is_looping:
            self.host.abandon()

    # The call's end

    def is_overdue(self, seconds: float) -> bool:
        """Whether the handler still runs, so long after it was given the signal."""
        return bool(self.suspension) and not self._has_ended and time.monotonic() - self._suspended_at > seconds

    def end(self) -> None:
        """The handler has ended. Nothing more begins, but a step that is running can still be recorded."""
        with self._lock:
            self._has_ended = True
            sleepers = self._take_waiters()
        wake(sleepers)

    def shut(self) -> None:
        """The call is cancelled or answered, so nothing more is recorded."""
        with self._lock:
            self._is_shut = True
            sleepers = [step.sleeper for step in self._unanswered.values() if step.sleeper is not None]
            sleepers += self._take_waiters()
            self._unanswered.clear()
        wake(sleepers)


def too_late() -> Permanent:
    return misuse("the handler has ended, so it can have no more steps or waits")
