"""Filters and pages of a list, in a test."""

import contextlib
import json

from baton_tasks._durations import seconds
from baton_tasks.testing._clock import Clock
from baton_tasks.testing._options import unix_time
from baton_tasks.testing._task import Json


def time_of(text: str, clock: Clock) -> float:
    """A duration stands for that long ago."""
    with contextlib.suppress(ValueError):
        return unix_time(text)
    return clock.began + clock.now - seconds(text)


def fits(shown: Json, name: str, wanted: str, clock: Clock) -> bool:
    error = shown.get("error") or {}
    if name == "status":
        return shown["status"] in wanted.upper().split(",")
    if name in ("after", "before"):
        return (unix_time(shown["created_at"]) >= time_of(wanted, clock)) == (name == "after")
    if name == "failed_after":
        return bool(error) and unix_time(shown["finished_at"] or shown["queued_at"]) >= time_of(wanted, clock)
    if name == "q":
        values = [shown[field] for field in ("id", "commands", "kws", "meta", "description", "error")]
        return wanted.lower() in json.dumps(values, ensure_ascii=False).lower()
    found = (
        shown["commands"][0]["method"]
        if name == "method"
        else error.get("type")
        if name == "error_type"
        else shown[name]
    )
    return bool(found == wanted)


def page_of(what: str, found: list[Json], query: dict[str, str], clock: Clock) -> Json:
    start, limit = int(query.pop("cursor", 0)), int(query.pop("limit"))
    found = [each for each in found if all(fits(each, name, wanted, clock) for name, wanted in query.items())]
    return {what: found[start : start + limit], "next": str(start + limit) if start + limit < len(found) else None}
