"""Values as Celery's JSON has them, with its markers for dates, decimals and the like."""

import json
from typing import Any, NoReturn

from celery.exceptions import ImproperlyConfigured
from kombu.exceptions import EncodeError
from kombu.utils import json as marked

LARGEST = 4 << 20


def refuse_serializer(setting: str, name: object) -> NoReturn:
    name = "pickle" if "python-serialize" in str(name) else name
    raise ImproperlyConfigured(f"{setting} is {name}, and Baton takes only JSON. Use the serializer `json`")


def refuse_constant(name: str) -> NoReturn:
    raise EncodeError(f"{name} is not JSON")


#: JSON's text to plain values, in which the markers stay as they are.
parse = json.JSONDecoder(parse_constant=refuse_constant).decode
write = marked.JSONEncoder(ensure_ascii=False).encode


def flatten(value: Any) -> Any:
    """It raises `EncodeError`, which Celery takes for a failure of the task."""
    try:
        text = write(value)
        size = len(text.encode())
    except (TypeError, ValueError, RecursionError) as error:
        raise EncodeError(error) from error
    if size > LARGEST:
        raise EncodeError("the value is larger than the limit of 4 MiB")
    return parse(text)


def revive(value: Any) -> Any:
    """A copy, with objects in place of the markers."""
    if type(value) is dict:
        copy = value.copy()
        for key, each in value.items():
            if type(each) in (dict, list):
                copy[key] = revive(each)
        return marked.object_hook(copy) if "__type__" in copy else copy
    return [revive(each) for each in value] if type(value) is list else value
