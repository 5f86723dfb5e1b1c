"""Durations and times as the manager reads them. `Span` in shared/src/time.rs is the original."""

import re
from datetime import datetime, timedelta

#: Seconds, or text such as "2h 30m".
Duration = float | str | timedelta

SECOND = 10**9
LONGEST = 100 * 366 * 86_400 * SECOND
#: Each unit's nanoseconds, by its names.
UNITS = {
    name: size
    for names, size in {
        "nanos nsec ns": 1,
        "usec us µs": 10**3,
        "millis msec ms": 10**6,
        "seconds second secs sec s": SECOND,
        "minutes minute min mins m": 60 * SECOND,
        "hours hour hr hrs h": 3_600 * SECOND,
        "days day d": 86_400 * SECOND,
        "weeks week wk wks w": 604_800 * SECOND,
        "months month M": 2_630_016 * SECOND,
        "years year yr yrs y": 31_557_600 * SECOND,
    }.items()
    for name in names.split()
}
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
PART = re.compile(r"([0-9][0-9\s]{0,99})(?:\.\s*([0-9][0-9\s]{0,99}))?([a-zA-Zµ]+)\s*")
TIME = re.compile(r"(\d{4}-\d\d-\d\d)(?:[Tt ](\d\d:\d\d(?::\d\d)?)(?:\.(\d+))?\s*(?:([Zz])|([+-]\d\d):?(\d\d))?)?")


def seconds(duration: object) -> float:
    """Rounded up to a millisecond. It raises `ValueError`, with the manager's words."""
    text = str(duration.total_seconds() if isinstance(duration, timedelta) else duration)
    nanos = of_number(float(text)) if NUMBER.fullmatch(text.strip()) else of_parts(text.strip())
    if nanos is None or nanos > LONGEST:
        raise ValueError(
            f"`{text:.40}` is not a duration from 0 to 100 years; write seconds, or text like 500ms, 5m or 2h 30m"
        )
    return -(-nanos // 10**6) / 1000


def of_number(number: float) -> int | None:
    if not 0 <= number <= LONGEST:
        return None
    # To the nearest millisecond: a float can be a hair above the one that was written.
    return int(number * 1000 + 0.5) * 10**6 if number >= 0.001 else round(number * SECOND)


def of_parts(text: str) -> int | None:
    total = at = 0
    while at < len(text):
        if not (part := PART.match(text, at)) or not (unit := UNITS.get(part[3])):
            return None
        total, at = total + int("".join(part[1].split())) * unit, part.end()
        if digits := "".join((part[2] or "").split()):
            # A fraction must come out whole: in seconds for hours and longer units, and otherwise in nanoseconds.
            grain = SECOND if unit >= UNITS["h"] else 1
            scaled = int(digits) * unit // grain
            if unit == 1 or scaled % 10 ** len(digits) or max(scaled, 10 ** len(digits)) >= 2**64:
                return None
            total += scaled // 10 ** len(digits) * grain
    return total if text else None


def read_time(text: str) -> datetime | None:
    """ISO 8601, of which Python 3.10 reads only some. It has no zone if the text has none."""
    if not (parts := TIME.fullmatch(text.strip())):
        return None
    day, clock, fraction, utc, hours, minutes = parts.groups()
    zone = "+00:00" if utc else f"{hours}:{minutes}" if hours else ""
    try:
        return datetime.fromisoformat(f"{day}T{clock or '00:00'}{zone}") + timedelta(
            seconds=float(f"0.{fraction or 0}")
        )
    except ValueError:
        return None
