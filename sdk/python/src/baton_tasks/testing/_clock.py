"""A test's time, in seconds since it began."""

import math
import time
from datetime import datetime, timezone
from typing import NamedTuple


class Moment(NamedTuple):
    """The same time by each of the clock's two hands."""

    due: float = math.inf
    deadline: float = math.inf


class Clock:
    """`now` leaps over sleeps and delays, unless the clock is manual. Only `advance` moves `advanced`.

    Timeouts go by the second, so that another task's delay does not take away the chance to send a message.
    """

    def __init__(self, is_manual: bool) -> None:
        self.is_manual, self.began = is_manual, round(time.time(), 3)
        self.now = self.advanced = 0.0

    def after(self, seconds: float) -> Moment:
        return Moment(later(self.now, seconds), later(self.advanced, seconds))

    def advance_to(self, seconds: float) -> None:
        self.advanced = seconds
        self.now = seconds if self.is_manual else self.now

    def wall(self) -> float:
        """In UNIX seconds. It has the real time in it, so that an hour after `datetime.now()` is an hour away."""
        return time.time() + (self.now if self.is_manual else 0)

    def show(self, seconds: float | None = None) -> str:
        moment = datetime.fromtimestamp(later(self.began, self.now if seconds is None else seconds), timezone.utc)
        return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def later(moment: float, seconds: float) -> float:
    """To the millisecond, so that three tenths of a second are over after 0.1 and 0.2."""
    return round(moment + seconds, 3)
