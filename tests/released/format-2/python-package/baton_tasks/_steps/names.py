"""The names under which steps and waits are recorded."""

import re

from baton_tasks._errors import Permanent

LONGEST_NAME = 255
# Control characters, and the lone surrogates that UTF-8 cannot hold.
FORBIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def misuse(message: str) -> Permanent:
    return Permanent(message, type="invalid_step")


def fault(name: object) -> str | None:
    """Why this cannot name a step or a message."""
    if not isinstance(name, str) or not name:
        return f"must be text that is not empty, and not {name!r:.100}"
    if FORBIDDEN.search(name):
        return f"cannot have control characters, as {name!r:.100} does"
    if len(name.encode()) > LONGEST_NAME:
        return f"can have at most {LONGEST_NAME} bytes, with any `#2` that is added to it; {name!r:.50}... has more"
    return None


class Names:
    def __init__(self) -> None:
        #: Each name that is taken, and the last number that was added to it.
        self._counts: dict[str, int] = {}

    def take(self, name: str) -> str:
        """The name itself the first time, and then `name#2`, `name#3` and so on, less any that are taken."""
        if cause := fault(name):
            raise misuse(f"a step's name {cause}")
        # A member of a `str` enum stands for its value, which is not what it would be formatted as.
        unique = name = str.__str__(name)
        while unique in self._counts:
            self._counts[name] += 1
            unique = f"{name}#{self._counts[name]}"
        if unique is not name and (cause := fault(unique)):
            raise misuse(f"a step's name {cause}")
        self._counts[unique] = 1
        return unique
