"""A task on its way to being stored."""

import os
import time
from contextvars import ContextVar
from typing import Any, NamedTuple

#: What the running call passes on to the tasks and events that it makes, such as its group.
CAUSE: ContextVar[dict[str, Any] | None] = ContextVar("baton_cause", default=None)


class Row(NamedTuple):
    id: str
    #: The whole task as JSON.
    text: bytes
    connection: object
    #: The caller chose the id, so another task may have it already.
    is_named: bool


def new_id() -> str:
    """A UUIDv7. Ids that follow the clock keep the index of the tasks table compact."""
    millis, random = f"{time.time_ns() // 1_000_000:012x}", os.urandom(10).hex()
    return f"{millis[:8]}-{millis[8:]}-7{random[:3]}-{'89ab'[int(random[3], 16) % 4]}{random[4:7]}-{random[7:19]}"
