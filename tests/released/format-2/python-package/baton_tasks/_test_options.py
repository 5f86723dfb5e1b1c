"""Reads a task's options in a test, and refuses those of a kind that a manager refuses."""

import re
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

from baton_tasks._errors import Refused

UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800}
# An `expires` of this many seconds or more is a time.
FIRST_TIME = 1_000_000_000


def seconds(duration: float | str) -> float:
    """Only for a test's own clock, so a unit is known by its first letters."""
    parts = re.findall(r"(\d*\.?\d+)\s*(ms|[smhdw]|)", duration) if isinstance(duration, str) else [(duration, "s")]
    return sum(float(count) * UNITS.get(unit, 1) for count, unit in parts)


def seconds_until(moment: float | str) -> float:
    if isinstance(moment, str):
        # Python 3.10 reads neither `Z` nor every fraction of a second.
        moment = datetime.fromisoformat(re.sub(r"\.\d+", "", moment).replace("Z", "+00:00")).timestamp()
    return max(moment - time.time(), 0)


def is_duration(value: Any) -> bool:
    if isinstance(value, str):
        return bool(re.fullmatch(r"\s*\d+(\.\d+)?(\s*[a-zA-Z]+\s*\d+(\.\d+)?)*\s*[a-zA-Z]*\s*", value))
    return type(value) in (int, float) and value >= 0


def is_time(value: Any) -> bool:
    try:
        return type(value) in (int, float, str) and seconds_until(value) >= 0
    except ValueError:
        return False


def seconds_to_expiry(expires: float | str) -> float:
    is_span = is_duration(expires) and seconds(expires) < FIRST_TIME
    return seconds(expires) if is_span else seconds_until(expires)


def is_period(value: Any) -> bool:
    return is_duration(value) and seconds(value) > 0


def is_count(value: Any) -> bool:
    return type(value) is int and value >= 1


def has(**members: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: (
        type(value) is dict
        and value.keys() <= members.keys()
        and all(fits(value.get(name)) for name, fits in members.items())
    )


def is_a(kind: type) -> Callable[[Any], bool]:
    return lambda value: type(value) is kind


# What is expected, how to tell, and of which options.
RULES: list[tuple[str, Callable[[Any], bool], str]] = [
    ("a whole number", is_a(int), "priority"),
    ("a whole number, 0 or more", lambda value: type(value) is int and value >= 0, "max_retries max_restarts"),
    ("a whole number, 1 or more", is_count, "concurrency_limit"),
    ("a duration", is_duration, "delay retry_delay max_exec_timeout reclaim_delay retention failure_retention"),
    ("a duration of more than 0, or a time", lambda value: is_period(value) or (is_time(value) and value), "expires"),
    ("`count` and `per`, both more than 0", has(count=is_count, per=is_period), "rate_limit"),
    (
        "`key`, `period` and perhaps `max_wait`",
        has(key=is_a(str), period=is_duration, max_wait=lambda value: value is None or is_duration(value)),
        "debounce",
    ),
    ("a time", is_time, "next_run"),
    ("true or false", is_a(bool), "enabled system notify is_result"),
    ("text", is_a(str), "app_name group cron timezone user_id description type next_task"),
    ("text", is_a(str), "unique_key concurrency_key rate_key"),
    ("an object", is_a(dict), "kws on_success on_failure"),
    ("a list of ids", lambda value: type(value) is list and all(map(is_a(str), value)), "depends_on"),
    ("`CURRENT` or `FIRST`", lambda value: value in ("CURRENT", "FIRST"), "restart_policy"),
    ("`rerun` or `revert`", lambda value: value in ("rerun", "revert"), "on_resume"),
]


def check(fields: Mapping[str, Any], is_subtask: bool = False) -> None:
    for expected, fits, names in RULES:
        for name in names.split():
            if name in fields and not fits(fields[name]):
                raise Refused(422, f"{name}: expected {expected}, and not {fields[name]!r:.100}")
    if "debounce" in fields and is_subtask:
        raise Refused(422, "a subtask cannot have `debounce`")
    if "debounce" in fields and any(map(fields.get, ("cron", "unique_key", "depends_on"))):
        raise Refused(422, "debounce: cannot go with `cron`, `unique_key` or `depends_on`")
    for name in fields.keys() & {"on_success", "on_failure"}:
        check(fields[name])
