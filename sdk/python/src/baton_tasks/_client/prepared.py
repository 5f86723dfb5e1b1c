"""A task with its arguments, not yet enqueued."""

import json
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from baton_tasks._client.handle import Handle
from baton_tasks._client.row import CAUSE, Row, new_id
from baton_tasks._json import encode

Result = TypeVar("Result", covariant=True)


class Prepared(Generic[Result]):
    """A task with its arguments, not yet enqueued."""

    def __init__(
        self,
        text: bytes,
        id: str | None,
        connection: object,
        handle: Callable[[str], Handle[Result]],
        decode: Callable[[Any], Result],
        when_stored: bytes = b"",
    ) -> None:
        # `text` lacks its closing brace, so that an id can be added.
        self._text, self._id, self._connection = text, id, connection
        self.handle, self._decode = handle, decode
        # More fields, which a subtask or a callback takes from its parent instead.
        self._when_stored = when_stored

    def as_task(self) -> dict[str, Any]:
        """As the HTTP API takes it."""
        return dict(json.loads(self._as_json()))

    def _as_json(self) -> bytes:
        return self._text + (b"}" if self._id is None else b',"id":%s}' % encode(self._id).encode())

    def row(self) -> Row:
        """With a new id each time, unless it was given one."""
        id = new_id() if self._id is None else self._id
        return Row(id, self._to_store(id), self._connection, self._id is not None)

    def _to_store(self, id: str | None) -> bytes:
        text = self._text + self._when_stored
        if cause := CAUSE.get():
            text += b',"cause":%s' % encode(cause).encode()
        return text + (b"}" if id is None else b',"id":%s}' % encode(id).encode())
