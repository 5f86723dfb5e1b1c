"""An exception as the error of a call or a step. Whatever its class does, this never fails."""

import contextlib
import contextvars
import email.utils
import math
import os
import sys
import traceback
from datetime import datetime, timedelta
from typing import Any

from baton_tasks._errors import RECORDED_ERROR, Cancelled, Failure
from baton_tasks._json import encode, readable

MESSAGE_CHARACTERS = 16_000
DETAILS_CHARACTERS = 1_000_000
# A traceback is cut in the middle: each message in it to the first of these, and then the whole to the second.
PART_CHARACTERS = 1_000
TRACEBACK_CHARACTERS = 16_000
OWN_FILES = os.path.dirname(__file__) + os.sep


def describe(error: BaseException, retry_on: tuple[type[BaseException], ...] | None = None) -> dict[str, Any]:
    error = original(error)
    cause = meaning(error, retry_on)
    details = {"traceback": traceback_of(error), "class": class_path(type(error))}
    data: dict[str, Any] = {"type": type(cause).__name__, "details": details}
    if recorded := recorded_error(cause):
        # A retry would only meet it again.
        data |= {"type": recorded["type"], "permanent": True, "details": (recorded.get("details") or {}) | details}
    elif isinstance(cause, Cancelled):
        data |= {"type": "cancelled", "permanent": True}
    elif isinstance(cause, Failure):
        data |= {"type": readable(attribute(cause, "type") or data["type"]), "permanent": is_permanent(cause)}
        for name, convert in (("retry_after", seconds), ("details", fitting)):
            try:
                value = attribute(cause, name)
                data |= {} if value is None else {name: convert(value)}
            except Exception as why:
                details[name] = f"left out: {readable(why)}"
    elif retry_on is not None:
        data["permanent"] = not isinstance(cause, retry_on)
    message = f"the handler called sys.exit({readable(cause)})" if isinstance(cause, SystemExit) else readable(cause)
    return {"code": 1, "message": message[:MESSAGE_CHARACTERS] or type(cause).__name__, "data": data}


def log_missing_traceback(call: dict[str, Any], error: BaseException, described: dict[str, Any]) -> None:
    """The executor logs the one in the details, but a `Failure` with details of its own keeps them as they are."""
    details = described["data"]["details"]
    if not (isinstance(details, dict) and "traceback" in details):
        text = traceback_of(original(error))
        # The handler may have closed the stream. Outside the call's context, it is not for the task's log.
        with contextlib.suppress(Exception):
            contextvars.Context().run(sys.stderr.write, f"`{call['method']}` of task {call['task_id']} failed:\n{text}")


def original(error: BaseException) -> BaseException:
    """The frozen exception whose place `error` has taken, or else `error`."""
    if isinstance(error, AttributeError) and error.__traceback__:
        *_, (frame, _line) = traceback.walk_tb(error.__traceback__)
        code = frame.f_code
        if code.co_name == "__setattr__" and code.co_argcount == 3:
            target, name = (frame.f_locals.get(each) for each in code.co_varnames[:2])
            if isinstance(target, BaseException) and name in ("__traceback__", "__context__"):
                return target
    return error


def class_path(kind: type) -> str:
    return ".".join(readable(attribute(kind, name))[:PART_CHARACTERS] for name in ("__module__", "__qualname__"))


def attribute(error: object, name: str) -> Any:
    """A subclass may skip `super().__init__`, or have properties that raise."""
    try:
        return getattr(error, name)
    except BaseException:
        return None


def recorded_error(error: BaseException) -> dict[str, Any] | None:
    """That of the wait which raised this exception."""
    recorded = attribute(error, RECORDED_ERROR)
    return recorded if isinstance(recorded, dict) else None


def is_permanent(error: BaseException) -> bool:
    return isinstance(error, Failure) and attribute(error, "permanent") in (True, 1)


def members(error: BaseException) -> list[BaseException]:
    """Of a group. That is known by name, since before Python 3.11 groups come from a package."""
    is_group = any(kind.__name__ == "BaseExceptionGroup" for kind in type(error).__mro__)
    return list(attribute(error, "exceptions") or ()) if is_group else []


def leaves(error: BaseException, depth: int = 0) -> list[BaseException]:
    inner = members(error) if depth < 32 else []
    return [leaf for member in inner for leaf in leaves(member, depth + 1)] or [original(error)]


def meaning(error: BaseException, retry_on: tuple[type[BaseException], ...] | None) -> BaseException:
    """Of a group, the exception that decides what happens next."""

    def rank(leaf: BaseException) -> tuple[bool, bool, bool]:
        return (
            is_permanent(leaf) or bool(recorded_error(leaf)),
            isinstance(leaf, Failure),
            isinstance(leaf, retry_on or ()),
        )

    return max(leaves(error), key=rank)


def seconds(delay: Any) -> float | str:
    """Text that is not a number or a date is left for the executor to read, as in "5m"."""
    if isinstance(delay, str):
        try:
            delay = float(delay)
        except ValueError:
            try:
                delay = email.utils.parsedate_to_datetime(delay)
            except ValueError:
                return readable(delay)[:100]
    if isinstance(delay, datetime):
        delay -= datetime.now(delay.tzinfo)
    number = delay.total_seconds() if isinstance(delay, timedelta) else float(delay)
    if not math.isfinite(number):
        raise ValueError(f"{number} is not a duration")
    return max(number, 0.0)


def fitting(details: Any) -> Any:
    if len(encode(details)) > DETAILS_CHARACTERS:
        raise ValueError("it is larger than 1 MB")
    return details


def shorten(text: str, most: int) -> str:
    if len(text) <= most:
        return text
    return f"{text[: most // 2]} [{len(text) - most} characters cut] {text[-(most // 2) :]}"


def traceback_of(error: BaseException) -> str:
    try:
        whole = traceback.TracebackException.from_exception(error)
        unseen = [whole]
        while unseen:
            each = unseen.pop()
            each.stack[:] = [frame for frame in each.stack if not frame.filename.startswith(OWN_FILES)]
            unseen += filter(None, [each.__cause__, each.__context__, *(getattr(each, "exceptions", None) or ())])
        parts = list(whole.format())
    except BaseException:
        frames = traceback.extract_tb(error.__traceback__)
        parts = traceback.format_list([frame for frame in frames if not frame.filename.startswith(OWN_FILES)])
        parts.append(f"{type(error).__name__}: {readable(error)}\n")
    return readable(shorten("".join(shorten(part, PART_CHARACTERS) for part in parts), TRACEBACK_CHARACTERS))
