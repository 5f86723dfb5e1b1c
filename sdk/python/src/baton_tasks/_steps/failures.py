"""A step's exception as a record, and that record as an exception of the same class.

No constructor of the application is called, since it may take anything. The exception is given its `args` and its
attributes, as far as those are plain values.
"""

import base64
import contextlib
import enum
import importlib
import math
import sys
import types
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any, NoReturn, cast
from uuid import UUID

from baton_tasks._exceptions import attribute
from baton_tasks._json import readable
from baton_tasks._steps.branch import stack

# About how many characters are kept of an exception's values, and how deep they are followed.
MOST_CHARACTERS = 32_000
DEEPEST = 12
LONGEST_TEXT = 16_000
VALIDATION_ERROR = ["pydantic_core._pydantic_core", "ValidationError"]
#: For each class that JSON lacks, how it is written and how it is read.
AS_TEXT: dict[type, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    bytes: (lambda value: base64.b64encode(value).decode(), base64.b64decode),
    int: (hex, lambda text: int(text, 16)),
    float: (repr, float),
    Decimal: (str, Decimal),
    UUID: (str, UUID),
    datetime: (datetime.isoformat, datetime.fromisoformat),
    date: (date.isoformat, date.fromisoformat),
    timedelta: (lambda value: [value.days, value.seconds, value.microseconds], lambda parts: timedelta(*parts)),
}
COLLECTIONS: dict[str, Any] = {each.__name__: each for each in (list, tuple, set, frozenset)}
READERS = {kind.__name__: read for kind, (_, read) in AS_TEXT.items()}

#: It is told what cannot be had in a replay, and does not return.
Refuse = Callable[[str], NoReturn]
#: It is not the handler that uses a lost value.
IS_TRYING: ContextVar[bool] = ContextVar("baton_is_trying", default=False)


class Writer:
    def __init__(self) -> None:
        self._left = MOST_CHARACTERS

    def error(self, error: BaseException, depth: int = 0) -> dict[str, Any]:
        kind = type(error)
        state = {"class": name_of(kind), "text": readable(error)[:LONGEST_TEXT]}
        if name_of(kind) == VALIDATION_ERROR:
            invalid: Any = error
            faults = [[each["type"], each["msg"], each["loc"]] for each in invalid.errors()[:20]]
            return {**state, "args": [invalid.title, self.value(faults, depth)], "fields": {}}
        fields = {name: self.value(each, depth) for name, each in fields_of(error)}
        return {**state, "args": [self.value(each, depth) for each in error.args[:100]], "fields": fields}

    def value(self, value: Any, depth: int) -> Any:
        """What JSON lacks is an object with one member, which says what it is."""
        kind, self._left = type(value), self._left - 8
        if value is None or kind is bool or (kind is int and abs(value) < 2**53):
            return value
        if kind is float and math.isfinite(value):
            return value
        size = len(value) if kind in (str, bytes, dict, *COLLECTIONS.values()) else 0
        if depth < DEEPEST and size < self._left:
            self._left -= size
            if kind is str and readable(value) == value:
                return value
            if kind in AS_TEXT:
                return {kind.__name__: AS_TEXT[kind][0](value)}
            if kind in COLLECTIONS.values():
                return {kind.__name__: [self.value(each, depth + 1) for each in value]}
            if kind is dict:
                return {"dict": [[self.value(each, depth + 1) for each in pair] for pair in value.items()]}
            if isinstance(value, enum.Enum) and value.name in type(value).__members__:
                return {"enum": [name_of(kind), value.name]}
            if isinstance(value, BaseException):
                return {"error": self.error(value, depth + 4)}
        return {"lost": kind.__name__[:100]}


def name_of(kind: type) -> list[str]:
    return [readable(attribute(kind, name))[:1_000] for name in ("__module__", "__qualname__")]


def fields_of(error: BaseException) -> Iterator[tuple[str, Any]]:
    """With slots, and with what classes such as `OSError` keep outside their `__dict__`."""
    for kind in type(error).__mro__[:-2]:
        for name, slot in vars(kind).items():
            if isinstance(slot, types.MemberDescriptorType):
                with contextlib.suppress(AttributeError):
                    if (value := slot.__get__(error)) is not None or kind.__module__ != "builtins":
                        yield name, value
    yield from ((name, value) for name, value in list(vars(error).items())[:100] if isinstance(name, str))


class Lost:
    """Stands in a replay for a value of an exception that could not be recorded. To use it is to fail."""

    def __init__(self, what: str, refuse: Refuse) -> None:
        self.__what, self.__refuse = what, refuse

    def __repr__(self) -> str:
        return f"<{self.__what}, which was not recorded>"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self.__use()

    def __use(self, *_: Any) -> NoReturn:
        (look_up_fails if IS_TRYING.get() else self.__refuse)(f"{self.__what} was not recorded")

    __bool__ = __str__ = __len__ = __iter__ = __getitem__ = __contains__ = __call__ = __use
    __eq__ = __lt__ = __le__ = __gt__ = __ge__ = __int__ = __float__ = __use
    __hash__ = object.__hash__


def look_up_fails(what: str) -> NoReturn:
    raise LookupError(what)


class Reader:
    def __init__(self, refuse: Refuse = look_up_fails) -> None:
        self._refuse = refuse

    def error(self, state: dict[str, Any], kind: Any = None) -> BaseException:
        """It raises whatever keeps it from being rebuilt."""
        kind = kind or find_class(state["class"], BaseException)
        args = [self.value(each, "one of its `args`") for each in state["args"]]
        if state["class"] == VALIDATION_ERROR:
            return validation_error(kind, *args)
        fields = {name: self.value(each, f"its `{name}`") for name, each in state["fields"].items()}
        error = build(kind, args, fields)
        token = IS_TRYING.set(True)
        try:
            text = readable(error)[:LONGEST_TEXT]
        finally:
            IS_TRYING.reset(token)
        if text != state["text"]:
            # Its text is made from something that was not recorded.
            members = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}
            with contextlib.suppress(Exception):
                subclass = type(kind.__name__, (kind,), {**members, "__str__": lambda _: state["text"]})
                error = build(subclass, args, fields)
        return error

    def value(self, value: Any, place: str) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind in READERS:
            return READERS[kind](content)
        if kind in COLLECTIONS:
            return COLLECTIONS[kind](self.value(each, place) for each in content)
        if kind == "dict":
            return {self.value(key, place): self.value(each, place) for key, each in content}
        with contextlib.suppress(Exception):
            if kind == "enum":
                return find_class(content[0], enum.Enum)[content[1]]
            if kind == "error":
                return self.error(content)
        return Lost(place, self._refuse)


def build(kind: Any, args: list[Any], fields: dict[str, Any]) -> BaseException:
    base: Any = next(each for each in kind.__mro__ if each.__module__ == "builtins")
    try:
        error = base.__new__(kind, *args)
    except TypeError:
        # A class of an extension module can be made only by itself.
        error = kind(*args)
    with contextlib.suppress(TypeError):
        base.__init__(error, *args)
    for name, value in {**fields, "args": tuple(args)}.items():
        with contextlib.suppress(AttributeError, TypeError):
            BaseException.__setattr__(error, name, value)
    if type(error) is not kind:
        raise TypeError(f"it became a {type(error).__name__}")
    return cast(BaseException, error)


def validation_error(kind: Any, title: str, faults: list[Any]) -> BaseException:
    """With each fault's type, message and place, and without its input."""
    custom = sys.modules["pydantic_core"].PydanticCustomError
    lines = [{"type": custom(type, message), "loc": place, "input": None} for type, message, place in faults]
    error: BaseException = kind.from_exception_data(title, lines)
    return error


def find_class(names: list[str], base: type) -> Any:
    module, name = names

    def fits(each: object) -> bool:
        return isinstance(each, type) and issubclass(each, base) and name_of(each) == [module, name]

    found: Any = None
    with contextlib.suppress(Exception):
        found = sys.modules.get(module) or importlib.import_module(module)
        for part in name.split("."):
            found = getattr(found, part)
    if fits(found):
        return found
    # One that is defined in a function is a new class each time, and the handler has the right one at hand.
    for frame in stack():
        if frame.f_globals.get("__name__") == module and (found := next(filter(fits, frame.f_locals.values()), None)):
            return found
    kinds, unread = set(), [base]
    while unread:
        unread += type.__subclasses__(each := unread.pop())
        if fits(each) and not any(map(fits, each.__bases__)):
            kinds.add(each)
    if len(kinds) != 1:
        raise LookupError(f"there is no single class {module}.{name}")
    return kinds.pop()


def state_of(error: BaseException) -> dict[str, Any] | None:
    """None if a replay could not rebuild it."""
    try:
        state = Writer().error(error)
        Reader().error(state, type(error))
    except Exception:
        return None
    return state
