"""JSON as Baton takes it."""

import json
from datetime import date, timedelta

#: The most bytes in a task or in a result.
LARGEST_VALUE = 4 << 20


def to_json(value: object) -> str | float:
    """Times and durations, in the forms that a task's fields take."""
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return value.total_seconds()
    raise TypeError(f"a {type(value).__name__} is not JSON; give text, a number, a list or a dict in its place")


encode = json.JSONEncoder(allow_nan=False, separators=(",", ":"), default=to_json).encode


def readable(value: object) -> str:
    """Any value as text, less the lone surrogates that Python uses for bad bytes and that are not Unicode."""
    try:
        return str(value).encode(errors="backslashreplace").decode()
    except BaseException:
        return f"<a {type(value).__name__} that cannot be shown>"
