"""A stage's records in their order, and how far the handler has got through them."""

import heapq
from collections.abc import Iterable

from baton_tasks._names import CANCELLED, HIDDEN, PATCHED, suffixed
from baton_tasks._steps.asks import Entry


class Records:
    def __init__(self, recorded: Iterable[Entry], open_waits: Iterable[str]) -> None:
        #: The library's own, which nobody waits for.
        self.notes: dict[str, Entry] = {}
        #: Each is let go once it has been handed over.
        self._entries: list[Entry | None] = []
        self._places: dict[str, int] = {}
        for entry in recorded:
            if entry["name"].endswith((HIDDEN, PATCHED)):
                self.notes[entry["name"]] = entry
            else:
                self.add(entry)
        self._of_earlier_calls = len(self._entries)
        #: All before it have been handed over or passed over.
        self._next = 0
        self._wanted: list[int] = [self._places[CANCELLED]] if CANCELLED in self._places else []
        self.was_open = frozenset(open_waits)
        self.open_to_come = set(self.was_open)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def is_known(self, name: str) -> bool:
        """Whether an earlier call has begun something under this name."""
        return name in self._places or name in self.was_open

    def has_tries(self, name: str) -> bool:
        return bool(self._of_earlier_calls) and suffixed(name, "(try 1)") in self._places

    def add(self, entry: Entry) -> None:
        self._places[entry["name"]] = len(self._entries)
        self._entries.append(entry)

    def peek(self, name: str) -> Entry | None:
        return self._entries[self._places[name]]

    def want(self, name: str) -> None:
        heapq.heappush(self._wanted, self._places[name])

    def skip(self, name: str) -> None:
        """Nobody will ask for it, and that is no change of code."""
        self.open_to_come.discard(name)
        if name in self._places:
            self._entries[self._places[name]] = None

    def take(self, name: str) -> Entry:
        """Those before it are passed over."""
        place = self._places[name]
        entry, self._entries[place], self._next = self._entries[place], None, max(self._next, place + 1)
        assert entry is not None
        return entry

    def pass_over_all(self) -> None:
        self._next = len(self._entries)
        self.open_to_come.clear()

    @property
    def next(self) -> str | None:
        """The first that has been neither handed over nor passed over."""
        entries = self._entries
        while self._next < len(entries):
            if entry := entries[self._next]:
                name: str = entry["name"]
                return name
            self._next += 1
        return None

    @property
    def earliest_wanted(self) -> str | None:
        while self._wanted:
            if entry := self._entries[self._wanted[0]]:
                name: str = entry["name"]
                return name
            heapq.heappop(self._wanted)
        return None

    def is_due(self, name: str) -> bool:
        """Whether no earlier record is still to come."""
        return self.next is None or self._places[name] <= self._next

    @property
    def are_to_come(self) -> bool:
        """Whether the replay has not yet caught up with the earlier calls."""
        return bool(self.open_to_come) or (self.next is not None and self._next < self._of_earlier_calls)

    @property
    def unclaimed(self) -> list[str]:
        entries = self._entries[: min(self._next, self._of_earlier_calls)]
        return [entry["name"] for entry in entries if entry]

    @property
    def unasked(self) -> list[str]:
        """Those, and the ones that it has not come to."""
        return [entry["name"] for entry in self._entries[: self._of_earlier_calls] if entry]
