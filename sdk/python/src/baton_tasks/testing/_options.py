"""Reads a task's options in a test, and refuses those of a kind that a manager refuses."""

import contextlib
import json
import re
from collections.abc import Callable, Mapping
from datetime import timezone
from typing import Any
from zoneinfo import ZoneInfo

from baton_tasks._durations import read_time, seconds
from baton_tasks._errors import Refused

# An `expires` of this many seconds or more is a time.
FIRST_TIME = 1_000_000_000

#: It raises `ValueError`.
Check = Callable[[Any], object]


def unix_time(moment: Any, zone: str | None = None) -> float:
    with contextlib.suppress(ValueError, TypeError):
        if not isinstance(moment, bool) and 0 <= float(moment) <= 253_402_300_799:
            return float(moment)
    if not (isinstance(moment, str) and (read := read_time(moment))):
        raise ValueError(f"`{moment!s:.40}` is not a time; write it like 2030-01-31T09:00:00Z, or as UNIX seconds")
    with contextlib.suppress(KeyError, ValueError):
        read = read.replace(tzinfo=read.tzinfo or ZoneInfo(zone or ""))
    return read.replace(tzinfo=read.tzinfo or timezone.utc).timestamp()


def seconds_to_expiry(expires: Any, zone: str | None, now: float) -> float:
    with contextlib.suppress(ValueError):
        if seconds(expires) < FIRST_TIME:
            return seconds(expires)
    return max(unix_time(expires, zone) - now, 0)


def short(value: Any) -> None:
    """A duration that is never meant in months."""
    if isinstance(value, str) and re.search(r"[0-9]\s*M(?![^\W\d_])", value):
        raise ValueError(f"the M of `{value:.40}` would be months; write `m` for minutes")
    seconds(value)


def expecting(what: str, fits: Callable[[Any], object]) -> Check:
    def check(value: Any) -> None:
        with contextlib.suppress(ValueError):
            if fits(value):
                return
        raise ValueError(f"expected {what}, not {json.dumps(value):.100}")

    return check


def whole(least: int) -> Check:
    """In the manager's words."""

    def check(value: Any) -> None:
        if type(value) is not int or not least <= value < 2**31:
            kind = {int: "integer", float: "the decimal", str: "string", bool: "boolean"}.get(type(value), "")
            found = (
                f"{kind} {json.dumps(value):.100}" if isinstance(value, str) else f"{kind} `{json.dumps(value):.100}`"
            )
            raise ValueError(f"expected a whole number from {least} to 2147483647, with no quotes, and found {found}")

    return check


def is_count(value: Any) -> bool:
    return type(value) is int and value >= 1


def has(**members: Callable[[Any], object]) -> Callable[[Any], bool]:
    return lambda value: (
        type(value) is dict
        and value.keys() <= members.keys()
        and all(fits(value.get(name)) for name, fits in members.items())
    )


def is_a(kind: type) -> Callable[[Any], bool]:
    return lambda value: type(value) is kind


def is_short(value: Any) -> bool:
    short(value)
    return True


#: By the names of the options that each is for.
CHECKS: dict[str, Check] = {
    "priority": whole(-(2**31)),
    "max_retries max_restarts": whole(0),
    "concurrency_limit": expecting("a whole number, 1 or more", is_count),
    "delay retention failure_retention": seconds,
    "retry_delay max_exec_timeout reclaim_delay linger cleanup": short,
    "queue_timeout": expecting("a duration, or `never`", lambda value: value == "never" or seconds(value)),
    "expires": expecting("a duration of more than 0, or a time", lambda value: seconds_to_expiry(value, None, 0)),
    "rate_limit": expecting("`count` and `per`, both more than 0", has(count=is_count, per=seconds)),
    "debounce": expecting(
        "`key`, `period` and perhaps `max_wait`",
        has(key=is_a(str), period=is_short, max_wait=lambda value: value is None or is_short(value)),
    ),
    "batch": expecting(
        "a `size` from 1 to 1000, and perhaps `wait` and `key`",
        has(
            size=lambda value: is_count(value) and value <= 1_000,
            wait=lambda value: value is None or is_short(value),
            key=lambda value: value is None or type(value) is str,
        ),
    ),
    "next_run": unix_time,
    "enabled system notify is_result": expecting("true or false", is_a(bool)),
    "app_name group cron timezone user_id description type next_task": expecting("text", is_a(str)),
    "unique_key concurrency_key order_key rate_key": expecting("text", is_a(str)),
    "kws on_success on_failure": expecting("an object", is_a(dict)),
    "depends_on": expecting("a list of ids", lambda value: type(value) is list and all(map(is_a(str), value))),
    "restart_policy": expecting("`CURRENT` or `FIRST`", lambda value: value in ("CURRENT", "FIRST")),
    "on_resume": expecting("`rerun` or `revert`", lambda value: value in ("rerun", "revert")),
}
BY_OPTION = {name: check for names, check in CHECKS.items() for name in names.split()}


def check(fields: Mapping[str, Any], is_subtask: bool = False) -> None:
    for name, value in fields.items():
        try:
            if name in BY_OPTION:
                BY_OPTION[name](value)
        except ValueError as error:
            raise Refused(422, f"{name}: {error}") from None
    if len(fields.get("commands", ())) != 1:
        raise Refused(422, "commands: a test runs only tasks of one stage")
    if "debounce" in fields and is_subtask:
        raise Refused(422, "a subtask cannot have `debounce`")
    if "debounce" in fields and any(map(fields.get, ("cron", "unique_key", "depends_on"))):
        raise Refused(422, "debounce: cannot go with `cron`, `unique_key` or `depends_on`")
    for name in fields.keys() & {"on_success", "on_failure"}:
        check(fields[name])
