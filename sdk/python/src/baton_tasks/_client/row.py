"""A task on its way to being stored."""

import os
import time
from typing import NamedTuple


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
