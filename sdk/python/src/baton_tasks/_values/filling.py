"""The defaults that validation adds to a value. Some differ each time, as a new UUID does."""

import json
from collections.abc import Callable
from typing import Any


class Digits(str):
    """A number as it was written, since a float may not hold it."""


def parse(text: bytes | str) -> Any:
    return json.loads(text, parse_float=Digits, parse_int=Digits)


def write(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{json.dumps(key)}:{write(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(write, value)) + "]"
    return value if isinstance(value, Digits) else json.dumps(value)


def merged(sent: Any, full: Any) -> Any:
    """What was sent stays as it is, since a validator may change a value each time that it runs."""
    if isinstance(sent, dict) and isinstance(full, dict):
        added = {key: each for key, each in full.items() if key not in sent}
        return {key: merged(each, full.get(key)) for key, each in sent.items()} | added
    if isinstance(sent, list) and isinstance(full, list) and len(sent) == len(full):
        return [merged(*pair) for pair in zip(sent, full, strict=True)]
    return sent


def filled_in(sent: Any, first: bytes, read_and_write: Callable[[str], bytes]) -> bytes | None:
    """`sent` with the fields that `first` has gained, or None if a replay needs none of them.

    `first` is the JSON of the value that was read from `sent`. It raises `ValueError` if no JSON gives that again.
    """
    filled = merged(sent, parse(first))
    if filled == sent:
        return None

    def gives_the_same(value: Any) -> bool:
        try:
            return read_and_write(write(value)) == first
        except ValueError:
            return False

    if gives_the_same(filled):
        return write(filled).encode()
    if gives_the_same(sent):
        return None
    raise ValueError(
        "has a value that differs each time that it is validated, and that cannot be recorded, so a replay would see "
        "another. Have the sender give that value, or make it in a step"
    )
