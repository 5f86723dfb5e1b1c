"""Cron schedules, for a test's manual clock."""

import itertools
import re
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
DAYS = ["sun", "mon", "tue", "wed", "thu", "fri", "sat"]
# Any day that can come at all comes within so many, even a 29 February that must be a Sunday.
MOST_DAYS = 41 * 366


def values(field: str, least: int, most: int, names: list[str] | None = None) -> list[int]:
    for number, name in enumerate(names or (), least):
        field = field.lower().replace(name, str(number))
    found: set[int] = set()
    for item in field.split(","):
        if not (parts := re.fullmatch(r"(?:\*|([0-9]+)(?:-([0-9]+))?)(?:/([1-9][0-9]*))?", item)):
            raise ValueError(f"a test reads only numbers, names, `*`, ranges, lists and steps, and not `{item}`")
        first = least if parts[1] is None else int(parts[1])
        last = int(parts[2]) if parts[2] else most if parts[1] is None or parts[3] else first
        last = 7 if names is DAYS and last == 0 < first else last
        if not least <= first <= last <= most:
            raise ValueError(f"`{item}` is not within {least} to {most}")
        found.update(range(first, last + 1, int(parts[3] or 1)))
    return sorted(found)


class Cron:
    """It raises `ValueError` for a schedule or a zone that it cannot read."""

    def __init__(self, schedule: str, zone: str | None) -> None:
        fields = NICKNAMES.get(schedule.strip().lower(), schedule).split()
        if len(fields) not in (5, 6):
            raise ValueError("a schedule has five fields, or six if the first is seconds")
        second, minute, hour, day, month, weekday = ["0", *fields][-6:]
        self._hours, self._minutes, self._seconds = values(hour, 0, 23), values(minute, 0, 59), values(second, 0, 59)
        self._days, self._months = values(day, 1, 31), values(month, 1, 12, MONTHS)
        self._weekdays = {each % 7 for each in values(weekday, 0, 7, DAYS)}
        self._needs_both = day.startswith("*") or weekday.startswith("*")
        self._keeps_its_pace = len(self._hours) == 24
        try:
            self._zone: tzinfo = timezone.utc if zone in (None, "UTC") else ZoneInfo(str(zone))
        except KeyError:
            raise ValueError(f"there is no time zone `{zone}`") from None

    def after(self, moment: float) -> float:
        """Both are UNIX seconds."""
        today = datetime.fromtimestamp(moment, self._zone).date()
        for day in filter(self._fits, (today + timedelta(days) for days in range(MOST_DAYS))):
            found: list[float] = []
            for hour, minute in itertools.product(self._hours, self._minutes):
                start = datetime.combine(day, time(hour, minute), self._zone)
                if found and start.timestamp() > min(found) + 7_200:
                    break
                times = (each + second for each in self._occurrences(start) for second in self._seconds)
                found += itertools.islice((each for each in times if each > moment), 1)
            if found:
                return min(found)
        raise ValueError("this schedule can never fire")

    def _fits(self, day: date) -> bool:
        fits = day.day in self._days, day.isoweekday() % 7 in self._weekdays
        return day.month in self._months and (all(fits) if self._needs_both else any(fits))

    def _occurrences(self, local: datetime) -> Iterator[float]:
        """A time that the clocks skip runs right after the gap, and one that comes twice runs once."""
        first, second = local.timestamp(), local.replace(fold=1).timestamp()
        if first > second and not self._keeps_its_pace:
            while local.timestamp() > local.replace(fold=1).timestamp():
                local += timedelta(minutes=1)
            yield local.timestamp()
        elif first <= second:
            yield first
            if first < second and self._keeps_its_pace:
                yield second
