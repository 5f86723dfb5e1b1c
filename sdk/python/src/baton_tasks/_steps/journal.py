"""What a call's branches do with its records: ask, run steps, give up, and end. Any thread can use it."""

from __future__ import annotations

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from baton_tasks._errors import Failure, Permanent, Suspended
from baton_tasks._json import encode
from baton_tasks._names import HIDDEN, PATCHED, checked_name, misuse, suffixed
from baton_tasks._steps.asks import Ask, Claim, Entry, Suspension, Verdict, Word
from baton_tasks._steps.blame import Blame
from baton_tasks._steps.branch import STEP, Branch
from baton_tasks._steps.family import Family
from baton_tasks._steps.host import Host
from baton_tasks._steps.replay import MOST_STEPS, Replay
from baton_tasks._steps.sleepers import SleepingThread

# A thread or a coroutine that is given the signal so often is catching it in a loop.
MOST_SIGNALS = 1_000


class Journal(Replay):
    _signals: Counter[Branch] | None = None
    #: The name of what was given up after outside work.
    _lost: str | None = None
    is_abandoned = False

    def __init__(
        self,
        call: Mapping[str, Any],
        host: Host,
        family: Family,
        defaults: Callable[[], bytes | None] | None = None,
    ) -> None:
        """`defaults` gives the params with what validation has added to them, if it has."""
        super().__init__(call, host, family)
        self.key: str = call["idempotency_key"]
        self._call, self._defaults, self._has_asked = call, defaults, False
        self.blame = Blame()
        self._patches: dict[str, bool] = {}
        self.has_ended = self._is_shut = False

    @property
    def is_over(self) -> bool:
        return self.has_ended or self._is_shut or self.suspension is not None

    # Names and notes

    def take(self, name: str, branch: Branch, is_late: bool, is_wait: bool) -> Claim:
        """`is_late` matters only if the handler has other branches."""
        with self.family.lock:
            if self.suspension:
                return Claim(name, branch, False)
            self._check_may_ask(name)
            self.host.check_can_ask(name, is_wait)
            claim = Claim(checked_name(name), branch, is_late and not self.family.is_alone())
            if self._lost:
                message = (
                    f"`{self._lost}` was given up after work that is in no step, as by a timeout of asyncio, so a "
                    f"replay might not come to `{name}`. Give the step or the `receive` its own `timeout=`, or race "
                    "only steps and waits"
                )
                self.fail(misuse(message))
            elif not self._is_shut:
                self.blame.go_on()
                self.names.take(claim)
            return claim

    def take_straight(self, name: str) -> Claim | None:
        """For a step of the handler's only branch. None if it must go the usual way."""
        if not self.is_straight or self.has_ended or self._is_shut or self._lost:
            return None
        with self.family.lock:
            if STEP.get():
                self.check_not_nested(name)
            if not self._has_asked:
                self._check_may_ask(name)
            self.host.check_can_ask(name, False)
            claim = Claim(checked_name(name), self.family.root, False)
            self.blame.go_on()
            self.names.take_first_hand(claim)
            return claim

    def begin_straight(self, ask: Ask) -> bool:
        """False if it must go the usual way after all."""
        with self.family.lock:
            if not self.is_straight or self._live or self._count >= MOST_STEPS or self.has_ended or self._is_shut:
                return False
            self._live[ask], self._count, self._running = None, self._count + 1, self._running + 1
            ask.has_begun = ask.branch.in_baton = True
            return True

    def _check_may_ask(self, name: str) -> None:
        if self.has_ended:
            raise too_late()
        if not self._has_asked:
            if self._call["action"] == "revert":
                raise misuse(f"`{name}` is in a revert, which cannot have steps or waits")
            if not self._call.get("waits"):
                message = f"the executor is too old to run `{name}` for this version of the library; upgrade it"
                raise Failure(message, type="invalid_step")
            self._has_asked = True
            self._note_the_input()

    def check_not_nested(self, name: str) -> None:
        if (outer := STEP.get()) and outer.call_key is self.key:
            raise misuse(
                f"`{name}` is inside the step `{outer.name}`, and steps and waits cannot be nested. "
                f"Call the function of `{outer.name}` directly, or make it a subtask"
            )

    def _note_the_input(self) -> None:
        if HIDDEN in self.records.notes or self._is_shut:
            return
        try:
            filled = self._defaults() if self._defaults else None
        except ValueError as error:
            return self.fail(misuse(f"the function's input {error}"))
        if filled or self._call.get("cleanup"):
            self.note(HIDDEN, filled or b"null")

    def add_note(self, name: str, result: bytes) -> None:
        with self.family.lock:
            if not self.is_over:
                self.note(name, result)

    def patched(self, name: str) -> bool:
        with self.family.lock:
            if name not in self._patches and not self.suspension:
                self.check_not_nested(name)
                self._check_may_ask(name)
                marker = suffixed(checked_name(name), PATCHED)
                is_marked = marker in self.records.notes
                self._patches[name] = is_marked or not self.records.are_to_come
                if self._patches[name] and not is_marked:
                    self.add_note(marker, b"true")
            if self.suspension:
                raise Suspended
            return self._patches[name]

    def continue_as_new(self, task: bytes) -> None:
        with self.family.lock:
            if self._is_shut and not self.suspension:
                raise asyncio.CancelledError
            if not self.suspension:
                self.check_not_nested("continue_as_new")
                self._check_may_ask("continue_as_new")
                self.host.check_can_ask("continue_as_new", is_wait=True)
                self.suspend(Suspension())
                self.host.send("continue", b'"task":%s' % task)
        self.family.look()

    def fail(self, error: BaseException) -> None:
        """Ends the call with this error, even if the handler would catch it."""
        with self.family.lock:
            if not self.is_over:
                self.suspend(Suspension(error))
        self.family.look()

    # Asking

    def ask(self, ask: Ask) -> Verdict | None:
        """None if the branch must wait for its verdict."""
        with self.family.lock:
            if self.is_over:
                return self._signal(ask.branch)
            name, records, self.is_straight = ask.name, self.records, False
            self._live[ask], ask.branch.in_baton = None, True
            if self.is_cancelled and not ask.branch.knows_of_cancel:
                self._tell_of_cancel(ask)
            elif name is None:
                ask.claim.ask = ask
            elif name not in records:
                records.open_to_come.discard(name)
                if ask.request is None and self._can_begin(ask):
                    self._begin(ask)
                else:
                    self._to_begin[ask] = None
            elif records.earliest_wanted is None and records.is_due(name) and self.family.is_alone():
                self._finish(ask, records.take(name))
            else:
                self._by_record[name] = ask
                records.want(name)
            return self.verdict_of(ask)

    def _signal(self, branch: Branch) -> BaseException:
        if not self.suspension:
            return asyncio.CancelledError()
        self._signals = self._signals or Counter()
        self._signals[branch] += 1
        if self._signals[branch] > MOST_SIGNALS:
            self.host.abandon()
        return Suspended()

    def verdict_of(self, ask: Ask, sleeper: SleepingThread | asyncio.Future[None] | None = None) -> Verdict | None:
        """If there is none yet, `sleeper` is woken when there is."""
        with self.family.lock:
            verdict, ask.verdict = ask.verdict, None
            ask.sleeper = sleeper if verdict is None else None
            return verdict

    def give_up(self, ask: Ask, is_late: bool) -> None:
        """Its branch waits for it no longer."""
        with self.family.lock:
            self._forget(ask)
            ask.branch.in_baton, ask.sleeper = False, None
            if is_late and not self.is_over:
                self._lost = self._lost or ask.claim.name or ask.claim.given
        self.family.look()

    def ask_to_be_last(self, ask: Ask) -> Verdict | None:
        """For a handler that has ended, while its other branches may be tidying up."""
        with self.family.lock:
            if self.is_over or self.family.is_alone():
                return Word.GO_ON
            self._live[ask], self._last, ask.branch.in_baton = None, ask, True
            return None

    def skip_tries(self, name: str) -> tuple[int, Entry | None]:
        """How many tries of a step the earlier calls have recorded, and the last. The handler never sees those."""
        records, count, last = self.records, 0, None
        if not records.has_tries(name):
            return count, last
        with self.family.lock:
            while (one_more := suffixed(name, f"(try {count + 1})")) in records:
                records.skip(suffixed(name, f"(delay {count})"))
                count, last = count + 1, records.peek(one_more)
                records.skip(one_more)
            if name in records:
                records.skip(suffixed(name, f"(delay {count})"))
        return count, last

    # Running a step

    def join(self, ask: Ask) -> bool:
        """For the thread of a step, which may outlast the task that began it. If true, it must `leave`."""
        with self.family.lock:
            self._running += (is_wanted := ask in self._live)
            return is_wanted

    def record(self, ask: Ask, entries: list[tuple[Entry, bytes]], seconds: float) -> None:
        """Each entry has its `result` or `error` as JSON too. The step's branch is given the last."""
        with self.family.lock:
            last = entries[-1][0]
            if self.has_ended and "error" in last:
                # A try that was to be followed by another is not the step's failure, which its branch might act on.
                return self.refuse(ask, last["raised"] if last["name"] == ask.claim.name else asyncio.CancelledError())
            if self._is_shut or self.suspension:
                return None
            ask.name = last["name"]
            if ask in self._live:
                self._by_record[last["name"]] = ask
            self._count += len(entries) - 1
            if "error" in last and last["name"] == ask.claim.name:
                self.blame.failed(last["name"])
            # Under the lock, so that the lines cannot follow the call's answer.
            for entry, text in entries:
                self._send_record(entry["name"], text, seconds, entry)
            return None

    def refuse(self, ask: Ask, error: BaseException) -> None:
        """The step has raised something that is not recorded."""
        with self.family.lock:
            self._count -= 1
            if ask in self._live:
                self._finish(ask, error)

    def leave(self) -> None:
        with self.family.lock:
            self._running -= 1
        if not self.is_straight:
            self.family.look()

    # The call's end

    def is_overdue(self, seconds: float) -> bool:
        """Whether the handler still runs, so long after it was given the signal."""
        return bool(self.suspension) and not self.has_ended and time.monotonic() - self._suspended_at > seconds

    def end(self) -> None:
        """The handler has ended. Nothing more begins, but a step that is running can still be recorded."""
        with self.family.lock:
            self.has_ended, self.family.listener, self.is_straight = True, None, False
            for ask in list(self._live):
                if not ask.has_begun or ask.verdict is Word.BEGIN:
                    self._finish(ask, asyncio.CancelledError())
                elif ask.name and ask.name in self.records:
                    self._finish(ask, self.records.take(ask.name))

    def _on_record(self, name: str, entry: Entry) -> None:
        if not self.has_ended:
            super()._on_record(name, entry)
        elif ask := self._by_record.get(name):
            self._finish(ask, entry)

    def name_the_causes(self, error: BaseException) -> None:
        """Of the call's failure."""
        with self.family.lock:
            steps, waits = self.blame.causes_of(error)
            if (steps or waits) and not self._is_shut:
                self.host.send("forget", encode({"steps": steps, "waits": waits})[1:-1].encode())

    def shut(self) -> None:
        """The call is cancelled or answered, so nothing more is recorded."""
        with self.family.lock:
            self._is_shut, self.family.listener = True, None
            self.names.close()
            if self._live:
                self._finish_all(asyncio.CancelledError)


def too_late() -> Permanent:
    return misuse("the handler has ended, so it can have no more steps or waits")
