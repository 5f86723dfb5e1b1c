"""What can name a step, a wait or a message."""

import hashlib
import re

from baton_tasks._errors import Permanent

LONGEST_NAME = 255
# Control characters, and the lone surrogates that UTF-8 cannot hold.
FORBIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
USUAL = re.compile(r"[ -'*-~]{1,255}")

#: It ends the name of a record that the API does not show.
HIDDEN = "(hidden)"
PATCHED = "(patched)"
#: The record that a cancelled task is called with, if it has `cleanup`.
CANCELLED = "(cancelled)"


def misuse(message: str) -> Permanent:
    return Permanent(message, type="invalid_step")


def fault(name: object) -> str | None:
    """Why this cannot name a step or a message."""
    if not isinstance(name, str):
        return f"must be text, and not {name!r:.100}"
    if not name:
        return "cannot be empty"
    if FORBIDDEN.search(name):
        return f"cannot have control characters, as {name!r:.100} does"
    if len(name.encode()) > LONGEST_NAME:
        return f"can have at most {LONGEST_NAME} bytes, with any `#2` that is added to it; {name!r:.50}... has more"
    return None


def checked_name(name: str) -> str:
    if type(name) is str and USUAL.fullmatch(name):
        return name
    if cause := fault(name):
        raise misuse(f"a step's name {cause}")
    if name.endswith((HIDDEN, PATCHED)) or name == CANCELLED:
        raise misuse(f"a step's name cannot be like `{name}`, since Baton names its own records so")
    # A member of a `str` enum stands for its value, which is not what it would be formatted as.
    return str.__str__(name)


def suffixed(name: str, suffix: str) -> str:
    """The name of a record that belongs to the step `name`. A long one is cut, and stays unique."""
    text, room = name.encode(), LONGEST_NAME - len(suffix) - 1
    if len(text) > room:
        name = f"{text[: room - 17].decode(errors='ignore')}~{hashlib.sha256(text).hexdigest()[:16]}"
    return f"{name} {suffix}"
