"""What a call runs: a task of a `Baton`, or a method of a `Worker`."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

from baton_tasks._errors import Permanent
from baton_tasks._json import LARGEST_VALUE, encode, readable
from baton_tasks._tasks.context import AsyncContext, Context
from baton_tasks._tasks.function import AsyncTaskFunction, Definition
from baton_tasks._tasks.signature import ADDED_IN_A_REVERT, context_class_in

if TYPE_CHECKING:
    from baton_tasks._values.codec import ResultCodec


class Method(Protocol):
    is_async: bool
    retry_on: tuple[type[BaseException], ...] | None
    #: The top-level package that defines it.
    package: str

    @property
    def takes_async_context(self) -> bool: ...

    def call(self, line: bytes, fields: Mapping[str, Any], context: Context) -> Any:
        """`line` is the whole call, and `fields` its params."""
        ...

    def encode(self, result: Any) -> bytes: ...


class TaskMethod:
    """Its values pass through its annotations."""

    def __init__(self, definition: Definition[Any, Any]) -> None:
        self._name, self._function, self._signature = definition.name, definition.function, definition.signature
        self.is_async, self.retry_on = isinstance(definition, AsyncTaskFunction), definition.retry_on
        self.package = str(getattr(definition.function, "__module__", "")).partition(".")[0]

    @property
    def takes_async_context(self) -> bool:
        return self._signature.context_class is AsyncContext

    def call(self, line: bytes, fields: Mapping[str, Any], context: Context) -> Any:
        if fields.get("reverts") == self._name and not self._signature.takes_context:
            # It cannot see the action, so it would do its work a second time.
            raise Permanent(f"`{self._name}` takes no Context, so it cannot undo itself", type="method_not_found")
        args, kwargs = self._signature.decode_arguments(line, fields, context)
        return self._function(*args, **kwargs)

    def check_params(self, line: bytes, fields: Mapping[str, Any], context: Context) -> None:
        self._signature.decode_arguments(line, fields, context)

    def encode(self, result: Any) -> bytes:
        return encode_result(self._name, self._signature.codec.result, result)


def encode_result(name: str, codec: "ResultCodec", result: Any) -> bytes:
    try:
        text, _ = codec.round_trip(result)
    except Exception as error:
        raise Permanent(f"what `{name}` returned cannot be stored: {readable(error)}", type="invalid_result") from None
    if len(text) > LARGEST_VALUE:
        raise Permanent("the result is larger than the limit of 4 MiB", type="result_too_large")
    return text


def is_context(annotation: object) -> bool:
    return context_class_in(annotation) is Context


class PlainMethod:
    """Its annotations are not checked. An async one is called first, and what it gives is then awaited."""

    is_async = takes_async_context = False
    retry_on: tuple[type[BaseException], ...] | None = None
    package = ""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._whole = inspect.signature(function)
        parameters = self._whole.parameters.values()
        if any(each.annotation in (AsyncContext, "AsyncContext") for each in parameters):
            raise TypeError("a method of a `Worker` cannot have steps or waits, so it takes a `Context`")
        self._contexts = [each.name for each in parameters if is_context(each.annotation)]
        self._own = self._whole.replace(parameters=[each for each in parameters if each.name not in self._contexts])

    @property
    def takes_context(self) -> bool:
        return bool(self._contexts)

    def encode(self, result: Any) -> bytes:
        return encode(result).encode()

    def call(self, line: bytes, fields: Mapping[str, Any], context: Context) -> Any:
        """An object gives keyword arguments, a list positional ones, and any other value the only one."""
        params = fields["params"]
        try:
            if isinstance(params, dict):
                added = ADDED_IN_A_REVERT if context.action == "revert" else ()
                wanted = {key: params[key] for key in params if key not in added or key in self._own.parameters}
                bound = self._own.bind(**wanted)
            else:
                bound = self._own.bind(*params) if isinstance(params, list) else self._own.bind(params)
        except TypeError as error:
            raise Permanent(f"the params do not fit {self._own}: {error}", type="invalid_params") from None
        if self._contexts:
            bound.apply_defaults()
            arguments = bound.arguments | dict.fromkeys(self._contexts, context)
            bound = self._whole.bind_partial()
            bound.arguments.update(arguments)
        return self._function(*bound.args, **bound.kwargs)
