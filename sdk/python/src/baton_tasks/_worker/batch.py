"""Runs a call that has many items, and says what has come of each."""

import inspect
import json
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

from baton_tasks._errors import Permanent
from baton_tasks._exceptions import describe
from baton_tasks._json import LARGEST_VALUE
from baton_tasks._tasks.batch import ItemValues
from baton_tasks._tasks.context import Context
from baton_tasks._tasks.function import Definition
from baton_tasks._worker.method import TaskMethod, encode_result


class Returned(NamedTuple):
    """What the handler has given for the items in these `places`, of `total`."""

    results: Any
    places: list[int]
    total: int
    context: Context


class BatchMethod(TaskMethod):
    def __init__(self, definition: Definition[Any, Any], values: ItemValues) -> None:
        super().__init__(definition)
        self._values, self.is_async = values, inspect.iscoroutinefunction(definition.function)

    def call(self, line: bytes, fields: Mapping[str, Any], context: Context) -> Any:
        if "items" not in fields:
            raise Permanent(f"`{self._name}` takes batches, and this executor is too old for them; upgrade Baton")
        places, items = [], []
        for index, params in enumerate(fields["params"]):
            try:
                items.append(self._item(params))
                places.append(index)
            except Permanent as failure:
                context._tell("item", {"index": index, "error": describe(failure)})
        context._fields = {**fields, "items": [fields["items"][index] for index in places]}
        results = self._signature.call_with_one(self._function, items, context) if items else None

        async def awaited() -> Returned:
            given = await results if inspect.isawaitable(results) else results
            return Returned(given, places, len(fields["params"]), context)

        is_async = self.is_async or inspect.isawaitable(results)
        return awaited() if is_async else Returned(results, places, len(fields["params"]), context)

    def _item(self, params: Any) -> Any:
        try:
            return self._values.codecs[0].decode(params)
        except ValueError as error:
            # Imported here, so that programs that use only `Worker` and `Client` need no pydantic.
            from baton_tasks._values.codec import explain

            message = f"the item does not fit {self._name}: {explain(error, 1)}"
            raise Permanent(message, type="invalid_params") from None

    def check_params(self, line: bytes, fields: Mapping[str, Any], context: Context) -> None:
        self._item(fields["params"])

    def encode(self, result: Returned) -> bytes:
        results, places, total, context = result
        is_list = isinstance(results, Iterable) and not isinstance(results, str | bytes | Mapping | Set)
        # With None for each, a handler that should have given values and has not is found out.
        results = [None] * len(places) if results is None else list(results) if is_list else results
        if not isinstance(results, list) or len(results) != len(places):
            given = f"{len(results)} results" if isinstance(results, list) else f"a {type(results).__name__}"
            message = f"a batch of {len(places)} needs one result for each item, and `{self._name}` gave {given}"
            raise Permanent(message, type="invalid_result")
        texts, size = [b"null"] * total, 0
        for index, each in zip(places, results, strict=True):
            try:
                text = (
                    each if isinstance(each, BaseException) else encode_result(self._name, self._values.codecs[1], each)
                )
            except Permanent as error:
                text = error
            if isinstance(text, BaseException):
                context._tell("item", {"index": index, "error": describe(text, self.retry_on)})
            elif (size := size + len(text)) > LARGEST_VALUE:
                # The answer is one line, which has a limit.
                context._tell("item", {"index": index, "result": json.loads(text)})
            else:
                texts[index] = text
        return b"[%s]" % b",".join(texts)


def method_of(definition: Definition[Any, Any]) -> TaskMethod:
    """It raises `TypeError` if the function has an annotation that cannot be used."""
    if isinstance(values := definition._values, ItemValues):
        _ = values.codecs
        return BatchMethod(definition, values)
    _ = definition.signature.codec
    return TaskMethod(definition)
