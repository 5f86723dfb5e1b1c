"""A function that stands in for a task's handler, in one test."""

from collections.abc import Callable, Mapping
from typing import Any

from baton_tasks._tasks.batch import ItemValues
from baton_tasks._tasks.context import Context
from baton_tasks._tasks.function import Enqueuer
from baton_tasks._tasks.signature import Signature
from baton_tasks._worker.method import encode_result


class Stub:
    """It is given what `enqueue` was, and no context. For a batch that is one item."""

    is_async = takes_async_context = False
    retry_on: tuple[type[BaseException], ...] | None = None
    package = ""

    def __init__(self, task: Enqueuer[..., Any], function: Callable[..., Any]) -> None:
        self._name, self._values, self._function = task.name, task._values, function

    def call(self, line: bytes, fields: Mapping[str, Any], context: Context) -> Any:
        values, params = self._values, fields["params"]
        if isinstance(values, Signature):
            bound = values.by_position(*values.decode_arguments(line, fields, context))
            return self._function(*bound.args, **bound.kwargs)
        if isinstance(values, ItemValues):
            return self._function(values.codecs[0].decode(params))
        return self._function(**params) if isinstance(params, dict) else self._function(params)

    def encode(self, result: Any) -> bytes:
        from baton_tasks._values.codec import codec_of

        if isinstance(values := self._values, Signature):
            return encode_result(self._name, values.codec.result, result)
        return encode_result(self._name, values.codecs[1] if isinstance(values, ItemValues) else codec_of(Any), result)
