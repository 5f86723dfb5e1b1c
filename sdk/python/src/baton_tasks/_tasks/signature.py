"""Carries a function's arguments and result through JSON, by its annotations."""

import functools
import inspect
import json
import typing
from collections.abc import Callable, Mapping
from inspect import Parameter
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from baton_tasks._errors import Permanent
from baton_tasks._names import HIDDEN
from baton_tasks._tasks.context import AsyncContext, BaseContext, Context

if TYPE_CHECKING:
    from baton_tasks._values.codec import Codec

# The executor adds these to the params of a revert, whether or not its function wants them.
ADDED_IN_A_REVERT = ("result", "failures")
CONTEXTS: dict[str, type[BaseContext]] = {"Context": Context, "AsyncContext": AsyncContext}


class Signature:
    """Annotations are read on first use, since they may name classes that are defined after the function."""

    def __init__(self, name: str, function: Callable[..., Any], scope: Mapping[str, Any]) -> None:
        self._name = name
        original = inspect.unwrap(function.func if isinstance(function, functools.partial) else function)
        self._globals, self._locals = getattr(original, "__globals__", {}), scope
        self._whole = read_signature(function)
        self._is_decorated = hasattr(function, "__wrapped__") and not hasattr(function, "__signature__")
        is_in_class = getattr(original, "__qualname__", "").rpartition(".")[0].rpartition(".")[2] not in (
            "",
            "<locals>",
        )
        if is_in_class and next(iter(self._whole.parameters), None) in ("self", "cls"):
            raise TypeError(f"`{name}` is a method, and a worker has no object to call it on; make it a plain function")
        first = next(iter(self._whole.parameters.values()), None)
        is_async = any(map(inspect.iscoroutinefunction, (function, original, type(original).__call__)))
        if first and not is_async and self._context_class_of(first) is AsyncContext:
            raise TypeError(
                f"`{name}` is a plain function, so it cannot await the steps of an `AsyncContext`; "
                "annotate it `Context`, or make it `async def`"
            )

    @functools.cached_property
    def context_class(self) -> type[BaseContext] | None:
        first, *others = [self._context_class_of(each) for each in self._whole.parameters.values()] or [None]
        if any(others):
            raise TypeError(f"{self._name}: a `Context` must be the first parameter")
        return first

    @functools.cached_property
    def takes_context(self) -> bool:
        return self.context_class is not None

    def _context_class_of(self, parameter: Parameter) -> type[BaseContext] | None:
        try:
            kind = self._resolve(parameter.name, parameter.annotation)
            return next((each for each in CONTEXTS.values() if each is kind), None)
        except TypeError:
            # It may be imported only for type checkers.
            name = getattr(parameter.annotation, "__forward_arg__", parameter.annotation)
            return CONTEXTS.get(str(name).strip("'\"").rpartition(".")[2])

    def _resolve(self, place: str, annotation: object) -> Any:
        if annotation is Parameter.empty:
            return Any
        holder = SimpleNamespace(__annotations__={"it": annotation})
        try:
            return typing.get_type_hints(holder, self._globals, dict(self._locals), include_extras=True)["it"]
        except Exception as error:
            raise TypeError(
                f"{self._name}: cannot read the annotation of {place}: {error}. "
                "Values are rebuilt from their annotations, so import it outside `if TYPE_CHECKING`"
            ) from None

    @functools.cached_property
    def _own(self) -> inspect.Signature:
        """Less the context."""
        return self._whole.replace(parameters=list(self._whole.parameters.values())[self.takes_context :])

    @functools.cached_property
    def _rest(self) -> str | None:
        """The name of `**kwargs`, whose items are params like any other."""
        return next((each.name for each in self._own.parameters.values() if each.kind is each.VAR_KEYWORD), None)

    @functools.cached_property
    def _is_by_name(self) -> bool:
        return all(
            each.kind not in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL) for each in self._own.parameters.values()
        )

    @functools.cached_property
    def codec(self) -> "Codec":
        # Imported here, so that programs that use only `Worker` and `Client` need no pydantic.
        from baton_tasks._values.codec import Codec

        own = self._own.parameters.values()
        types = {each.name: self._resolve(f"`{each.name}`", each.annotation) for each in own}
        return Codec(self._name, own, types, self._resolve("its result", self._whole.return_annotation))

    def check_needs_no_arguments(self) -> None:
        for each in self._own.parameters.values():
            if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
                raise TypeError(
                    f"{self._name}: a task with `cron` is given no arguments, so `{each.name}` needs a default"
                )

    @functools.cached_property
    def _plain_names(self) -> tuple[str, ...]:
        """Empty unless each parameter can be given by position or by name."""
        is_plain = all(each.kind is each.POSITIONAL_OR_KEYWORD for each in self._own.parameters.values())
        return tuple(self._own.parameters) if is_plain else ()

    def decode_result(self, result: Any) -> Any:
        return self.codec.result.decode(result)

    def encode_arguments(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> bytes:
        own = self._own
        # The usual call gives every parameter in order, and `bind` would take as long as all the rest.
        names = self._plain_names
        if names and len(args) <= len(names) and names[len(args) :] == tuple(kwargs):
            return self.codec.encode_params(dict(zip(names, args, strict=False), **kwargs), {})
        try:
            named = own.bind(*args, **kwargs).arguments
        except TypeError as error:
            advice = ". If a decorator supplies an argument, give its wrapper a `__signature__` without that one"
            raise TypeError(f"{self._name}{own}: {error}{advice if self._is_decorated else ''}") from None
        return self.codec.encode_params(named, named.pop(self._rest, {}) if self._rest else {})

    def decode_arguments(
        self, line: bytes, fields: Mapping[str, Any], context: Context
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """`line` is the whole call, from which numbers are read with all their digits; `fields` is what it holds."""
        params = fields["params"]
        codec, own = self.codec, self._own
        try:
            if not isinstance(params, dict):
                raise ValueError(f"they must be an object, by parameter name, and not {json.dumps(params):.100}")
            added = ADDED_IN_A_REVERT if context.action == "revert" else ()
            rest = {name: params[name] for name in params if name not in codec.names and name not in added}
            if rest and not self._rest:
                raise ValueError(f"there is no parameter `{next(iter(rest)):.100}`")
            steps = fields.get("steps")
            note = next((each for each in steps if each["name"] == HIDDEN), None) if steps else None
            if note and note.get("result"):
                line = codec.with_defaults(line, note["result"])
            named, rest = codec.decode_params(line, rest)
            if self.context_class and not note:
                context._defaults = codec.defaults_of(line, named)
        except ValueError as error:
            raise Permanent(f"the params do not fit {self._name}{own}: {error}", type="invalid_params") from None
        first = (context._as(self.context_class),) if self.context_class else ()
        if self._is_by_name:
            return first, named | rest
        bound = own.bind_partial()
        bound.arguments.update(named)
        bound.apply_defaults()
        return (*first, *bound.args), bound.kwargs | rest


class Untyped:
    """For a task that is defined elsewhere: values are sent as pydantic writes them, and come back as plain JSON."""

    def __init__(self, name: str) -> None:
        self._name = name

    def encode_arguments(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> bytes:
        from baton_tasks._values.codec import encode_any

        if len(args) + bool(kwargs) > 1:
            raise TypeError(f"{self._name} is defined elsewhere, so give its arguments by name, or as one value")
        return encode_any(self._name, args[0] if args else kwargs)

    def decode_result(self, result: Any) -> Any:
        return result


def read_signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except NameError:
        # From Python 3.14, annotations are evaluated when they are read.
        lazily: dict[str, Any] = {"annotation_format": __import__("annotationlib").Format.FORWARDREF}
        return inspect.signature(function, **lazily)
