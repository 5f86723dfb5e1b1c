"""A message's name and type, for its sender and its receiver."""

from __future__ import annotations

from typing import Any, Generic, TypeVar, overload

from baton_tasks._names import fault

Value = TypeVar("Value")


class Message(Generic[Value]):
    """Give it to `handle.send`, and to `ctx.receive` or `ctx.first`. Both ends check the value against `type`."""

    @overload
    def __init__(self, name: str, type: type[Value]) -> None: ...
    @overload
    def __init__(self: Message[Any], name: str, type: Any = ...) -> None: ...

    def __init__(self, name: str, type: Any = Any) -> None:
        if cause := fault(name):
            raise ValueError(f"a message's name {cause}")
        self.name, self.type = str.__str__(name), type

    def __repr__(self) -> str:
        return f"Message({self.name!r})"

    def _encode(self, value: object) -> bytes:
        # Imported here, so that programs that use only `Worker` and `Client` need no pydantic.
        from baton_tasks._values.codec import codec_of

        try:
            return codec_of(self.type).round_trip(value, skip=1)[0]
        except ValueError as error:
            raise TypeError(f"a bad argument for the message `{self.name}`: {error}") from None
