"""What a handler emits: its values as JSON, within the limits."""

from collections.abc import Generator
from typing import Any

from baton_tasks._errors import Permanent
from baton_tasks._json import encode, readable

LARGEST_ENTRY = 1 << 20
#: What an entry counts for besides its value. A state counts only for this.
ENTRY_COST = 64


class Done:
    """Awaiting it does nothing, and so nothing is lost if that is forgotten."""

    def __await__(self) -> Generator[Any, None, None]:
        yield from ()


DONE = Done()


def as_json(what: str, value: object) -> bytes:
    try:
        try:
            text = encode(value)
        except TypeError:
            # Imported here, so that programs that use only `Worker` and `Client` need no pydantic.
            from pydantic_core import to_jsonable_python

            text = encode(to_jsonable_python(value))
    except Exception as error:
        raise Permanent(f"{what} cannot pass through JSON: {readable(error)}", type="invalid_result") from None
    if len(text) > LARGEST_ENTRY:
        raise Permanent(f"{what} is larger than the limit of 1 MiB", type="output_too_large")
    return text.encode()


def stream_is_full() -> Permanent:
    message = "the task's stream is at its limit; the executor's `max_stream_size` raises it"
    return Permanent(message, type="output_too_large")
