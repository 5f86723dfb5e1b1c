"""A task on its way to being stored."""

from typing import NamedTuple


class Row(NamedTuple):
    id: str
    #: The whole task as JSON.
    text: bytes
    connection: object
    #: The caller chose the id, so another task may have it already.
    is_named: bool
