"""One step: its options, its tries, and what each of them records."""

from __future__ import annotations

import contextlib
import difflib
import time
from collections.abc import Callable, Generator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypedDict

from baton_tasks import _durations
from baton_tasks._durations import Duration
from baton_tasks._errors import Failure, StepTimeout, Suspended
from baton_tasks._exceptions import describe, original, shorten
from baton_tasks._json import encode
from baton_tasks._names import misuse, suffixed
from baton_tasks._steps import failures, results
from baton_tasks._steps.asks import Ask, Claim, Entry
from baton_tasks._steps.journal import Journal

if TYPE_CHECKING:
    from baton_tasks._values.codec import ResultCodec

#: It yields what it asks for, is sent each one's record, and returns what the handler is given.
Program = Generator[Ask, Entry, Any]
Errors = type[BaseException] | tuple[type[BaseException], ...]

# A run can record ten thousand failures.
TRACEBACK_CHARACTERS = 4_000


class StepOptions(TypedDict, total=False):
    max_retries: int
    retry_delay: Duration
    retry_on: Errors
    timeout: Duration


class Policy(NamedTuple):
    max_retries: int = 0
    retry_delay: float = 1
    retry_on: tuple[type[BaseException], ...] | None = None
    timeout: float | None = None

    def with_options(self, options: Mapping[str, Any]) -> Policy:
        read: dict[str, Any] = {}
        for name, value in options.items():
            if name not in self._fields:
                near = "".join(f"; did you mean `{each}`?" for each in difflib.get_close_matches(name, self._fields, 1))
                raise misuse(f"a step has no option `{name}`{near}")
            try:
                read[name] = self._field_defaults[name] if value is None else read_option(name, value)
            except ValueError as error:
                raise misuse(f"a step's `{name}`: {error}") from None
        return self._replace(**read)


NO_OPTIONS = Policy()


def read_option(name: str, value: Any) -> Any:
    if name == "max_retries":
        if type(value) is not int or value < 0:
            raise ValueError(f"expected a whole number, 0 or more, and not {value!r:.100}")
        return value
    if name == "retry_on":
        classes = tuple(value) if isinstance(value, list | tuple | set) else (value,)
        if not all(isinstance(each, type) and issubclass(each, BaseException) for each in classes):
            raise ValueError(f"expected exception classes, and not {value!r:.100}")
        return classes
    return _durations.seconds(value)


class Work:
    """One try of a step's function."""

    def __init__(
        self, journal: Journal, name: str, function: Any, call: Callable[[], Any], codec: ResultCodec, policy: Policy
    ) -> None:
        self.journal, self.name, self.function, self.call = journal, name, function, call
        self._codec, self.policy, self.call_key = codec, policy, journal.key
        self.number = 1
        self.began = 0.0

    def succeed(self, ask: Ask, result: Any) -> None:
        try:
            text, value = results.write(self.name, self._codec, result)
        except Exception as error:
            return self.fail(ask, error)
        entry = {"name": self.name, "value": value}
        self.journal.record(ask, [(entry, b'"result":%s' % text)], time.monotonic() - self.began)

    def time_out(self, ask: Ask) -> None:
        message = f"the step `{self.name}` did not end within its timeout of {self.policy.timeout:g} s"
        self.fail(ask, StepTimeout(message, type="timeout"))

    def fail(self, ask: Ask, raised: BaseException) -> None:
        raised = original(raised)
        if not isinstance(raised, Exception):
            return self.journal.refuse(ask, raised)
        described = describe(raised, self.policy.retry_on)
        data, state = described["data"], failures.state_of(raised)
        own = data["details"] if isinstance(data["details"], dict) else {}
        details = {"traceback": shorten(str(own.get("traceback", "")), TRACEBACK_CHARACTERS), "python": state}
        details |= {key: data[key] for key in ("retry_after", "permanent") if key in data}
        error = {"type": data["type"][:200], "message": described["message"], "details": details}
        if state is None:
            # What a replay cannot raise, the first call must not.
            stand_in = failure_for(error)
            stand_in.__cause__, raised = raised, stand_in
        tries, can_retry = self.policy.max_retries + 1, not data.get("permanent")
        names = [suffixed(self.name, f"(try {self.number})")] if tries > 1 and can_retry else []
        if not names or self.number % tries == 0:
            names.append(self.name)
        text = b'"error":%s' % encode(error).encode()
        entries: list[tuple[Entry, bytes]] = [
            ({"name": each, "error": error, "raised": raised}, text) for each in names
        ]
        self.journal.record(ask, entries, time.monotonic() - self.began)


def step(journal: Journal, claim: Claim, policy: Policy, function: Any, args: Any, kwargs: Any) -> Program:
    if claim.name is None:
        yield Ask(claim, None)
    name = claim.name
    assert name is not None
    codec = results.of_function(name, function)
    work = Work(journal, name, function, lambda: function(*args, **kwargs), codec, policy)
    tries, entry = journal.skip_tries(name)
    work.number += tries
    while True:
        if entry and name not in journal.records and (failed := (work.number - 1) % (policy.max_retries + 1)):
            yield delay(claim, suffixed(name, f"(delay {work.number - 1})"), entry, policy, failed)
        entry = yield Ask(claim, name, work=work)
        if entry["name"] == name:
            break
        work.number += 1
    return outcome_of(journal, entry, codec)


def outcome_of(journal: Journal, entry: Entry, codec: ResultCodec) -> Any:
    name = entry["name"]
    if "value" in entry:
        return entry["value"]
    if entry.get("error"):
        raise journal.blame.raised(entry["raised"] if "raised" in entry else rebuilt(journal, entry), name, False)
    return results.replay(name, codec.decode, entry.get("result"))


def delay(claim: Claim, name: str, failed: Entry, policy: Policy, tries: int) -> Ask:
    """Even a delay that the failure asks for has `backoff`, or its end would give the task its retries back."""
    period, doublings = policy.retry_delay, tries - 1
    with contextlib.suppress(KeyError, TypeError, ValueError):
        period, doublings = _durations.seconds(failed["error"]["details"]["retry_after"]), 0
    return Ask(claim, name, encode({"name": name, "sleep": period, "backoff": doublings}).encode())


def failure_for(error: Entry) -> Failure:
    details = error.get("details") or {}
    failure = Failure(error["message"], type=error["type"], retry_after=details.get("retry_after"))
    failure.permanent = bool(details.get("permanent"))
    return failure


def rebuilt(journal: Journal, entry: Entry) -> BaseException:
    error, name = entry["error"], entry["name"]
    if not isinstance(error.get("details"), dict):
        return failure_for({**error, "details": None})
    if not (state := error["details"].get("python")):
        return failure_for(error)

    def refuse(why: str) -> NoReturn:
        message = (
            f"the step `{name}` has recorded a {error['type']}, and a replay cannot raise that as it was: {why}. "
            "Catch it inside the step, and return what the function needs of it"
        )
        journal.fail(misuse(message))
        raise Suspended

    try:
        return failures.Reader(refuse).error(state)
    except Exception as why:
        refuse(str(why))
