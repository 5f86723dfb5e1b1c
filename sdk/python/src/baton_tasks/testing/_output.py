"""A task's stream and state in a test, by an executor's rules."""

from typing import Any

from baton_tasks._client.stream import StreamEntry
from baton_tasks._tasks.output import ENTRY_COST

LIMIT = 16 << 20


class Output:
    def __init__(self) -> None:
        self.entries: list[StreamEntry] = []
        self.state: Any = None
        self._last = self._round = self._bytes = 0
        #: The sizes of what was emitted outside steps: before the last record, and since.
        self._kept: list[int] = []
        self._tail: list[int] = []
        self._to_leave_out = 0
        #: The sources whose work may be run again.
        self._open: dict[str, None] = {}

    @property
    def room(self) -> int:
        return LIMIT - self._bytes + sum(self._kept)

    def _source_of(self, step: str | None) -> str:
        name = step or ("(stage 0)" + (f"#{len(self._kept) + 1}" if self._kept else ""))
        return f"{name} (run {self._round + 1})" if self._round else name

    def _push(self, kind: Any, source: str | None, value: Any) -> None:
        self._last += 1
        self.entries.append(StreamEntry(self._last, kind, source, value))

    def add(self, method: str, step: str | None, value: Any, size: int) -> None:
        if not step and self._to_leave_out:
            self._to_leave_out -= 1
            return
        size, source = ENTRY_COST + (size if method == "emit" else 0), self._source_of(step)
        self._bytes += size
        self._tail += [] if step else [size]
        if method == "emit":
            self._open[source] = None
        else:
            self.state, self.entries = value, [each for each in self.entries if each.kind != "state"]
        self._push("data" if method == "emit" else "state", source, value)

    def keep_tail(self) -> None:
        self._open.pop(self._source_of(None), None)
        self._kept, self._tail = self._kept + self._tail, []

    def note_step(self, name: str, has_failed: bool) -> None:
        self.keep_tail()
        if not has_failed:
            self._open.pop(self._source_of(name), None)
        elif step := name.rpartition(" (try ")[0]:
            self._reset(self._source_of(step))

    def _reset(self, source: str) -> None:
        if self._open.pop(source, True) is None:
            self._push("reset", source, None)

    def reset_unrecorded(self, records: list[str]) -> None:
        spared = {self._source_of(name) for name in records} | ({self._source_of(None)} if self._tail else set())
        for source in [each for each in self._open if each not in spared]:
            self._reset(source)

    def begin_call(self, records: list[str]) -> None:
        self._tail, self._to_leave_out = [], len(self._kept)
        self.reset_unrecorded(records)

    def continue_as_new(self) -> None:
        self._round += bool(self._last)
        self._bytes, self._kept, self._tail, self._open = 0, [], [], {}

    def begin_new_run(self) -> None:
        self.continue_as_new()
        self.entries, self._round = [], 0

    def after(self, id: int) -> list[StreamEntry]:
        if id and not (self.entries and self.entries[0].id - 1 <= id <= self._last):
            cause = f"the entry {id} is unknown or too old, so the stream begins again"
            return [StreamEntry(0, "reset", None, cause), *self.entries]
        return [each for each in self.entries if each.id > id]
