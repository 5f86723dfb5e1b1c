"""Carries the result of any function through JSON, by its return annotation."""

from __future__ import annotations

import contextlib
import functools
import inspect
import typing
from collections.abc import Awaitable, Callable, Coroutine
from types import FunctionType, MethodType, SimpleNamespace
from typing import TYPE_CHECKING, Any

from baton_tasks._errors import Permanent
from baton_tasks._json import LARGEST_VALUE, readable
from baton_tasks._names import misuse

if TYPE_CHECKING:
    from baton_tasks._values.codec import ResultCodec

# Functions can be made without end, so only so many are remembered.
MOST_REMEMBERED = 4_096
#: By a function's module, name and annotation. A lambda or an inner function is a new object each time.
BY_FUNCTION: dict[tuple[Any, ...], ResultCodec] = {}
#: The same, and quicker, for the functions that a module defines once.
OF_MODULES: dict[FunctionType, ResultCodec] = {}


def of_function(name: str, function: Any) -> ResultCodec:
    if type(function) is not FunctionType or "<locals>" in function.__qualname__:
        return of_callable(name, function)
    if not (codec := OF_MODULES.get(function)):
        if len(OF_MODULES) >= MOST_REMEMBERED:
            OF_MODULES.clear()
        codec = OF_MODULES[function] = of_callable(name, function)
    return codec


def of_callable(name: str, function: Any) -> ResultCodec:
    if not callable(function):
        if inspect.iscoroutine(function):
            function.close()
        raise misuse(
            f'the step `{name}` takes a function and its arguments, as in `ctx.step("{name}", charge, order)`, '
            f"and not a {type(function).__name__}"
        )
    owner = None
    while True:
        if isinstance(function, MethodType):
            owner, function = function.__self__, function.__func__
        elif isinstance(function, functools.partial):
            function = function.func
        elif isinstance(function, type):
            return of_type(name, function)
        elif of_task := getattr(type(function), "_result_codec", None):
            codec: ResultCodec = of_task(function)
            return codec
        elif wrapped := getattr(function, "__wrapped__", None):
            function = wrapped
        elif isinstance(function, FunctionType):
            return of_annotation(name, function, owner)
        elif isinstance(call := type(function).__call__, FunctionType):
            owner, function = function, call
        else:
            return of_type(name, Any)


def of_annotation(name: str, function: FunctionType, owner: object) -> ResultCodec:
    try:
        annotation = function.__annotations__.get("return", Any)
    except NameError:
        # From Python 3.14, annotations are evaluated when they are read, and a parameter's may not be defined.
        library = __import__("annotationlib")
        annotation = library.get_annotations(function, format=library.Format.STRING).get("return", Any)
    key = (function.__module__, function.__qualname__, annotation)
    with contextlib.suppress(KeyError, TypeError):
        return BY_FUNCTION[key]
    local = enclosed(function, str(annotation))
    try:
        holder = SimpleNamespace(__annotations__={"it": annotation})
        kind = typing.get_type_hints(holder, function.__globals__, local, include_extras=True)["it"]
    except Exception as error:
        raise misuse(
            f"the step `{name}`: cannot read the return annotation of `{function.__qualname__}`: {error}. Import it "
            "outside `if TYPE_CHECKING`, or call that function from one of your own"
        ) from None
    if typing.get_origin(kind) in (Awaitable, Coroutine):
        kind = (Any, *typing.get_args(kind))[-1]
    if owner is not None and str(kind) in ("typing.Self", "typing_extensions.Self"):
        return of_type(name, owner if isinstance(owner, type) else type(owner))
    codec = of_type(name, kind)
    if len(BY_FUNCTION) >= MOST_REMEMBERED:
        BY_FUNCTION.clear()
    if not local:
        with contextlib.suppress(TypeError):
            BY_FUNCTION[key] = codec
    return codec


def enclosed(function: FunctionType, annotation: str) -> dict[str, Any]:
    """The variables of outer functions that an annotation may name."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            if name in annotation:
                found[name] = cell.cell_contents
    return found


def of_type(name: str, kind: Any) -> ResultCodec:
    # Imported here, so that programs that use only `Worker` and `Client` need no pydantic.
    from baton_tasks._values.codec import codec_of

    try:
        return codec_of(kind)
    except Exception as error:
        cause = readable(error).partition(". ")[0]
        raise misuse(f"the result of `{name}` cannot pass through JSON: {cause}") from None


def write(name: str, codec: ResultCodec, result: Any) -> tuple[bytes, Any]:
    """The JSON, and what a replay will read from it."""
    try:
        text, arrived = codec.round_trip(result)
    except Exception as error:
        message = f"what the step `{name}` returned cannot be stored: {readable(error)}"
        raise Permanent(message, type="invalid_result") from None
    if len(text) > LARGEST_VALUE:
        raise Permanent(f"the result of the step `{name}` is larger than the limit of 4 MiB", type="result_too_large")
    return text, arrived


def replay(name: str, decode: Callable[[Any], Any], result: Any) -> Any:
    return read(decode, result, f"what the step `{name}` has recorded does not fit its annotation", "invalid_result")


def read(decode: Callable[[Any], Any], result: Any, complaint: str, type: str) -> Any:
    try:
        return decode(result)
    except ValueError as error:
        from baton_tasks._values.codec import explain

        raise Permanent(f"{complaint}: {explain(error, skip=1)}", type=type) from None
