"""A function that takes many tasks in one call. Each item is a task, whose params are that item."""

from __future__ import annotations

import functools
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from baton_tasks._tasks.function import Definition
from baton_tasks._tasks.signature import Signature

if TYPE_CHECKING:
    from baton_tasks._values.codec import ResultCodec

Item = TypeVar("Item")
Result = TypeVar("Result", covariant=True)
Returned = TypeVar("Returned", covariant=True)


def members(kind: Any) -> tuple[Any, ...]:
    return typing.get_args(kind) if typing.get_origin(kind) in (typing.Union, types.UnionType) else (kind,)


def element_of(kind: Any) -> Any:
    """None unless the annotation is of a list."""
    if typing.get_origin(kind) is typing.Annotated:
        return element_of(typing.get_args(kind)[0])
    origin = typing.get_origin(kind) or kind
    is_list = (
        isinstance(origin, type) and issubclass(origin, Iterable) and not issubclass(origin, str | bytes | Mapping)
    )
    return Any if kind is Any else (*typing.get_args(kind), Any)[0] if is_list else None


class ItemValues:
    """How one item and its result pass through JSON. `kinds` gives their annotations, on first use."""

    def __init__(self, name: str, kinds: Callable[[], tuple[Any, Any]]) -> None:
        self._name, self._kinds = name, kinds

    @classmethod
    def of_handler(cls, name: str, signature: Signature) -> ItemValues:
        def kinds() -> tuple[Any, Any]:
            items, results = signature.annotations_of_one("the list of items")
            lists = [each for each in members(results) if each not in (None, type(None))]
            if (item := element_of(items)) is None or any(element_of(each) is None for each in lists):
                raise TypeError(f"{name}: a batch takes a list of items, and gives a list of results or None")
            each_result = [member for each in lists for member in members(element_of(each))]
            values = [each for each in each_result if not (isinstance(each, type) and issubclass(each, BaseException))]
            values += [type(None)] if len(lists) < len(members(results)) or not values else []
            return item, typing.Union[tuple(values)]  # noqa: UP007

        return cls(name, kinds)

    @functools.cached_property
    def codecs(self) -> tuple[ResultCodec, ResultCodec]:
        # Imported here, so that programs that use only `Worker` and `Client` need no pydantic.
        from pydantic import PydanticUserError

        from baton_tasks._values.codec import ResultCodec

        item, result = self._kinds()
        try:
            return ResultCodec(item), ResultCodec(result)
        except PydanticUserError as error:
            cause = error.message.partition(". ")[0]
            raise TypeError(f"{self._name}: an item or its result cannot pass through JSON: {cause}") from None

    def encode_arguments(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> bytes:
        given = [*args, *kwargs.values()]
        if len(given) != 1 or given[0] is None:
            raise TypeError(f"{self._name} takes batches, so each task is given one item, which cannot be None")
        try:
            return self.codecs[0].round_trip(given[0], skip=1)[0]
        except ValueError as error:
            raise TypeError(f"a bad item for {self._name}: {error}") from None

    def decode_result(self, result: Any) -> Any:
        return self.codecs[1].decode(result)


class BatchFunction(Definition[[Item], Result], Generic[Item, Result, Returned]):
    """What `@app.batch` makes. `enqueue` takes one item. Calling it calls the function, in place, with a list."""

    def __call__(self, items: list[Item], /) -> Returned:
        result: Returned = self._call((items,), {})
        return result

    def _result_codec(self) -> ResultCodec:
        from baton_tasks._values.codec import codec_of

        return codec_of(Any)
