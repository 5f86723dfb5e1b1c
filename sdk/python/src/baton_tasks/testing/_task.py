"""One task of a test, with its records, its messages and its open waits."""

from __future__ import annotations

import enum
import math
import uuid
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from baton_tasks._names import HIDDEN
from baton_tasks.testing._clock import Moment
from baton_tasks.testing._cron import Cron
from baton_tasks.testing._output import Output

Json = dict[str, Any]


class Phase(enum.Enum):
    """What a task is doing. Its status says the same, except while it tidies up after a cancellation."""

    DUE = enum.auto()
    CALLED = enum.auto()
    LINGERING = enum.auto()
    SUSPENDED = enum.auto()
    AWAITING_SPAWNED = enum.auto()
    DONE = enum.auto()


class Letter(NamedTuple):
    #: Its place among all that has become ready in this test.
    number: int
    value: Any


@dataclass(eq=False)
class Side:
    """One thing that can end a wait: a message, a timer, or subtasks."""

    name: str | None = None
    message: str | None = None
    #: The name and perhaps the key of an event. It comes as a message.
    event: Json | None = None
    timer: Moment | None = None
    #: The timer passes only by `advance`; it does so even beside a wait for a message.
    needs_advance: bool = False
    is_retry: bool = False
    unstarted: deque[Json] = field(default_factory=deque)
    subtasks: list[Enqueued] | None = None
    concurrency: float = math.inf
    #: Its number, once its timer has passed or its subtasks have ended.
    ready: int | None = None

    @property
    def in_words(self) -> str | None:
        if self.event:
            return f"the event `{self.event['name']}`" + (
                f" with the key `{self.event['key']}`" if "key" in self.event else ""
            )
        return self.message and f"the message `{self.message}`"

    @property
    def unended(self) -> int:
        return len(self.unstarted) + sum(not each.done for each in self.subtasks or ())


@dataclass(eq=False)
class OpenWait:
    #: As the worker protocol has it.
    request: Json
    since: str
    sides: list[Side]

    @property
    def name(self) -> str:
        return str(self.request["name"])


@dataclass(eq=False)
class Run:
    """What a task begins afresh for each run."""

    job_id: str = field(default_factory=lambda: str(uuid.uuid4()))
    #: By name, as the API shows them.
    records: dict[str, Json] = field(default_factory=dict)
    size: int = 0
    is_begun: bool = False
    waits: dict[str, OpenWait] = field(default_factory=dict)


@dataclass(eq=False)
class Enqueued:
    """One task of a test. `params` and `result` are JSON values, as they would be stored."""

    id: str
    name: str
    params: Any
    #: All its other fields, such as `delay` and `max_retries`.
    options: dict[str, Any]
    status: str = "IDLE"
    result: Any = None
    error: dict[str, Any] | None = None
    #: Since its last recorded step.
    retries: int = 0
    due: float = field(default=0, repr=False)
    subtasks: list[Enqueued] = field(default_factory=list, repr=False)
    #: How many times it has been sent out, or has gone on after lingering.
    attempt: int = field(default=0, repr=False)
    _phase: Phase = field(default=Phase.DUE, repr=False)
    _run: Run = field(default_factory=Run, repr=False)
    _inbox: dict[str, deque[Letter]] = field(default_factory=dict, repr=False)
    _unread: int = field(default=0, repr=False)
    #: The idempotency keys of the messages that it has been sent.
    _keys: set[str] = field(default_factory=set, repr=False)
    #: When it was enqueued, and the name and params that it had then, which `debounce` may replace.
    _created: float = field(default=0, repr=False)
    _first_work: tuple[str, Any] | None = field(default=None, repr=False)
    #: The rest of its one stage, such as `templates`.
    _stage: Json = field(default_factory=dict, repr=False)
    _expiry: float = field(default=math.inf, repr=False)
    _cron: Cron | None = field(default=None, repr=False)
    _parent: Enqueued | None = field(default=None, repr=False)
    _spawned: list[Enqueued] = field(default_factory=list, repr=False)
    #: Once it is cancelled and tidies up: when that must end, by `advance`.
    _cleanup_ends: float | None = field(default=None, repr=False)
    _has_result: bool = field(default=False, repr=False)
    _progress: Json | None = field(default=None, repr=False)
    #: The waits by whose errors it has failed. They begin again if a user retries it.
    _failed_by: list[str] = field(default_factory=list, repr=False)
    _output: Output = field(default_factory=Output, repr=False)
    #: The run that its stream is of.
    _output_of: Run | None = field(default=None, repr=False)
    _is_paused: bool = field(default=False, repr=False)
    #: For each name and key, how many of the test's events it has gone past. It takes none of the first `_first_event`.
    _events: dict[tuple[str, str | None], int] = field(default_factory=dict, repr=False)
    _first_event: int = field(default=0, repr=False)
    #: How many failure handlers have led to it.
    _failures: int = field(default=0, repr=False)
    #: For a callback, the task that has ended.
    _ended: Json | None = field(default=None, repr=False)
    #: For a schedule: when its run is due, by `advance`; its last run; and what it becomes after this one.
    _fires_at: float | None = field(default=None, repr=False)
    _last_run: Json | None = field(default=None, repr=False)
    _next_fields: Json | None = field(default=None, repr=False)
    _times: dict[str, str] = field(default_factory=dict, repr=False)

    @property
    def done(self) -> bool:
        return self._phase is Phase.DONE

    @property
    def steps(self) -> dict[str, Any]:
        """The result of each recorded step and wait, by name and in order. `handle.steps()` has errors too."""
        return {step["name"]: step["result"] for step in self._shown_steps()}

    @property
    def waiting_for(self) -> str | None:
        if self._phase is Phase.AWAITING_SPAWNED:
            return f"{sum(not each.done for each in self._spawned)} of {len(self._spawned)} subtasks"
        if self._phase not in (Phase.SUSPENDED, Phase.LINGERING):
            return None
        return ", or ".join(
            side.in_words or f"{kind} of `{wait.name}`"
            for wait in self._run.waits.values()
            for side in wait.sides
            if (kind := "the timer" if side.timer else "the subtasks")
            and not (side.timer and "timeout" in wait.request)
        )

    def _shown_steps(self) -> list[Json]:
        return [step for name, step in self._run.records.items() if not name.endswith(HIDDEN)]

    def _sides(self) -> Iterator[tuple[OpenWait, Side]]:
        return ((wait, side) for wait in self._run.waits.values() for side in wait.sides)

    def _enter(self, phase: Phase) -> None:
        self._phase = phase
        if self._cleanup_ends is None:
            self.status = {Phase.DUE: "IDLE", Phase.CALLED: "EXECUTED"}.get(phase, "WAITING")
        if self._is_paused and phase in (Phase.DUE, Phase.SUSPENDED, Phase.LINGERING):
            self.status = "PAUSED"

    @property
    def _is_between_runs(self) -> bool:
        has_begun = self._phase is not Phase.DUE or self.retries or self._run.is_begun
        return self._fires_at is not None and (self.done or not has_begun)

    @property
    def _cause(self) -> Json | None:
        cause = {"group": self.options.get("group"), "failures": self._failures}
        return {name: value for name, value in cause.items() if value} or None

    @property
    def _is_last_try(self) -> bool:
        return bool(self.retries >= self.options.get("max_retries", 0))
