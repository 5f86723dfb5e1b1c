"""Hands a call's outcomes over one at a time, and says what the handler is waiting for.

docs/reference/replay.md has the rules.

The family's lock guards all of it, and nothing here blocks.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Mapping
from typing import Any

from baton_tasks._errors import Cancelled, Failure, Permanent, Suspended
from baton_tasks._json import encode
from baton_tasks._names import CANCELLED, misuse
from baton_tasks._steps.asks import Ask, Claim, Entry, Suspension, Verdict, Word
from baton_tasks._steps.family import Family
from baton_tasks._steps.host import Host
from baton_tasks._steps.names import Names
from baton_tasks._steps.records import Records

MOST_STEPS = 10_000
MOST_OPEN_WAITS = 1_000
# Seconds for which a record waits to be asked for by a handler that has outside work.
PATIENCE = 5.0
# Seconds for which outside work can go on after a suspension. A task that is still at it is then cancelled.
TO_TIDY_UP = 4.0


class Replay:
    # Most calls never set these, and Python is slower with an object that has over 30 attributes of its own.
    _said: tuple[int, str] | None = None
    _gap_since: float | None = None
    _is_stopping = _has_begun_a_step = _has_warned = _is_unwinding = is_cancelled = False
    #: The handler's own, while it lets its other branches tidy up.
    _last: Ask | None = None
    #: Once it is set, it is the call's outcome.
    suspension: Suspension | None = None
    _suspended_at = 0.0
    #: The steps that had yet to begin at its suspension.
    held: tuple[str | None, ...] = ()

    def __init__(self, call: Mapping[str, Any], host: Host, family: Family) -> None:
        self.host, self.family = host, family
        recorded = call.get("steps", ())
        self.records = Records(recorded, call.get("open", ()))
        self.names = Names(self.records, self.note)
        #: There has been one branch, which has had only steps, and nothing to replay. So there is nothing to decide.
        self.is_straight = not recorded and not call.get("open")
        if "check" in call:
            self._is_stopping, self.is_straight = True, False
        self._seen = self._count = len(recorded)
        #: All that have not had their last verdict.
        self._live: dict[Ask, None] = {}
        #: Those whose record is there or on its way, by its name.
        self._by_record: dict[str, Ask] = {}
        self._to_begin: dict[Ask, None] = {}
        self._open: set[str] = set()
        self._to_drop: list[str] = []
        #: For each `step` line that has had no reply, the record that it will be, or for a note its claim.
        self._unanswered: dict[str, Entry | None] = {}
        self._held_by_note: dict[str, Ask] = {}
        self._running = 0
        self._to_cancel: list[Ask] = []

    @property
    def is_idle(self) -> bool:
        if self.is_straight:
            return True
        if self._to_begin or self._open or self._to_drop or self._to_cancel or self._last or self._is_unwinding:
            return False
        return self.records.earliest_wanted is None and not self.names.undecided

    # What goes out, and what comes back

    def note(self, name: str, result: bytes) -> None:
        """A record that nobody waits for."""
        self._count += 1
        self._send_record(name, b'"result":%s' % result, 0, None)

    def _send_record(self, name: str, outcome: bytes, seconds: float, entry: Entry | None) -> None:
        self._unanswered[name] = entry
        self.host.send("step", b'"name":%s,%s,"duration":%.6f' % (encode(name).encode(), outcome, seconds))

    def hear(self, method: str, params: Entry) -> None:
        """A message of the executor. The caller then has the family looked at."""
        with self.family.lock:
            if self.suspension or self.family.is_closed:
                return
            if method == "suspend":
                return self.suspend(Suspension())
            name, refusal = params["name"], params.get("error") if method == "recorded" else None
            if method == "recorded" and name not in self._unanswered:
                return
            self.host.heard(params)
            if params.get("stopping"):
                self._is_stopping, self.is_straight = True, False
            self._seen += not refusal
            entry = self._unanswered.pop(name) if method == "recorded" else params
            self._open.discard(name)
            if refusal:
                kind = Permanent if refusal.get("permanent") else Failure
                message = f"the step `{name}` was not recorded: {refusal.get('message')}"
                self._on_refusal(name, kind(message, type=refusal.get("type")), is_note=entry is None)
            elif entry is not None:
                self._on_record(name, entry)
            elif (ask := self._held_by_note.pop(name, None)) in self._to_begin and self._can_begin(ask):
                self._begin(ask)

    def _on_refusal(self, name: str, error: Failure, is_note: bool) -> None:
        if ask := self._by_record.get(name):
            self._finish(ask, error)
        elif is_note:
            self.suspend(Suspension(error))

    def _on_record(self, name: str, entry: Entry) -> None:
        if self.is_straight and (ask := self._by_record.pop(name, None)):
            del self._live[ask]
            if not isinstance(sleeper := ask.sleeper, asyncio.Future):
                return ask.give(entry)
            # All calls on a loop are woken together, by their families.
            ask.verdict, ask.sleeper, ask.branch.in_baton = entry, None, False
            self.family.to_wake = sleeper
            return
        self.records.add(entry)
        if name in self._by_record:
            self.records.want(name)
        else:
            self.records.skip(name)

    def suspend(self, suspension: Suspension) -> None:
        if not self.suspension:
            self.is_straight = False
            if self._to_begin:
                self.held = tuple(ask.name for ask in self._to_begin if ask.request is None)
            self.suspension, self._suspended_at, self._is_unwinding = suspension, time.monotonic(), True
            self._finish_all(Suspended)

    def _finish_all(self, signal: type[BaseException]) -> None:
        for ask in list(self._live):
            self._finish(ask, signal())
        self._to_drop, self._to_cancel, self._last, self.names.undecided = [], [], None, {}

    def _finish(self, ask: Ask, verdict: Verdict) -> None:
        self._forget(ask)
        ask.give(verdict)

    def _forget(self, ask: Ask) -> None:
        self._live.pop(ask, None)
        self._to_begin.pop(ask, None)
        if ask.verdict is Word.BEGIN:
            # Its branch has not woken yet.
            self._running -= 1
            ask.verdict = None
        if ask.name is not None:
            self._by_record.pop(ask.name, None)
            self.records.skip(ask.name)
            if ask.name in self._open:
                self._open.remove(ask.name)
                self._to_drop.append(ask.name)

    # Beginning

    def _can_begin(self, ask: Ask) -> bool:
        """Whether a step need not wait until the handler has settled."""
        if self._is_stopping or self._to_cancel or self._said == (self._seen, "blocked"):
            return False
        return self.records.next is None and not self.records.open_to_come and not self._awaits_note(ask)

    def _awaits_note(self, ask: Ask) -> bool:
        """A step's idempotency key comes from its name, so a name that might go to another branch is recorded first."""
        note = ask.claim.note
        if note is None or not ask.claim.is_late or note not in self._unanswered:
            return False
        self._held_by_note[note] = ask
        return True

    def _begin(self, ask: Ask) -> None:
        assert ask.name is not None
        self._to_begin.pop(ask, None)
        if self._count >= MOST_STEPS:
            message = (
                f"`{ask.name}` would be one more than the {MOST_STEPS:,} steps that a run can have; "
                "go on from here with `ctx.continue_as_new`"
            )
            return self._finish(ask, Permanent(message, type="too_many_steps"))
        self._count += 1
        if ask.request is None:
            self._running += 1
            self._has_begun_a_step = ask.has_begun = True
            ask.give(Word.BEGIN)
        elif len(self._open) < MOST_OPEN_WAITS:
            self._open.add(ask.name)
            self._by_record[ask.name], self._said = ask, None
            self.host.send("wait", b'"wait":%s' % ask.request)
        else:
            message = f"`{ask.name}` would be one more than the {MOST_OPEN_WAITS} open waits that a function can have"
            self.suspend(Suspension(misuse(f"{message}; wait for many subtasks with one `ctx.gather`")))

    # Settling

    def settle(self) -> None:
        """The handler has reacted to all that it has been given."""
        if self.suspension:
            return self._unwind()
        while self._to_cancel:
            if self._cancel_next():
                return
        records = self.records
        wanted = records.earliest_wanted
        is_missing = not records.is_due(wanted) if wanted else records.are_to_come
        if is_missing and self._decide_names():
            return
        if (is_missing or wanted == CANCELLED) and self._is_patient():
            return
        self._gap_since = None
        if wanted == CANCELLED:
            self._come_to_cancel()
        elif wanted:
            self._finish(self._by_record[wanted], records.take(wanted))
        elif self.names.undecided:
            self._wake(self.names.decide_all(self.family.paths()))
            self.family.look()
        else:
            records.pass_over_all()
            self._go_on()

    def _decide_names(self) -> bool:
        if not self.names.undecided:
            return False
        for name in [self.records.next] if self.records.next else sorted(self.records.open_to_come):
            if claims := self.names.decide_for(name):
                self._wake(claims)
                self.family.look()
                return True
        return False

    def _wake(self, claims: list[Claim]) -> None:
        for claim in claims:
            if claim.ask in self._live and claim.ask:
                self._finish(claim.ask, Word.GO_ON)

    def _is_patient(self) -> bool:
        """Whether to wait for outside work, after which the handler may ask for something."""
        if not self.family.is_busy():
            return False
        self._gap_since = self._gap_since or time.monotonic()
        if (left := self._gap_since + PATIENCE - time.monotonic()) > 0:
            self.family.look_again(left)
        return left > 0

    def _go_on(self) -> None:
        is_blocked = self._said == (self._seen, "blocked")
        has_dropped, self._to_drop = self._to_drop, []
        for name in has_dropped:
            self._count, self._said = self._count - 1, None
            self.host.send("drop", b'"name":%s' % encode(name).encode())
        for ask in list(self._to_begin):
            can_run = not (self._is_stopping or is_blocked or self._awaits_note(ask))
            if ask in self._to_begin and (ask.request is not None or can_run):
                self._begin(ask)
        if self.suspension:
            return self.family.look()
        if self._last and len(self._live) == 1 and not self._running and not self._is_patient():
            last, self._last = self._last, None
            return self._finish(last, Word.GO_ON)
        if self._open or has_dropped or (self._to_begin and self._is_stopping):
            self._say(self._state(is_blocked))

    def _state(self, is_blocked: bool) -> str:
        if self._running or self._unanswered:
            return "running"
        if is_blocked and self._open:
            return "blocked"
        if self.family.is_busy():
            return "busy"
        return "held" if self._to_begin else "blocked" if self._open else "busy"

    def _say(self, state: str) -> None:
        if state == "blocked" and self.family.has_time_limit():
            message = (
                f"`{min(self._open)}` is under a timeout of asyncio, which no replay could repeat, and which would "
                "hold a worker. Give `ctx.receive` its own `timeout=`, or race the wait with a `Timer` in `ctx.first`"
            )
            self.suspend(Suspension(misuse(message)))
            return self.family.look()
        if state == "blocked":
            self.warn_of_unclaimed()
        if self._said != (self._seen, state):
            self._said = self._seen, state
            self.host.send("settled", b'"seen":%d,"state":"%s"' % (self._seen, state.encode()))

    def warn_of_unclaimed(self) -> None:
        if self._has_begun_a_step and not self._has_warned:
            self._has_warned = True
            if unclaimed := [f"`{name}`" for name in self.records.unclaimed]:
                names = ", ".join(unclaimed[:5]) + (f" and {len(unclaimed) - 5} more" if unclaimed[5:] else "")
                self.host.warn(
                    f"a new step has run, and the function has not asked for the recorded {names}. If a step was "
                    "renamed, it has run again; `ctx.patched` keeps the old code for runs that are under way"
                )

    def _unwind(self) -> None:
        """A branch that waits for another, which has been given the signal, would wait for ever."""
        left = self._suspended_at + TO_TIDY_UP - time.monotonic()
        if left > 0 and self.family.is_busy():
            return self.family.look_again(left)
        self._is_unwinding = self.family.threads is not None and not self.family.loops
        self.family.unwind()

    # Cancelling

    def _come_to_cancel(self) -> None:
        self.records.take(CANCELLED)
        self.is_cancelled = True
        self._to_cancel = sorted(self._live, key=lambda ask: (ask.branch.path, ask.claim.given), reverse=True)
        self.family.look()

    def _cancel_next(self) -> bool:
        """Tasks are told together, before a `TaskGroup` can cancel one for another. Threads are told in turn."""
        has_told = False
        while self._to_cancel and not (has_told and self._to_cancel[-1].coroutines is None):
            if (ask := self._to_cancel.pop()) in self._live:
                self._tell_of_cancel(ask)
                has_told = True
        return has_told

    def _tell_of_cancel(self, ask: Ask) -> None:
        ask.branch.was_told = True
        for branch in ask.branch.line:
            branch.knows_of_cancel = True
        self._finish(ask, Cancelled("the task has been cancelled"))
