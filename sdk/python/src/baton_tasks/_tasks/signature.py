"""Carries a function's arguments and result through JSON, by its annotations."""

import functools
import inspect
import json
import re
import types
import typing
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import TYPE_CHECKING, Any

from baton_tasks._errors import Permanent
from baton_tasks._names import HIDDEN
from baton_tasks._tasks.context import AsyncContext, BaseContext, Context

if TYPE_CHECKING:
    from baton_tasks._values.codec import Codec

# The executor adds these to the params of a revert, whether or not its function wants them.
ADDED_IN_A_REVERT = ("result", "failures")
CONTEXTS: dict[str, type[BaseContext]] = {"Context": Context, "AsyncContext": AsyncContext}


def context_class_in(annotation: object) -> type[BaseContext] | None:
    """It may be optional, and may still be text."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        members = [each for each in typing.get_args(annotation) if each is not type(None)]
        return context_class_in(members[0]) if len(members) == 1 else None
    if isinstance(text := getattr(annotation, "__forward_arg__", annotation), str):
        names = [each for each in re.findall(r"(\w+)(?![\w.])", text) if each not in ("None", "Optional")]
        return CONTEXTS.get(names[0]) if len(names) == 1 else None
    return next((each for each in CONTEXTS.values() if each is annotation), None)


class Signature:
    """Annotations are read on first use, since they may name classes that are defined after the function."""

    def __init__(self, name: str, function: Callable[..., Any], scope: Mapping[str, Any]) -> None:
        self._name = name
        #: If it is set, its annotations hold in place of this function's own.
        self.declared: Signature | None = None
        self._assumed: dict[str, Any] = {}
        original = inspect.unwrap(function.func if isinstance(function, functools.partial) else function)
        self._globals, self._locals = getattr(original, "__globals__", {}), scope
        self._type_parameters = {each.__name__: each for each in getattr(original, "__type_params__", ())}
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
    def _context(self) -> tuple[Parameter, type[BaseContext]] | None:
        found = [(each, kind) for each in self._whole.parameters.values() if (kind := self._context_class_of(each))]
        first = next(iter(self._whole.parameters.values()), None)
        if len(found) > 1 or any(each is not first and each.default is each.empty for each, _ in found):
            raise TypeError(f"{self._name}: a `Context` must be the first parameter, or have a default")
        return found[0] if found else None

    @functools.cached_property
    def context_class(self) -> type[BaseContext] | None:
        return self._context[1] if self._context else None

    @functools.cached_property
    def takes_context(self) -> bool:
        return self.context_class is not None

    @functools.cached_property
    def optional_context(self) -> str | None:
        """The name of one such as `ctx: Context | None = None`, which a call in place may leave out."""
        return self._context[0].name if self._context and self._context[0].default is not Parameter.empty else None

    def _context_class_of(self, parameter: Parameter) -> type[BaseContext] | None:
        try:
            return context_class_in(self._resolve(parameter.name, parameter.annotation))
        except TypeError:
            # It may be imported only for type checkers.
            return context_class_in(parameter.annotation)

    def _resolve(self, place: str, annotation: object) -> Any:
        if annotation is Parameter.empty:
            return Any
        holder, names = (
            types.SimpleNamespace(__annotations__={"it": annotation}),
            {**self._locals, **self._type_parameters},
        )
        try:
            return typing.get_type_hints(holder, self._globals, names, include_extras=True)["it"]
        except Exception as error:
            raise TypeError(
                f"{self._name}: cannot read the annotation of {place}: {error}. "
                "Values are rebuilt from their annotations, so import it outside `if TYPE_CHECKING`"
            ) from None

    @functools.cached_property
    def _own(self) -> inspect.Signature:
        """Less the context."""
        context = self._context[0] if self._context else None
        return self._whole.replace(parameters=[each for each in self._whole.parameters.values() if each is not context])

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

        if self.declared:
            return self.declared.codec
        own = self._own.parameters.values()
        kinds = {each.name: self._resolve(f"`{each.name}`", each.annotation) for each in own} | self._assumed
        return Codec(self._name, own, kinds, self._resolve("its result", self._whole.return_annotation))

    def only_parameter(self, what: str, kind: Any = Any) -> str:
        """The name of the one that is given `what`. It is read as `kind` if it has no annotation."""
        first, *others = self._own.parameters.values() or [None]
        variable = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        needed = [each for each in others if each and each.default is each.empty and each.kind not in variable]
        if first is None or first.kind in variable or needed:
            raise TypeError(f"{self._name}{self._own} is given only {what}, so it needs just one parameter for that")
        if first.annotation is first.empty:
            self._assumed[first.name] = kind
        return first.name

    def call_with_one(self, function: Callable[..., Any], value: Any, context: Context) -> Any:
        if not self.context_class:
            return function(value)
        own = context._as(self.context_class)
        if self.optional_context and self.optional_context != next(iter(self._whole.parameters)):
            return function(value, **{self.optional_context: own})
        return function(own, value)

    def annotations_of_one(self, what: str) -> tuple[Any, Any]:
        """Those of its only parameter and of its result."""
        name = self.only_parameter(what)
        parameter = self._resolve(f"`{name}`", self._own.parameters[name].annotation)
        return parameter, self._resolve("its result", self._whole.return_annotation)

    def implement(self, declared: "Signature") -> None:
        def fits(own: Parameter, other: Parameter) -> bool:
            is_free = other.default is other.empty or other.default is ...
            has_same_default = is_free or own.default is other.default or own.default == other.default
            is_filled = other.default is other.empty or own.default is not own.empty
            return (own.name, own.kind) == (other.name, other.kind) and is_filled and bool(has_same_default)

        own, others = self._own.parameters.values(), declared._own.parameters.values()
        if len(own) != len(others) or not all(map(fits, own, others)):
            raise TypeError(f"{self._name} is declared as {declared._own}, and its handler takes {self._own}")
        self.declared = declared

    def by_position(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> inspect.BoundArguments:
        """What `decode_arguments` has given, less the context, for a function whose parameters have other names."""
        plain = [each for each in args if not isinstance(each, BaseContext)]
        bound = self._own.bind(*plain, **{name: kwargs[name] for name in kwargs if name != self.optional_context})
        bound.apply_defaults()
        return bound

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
        first: tuple[BaseContext, ...] = (context._as(self.context_class),) if self.context_class else ()
        if self.optional_context and first:
            named, own, first = {**named, self.optional_context: first[0]}, self._whole, ()
        elif self._is_by_name:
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
