"""An event's name and type, for whoever publishes it, subscribes to it or waits for it."""

from __future__ import annotations

import copy
from typing import Any, Generic, TypeVar, overload
from uuid import UUID

from baton_tasks._client.row import CAUSE, Row, new_id
from baton_tasks._errors import Refused
from baton_tasks._json import encode
from baton_tasks._names import fault, suffixed

Value = TypeVar("Value")
Key = str | int | UUID

LARGEST_DATA = 256 << 10


def as_key(what: str, key: object) -> str:
    # None would otherwise stand for every key, and anything else for its `repr`.
    if isinstance(key, bool) or not isinstance(key, Key):
        raise TypeError(f"an event's {what} is text, a whole number or a UUID, and not {key!r:.100}")
    text = str.__str__(key) if isinstance(key, str) else str(key)
    if cause := fault(text):
        raise ValueError(f"an event's {what} {cause}")
    return text


class Event(Generic[Value]):
    """Give it to `app.publish`, to `@app.task(on=...)`, and to `ctx.receive` or `ctx.first`."""

    @overload
    def __init__(self, name: str, type: type[Value]) -> None: ...
    @overload
    def __init__(self: Event[Any], name: str, type: Any = ...) -> None: ...
    def __init__(self, name: str, type: Any = Any) -> None:
        if cause := fault(name):
            raise ValueError(f"an event's name {cause}")
        self.name, self.type = str.__str__(name), type
        self._key: str | None = None

    def key(self, key: Key) -> Event[Value]:
        """Only those events that are published with this key. With no key, a wait takes any."""
        keyed = copy.copy(self)
        keyed._key = as_key("key", key)
        return keyed

    def __repr__(self) -> str:
        return f"Event({self.name!r})" + ("" if self._key is None else f".key({self._key!r})")

    @property
    def _step_name(self) -> str:
        # It leaves room for a `#2`.
        return self.name if self._key is None else suffixed(f"{self.name}:{self._key}", " " * 16).rstrip()

    def _topic(self) -> bytes:
        return encode({"name": self.name} | ({} if self._key is None else {"key": self._key})).encode()

    def _encode(self, data: object, fields: dict[str, Any]) -> bytes:
        """As `POST /v1/publish` takes it."""
        # Imported here, so that programs that use only `Worker` and `Client` need no pydantic.
        from baton_tasks._values.codec import codec_of

        try:
            text = codec_of(self.type).round_trip(data, skip=1)[0]
        except ValueError as error:
            raise TypeError(f"bad data for the event `{self.name}`: {error}") from None
        if len(text) > LARGEST_DATA:
            raise Refused(413, f"the data of the event `{self.name}` is larger than the limit of 256 KiB")
        all_fields = {"event": self.name, "key": self._key, "cause": CAUSE.get()}
        all_fields |= {name: value for name, value in fields.items() if value is not None}
        given = {name: value for name, value in all_fields.items() if value is not None}
        return b'%s,"data":%s}' % (encode(given)[:-1].encode(), text)


def publishing_row(app_name: str, event: bytes, connection: object) -> Row:
    """A task that the manager runs by itself. It publishes the event, and is then deleted."""
    id = new_id()
    fields = encode({"id": id, "app_name": app_name, "retention": 0, "failure_retention": "30d"})[:-1].encode()
    stage = b'{"method":"_PUBLISH_","templates":false,"params":%s}' % event
    return Row(id, b'%s,"commands":[%s]}' % (fields, stage), connection, False)
