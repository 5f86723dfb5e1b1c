"""Fits a stage's params to the parameters of a `Worker`'s method, whose annotations are not checked."""

import inspect
from collections.abc import Callable
from typing import Any

from baton_tasks._context import AsyncContext, Context
from baton_tasks._errors import Permanent
from baton_tasks._signature import ADDED_IN_A_REVERT


def is_context(annotation: object) -> bool:
    return annotation is Context or (isinstance(annotation, str) and annotation.rpartition(".")[2] == "Context")


class Handler:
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

    def __call__(self, params: Any, context: Context) -> Any:
        """An object gives keyword arguments, a list positional ones, and any other value the only one."""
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
