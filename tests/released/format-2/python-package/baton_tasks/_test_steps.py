"""The steps and messages of one task in a test."""

from collections import defaultdict, deque
from datetime import datetime, timezone
from typing import Any


class Record:
    def __init__(self) -> None:
        #: As the API shows them.
        self.steps: list[dict[str, Any]] = []
        #: As the worker protocol has it.
        self.wait: dict[str, Any] | None = None
        #: When a wait for a message times out, by the clock that `Test.advance` moves.
        self.deadline: float | None = None
        self.inbox: defaultdict[str, deque[Any]] = defaultdict(deque)
        #: The idempotency keys of the messages that it has been sent.
        self.keys: set[str] = set()

    def add(self, name: str, result: Any, error: dict[str, Any] | None) -> None:
        now = datetime.now(timezone.utc).isoformat()
        step = {"name": name, "stage": 0, "result": result, "error": error, "started_at": now, "finished_at": now}
        self.steps.append(step)

    def waiting_for(self) -> str | None:
        if not self.wait:
            return None
        if "message" in self.wait:
            return f"the message `{self.wait['message']}`"
        return f"the subtasks of `{self.wait['name']}`"
