"""Finds what a trip through JSON has changed in a value.

`==` alone will not do. It takes a member of an enum for its value, and counts what is not meant to travel: a model's
private attributes, and the class of a value that has no annotation.
"""

import dataclasses
import marshal
import math
from collections import deque
from collections.abc import Iterator, Mapping, Set
from datetime import datetime, time
from enum import Enum
from typing import Any

from pydantic import BaseModel, TypeAdapter

from baton_tasks._schema import Node, Place, all_nodes

SEQUENCES = (list, tuple, deque)
SECRET = "a secret would arrive as asterisks; pass its name, and look it up in the handler"
ALTERED = "it would arrive with another value; look for `exclude`, or a validator or serializer that changes it"
ANYTHING: TypeAdapter[Any] = TypeAdapter(Any)


class Changed(ValueError):
    """It shows no value, since one may be a secret or very long."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.path: list[object] = []

    def __str__(self) -> str:
        place = ".".join(f"{step!s:.50}" for step in self.path)
        return f"{place}: {self.args[0]}" if place else str(self.args[0])


class Comparer:
    """For the values of one schema."""

    def __init__(self, schema: Node) -> None:
        self._place = Place.of(schema)
        self._trusts_equality = not any(map(may_hide_a_change, all_nodes(schema)))

    def check(self, sent: Any, arrived: Any) -> None:
        """Raises `Changed`."""
        try:
            # This is far quicker than going through the parts.
            if self._trusts_equality and sent == arrived:
                return
        except Exception:
            pass
        compare(sent, arrived, self._place)


def may_hide_a_change(node: Node) -> bool:
    """Whether `==` may hold there between values that differ."""
    return node["type"] in ("union", "dataclass") or (
        node["type"] == "model" and node["cls"].__eq__ is not BaseModel.__eq__
    )


def is_same_plain_data(sent: Any, arrived: Any) -> bool:
    """Quick, and exact about classes. This version of the format does not depend on which objects are shared."""
    try:
        return marshal.dumps(sent, 2) == marshal.dumps(arrived, 2)
    except ValueError:
        return False


def compare(sent: Any, arrived: Any, place: Place) -> None:
    # An iterator has been used up by now.
    if sent is arrived or is_same_plain_data(sent, arrived) or isinstance(sent, Iterator):
        return
    if place.is_untyped:
        return check_untyped(ANYTHING.dump_python(sent, warnings=False))
    if type(sent) is not type(arrived) and not may_stand_for(sent, arrived, place):
        raise other_class(sent, arrived, place)
    for step, *pair in parts(sent, arrived, place):
        try:
            compare(*pair)
        except Changed as changed:
            changed.path.insert(0, step)
            raise


def parts(sent: Any, arrived: Any, place: Place) -> Iterator[tuple[object, Any, Any, Place]]:
    """Pairs what the two hold. A value with no parts is compared here."""
    if is_record(sent):
        sent, arrived = fields_of(sent), fields_of(arrived)
    if isinstance(sent, Mapping) and isinstance(arrived, Mapping) and len(sent) == len(arrived):
        keys = {key: key for key in arrived}
        for key, in_its_position in zip(sent, arrived, strict=True):
            other = keys.get(key, in_its_position)
            yield key, key, other, place.key()
            yield key, sent[key], arrived[other], place.field(key)
    elif isinstance(sent, SEQUENCES) and isinstance(arrived, SEQUENCES) and len(sent) == len(arrived):
        for index, (one, other) in enumerate(zip(sent, arrived, strict=True)):
            yield index, one, other, place.item(index)
    elif isinstance(sent, Set) and isinstance(arrived, Set) and len(sent) == len(arrived):
        members, unmatched = {each: each for each in arrived}, (each for each in arrived if each not in sent)
        for each in sent:
            yield "[member]", each, members[each] if each in members else next(unmatched), place.item(0)
    elif not is_equal(sent, arrived):
        if type(sent) is not type(arrived):
            raise other_class(sent, arrived, place)
        raise Changed(SECRET if is_secret(sent) else ALTERED)


def is_record(value: object) -> bool:
    return isinstance(value, BaseModel) or (dataclasses.is_dataclass(value) and not isinstance(value, type))


def is_secret(value: object) -> bool:
    return hasattr(value, "get_secret_value")


def fields_of(record: Any) -> dict[str, Any]:
    if isinstance(record, BaseModel):
        return {name: vars(record).get(name) for name in type(record).model_fields} | (record.model_extra or {})
    return {each.name: getattr(record, each.name, None) for each in dataclasses.fields(record)}


def may_stand_for(sent: Any, arrived: Any, place: Place) -> bool:
    """Where the annotation allows one class, an equal value of that class will do, as 5.0 does for 5."""
    if is_record(sent) or is_record(arrived):
        return False
    if not place.is_union or {type(sent), type(arrived)} == {int, float}:
        return True
    if isinstance(sent, SEQUENCES) and isinstance(sent, place.classes) and isinstance(arrived, list):
        return True
    return isinstance(sent, type(arrived)) and not isinstance(sent, Enum | tuple)


def other_class(sent: Any, arrived: Any, place: Place) -> Changed:
    if isinstance(sent, float) and not math.isfinite(sent):
        return Changed("NaN and infinity are not JSON")
    cause = f"{type(sent).__name__} would arrive as {type(arrived).__name__}"
    if isinstance(sent, type(arrived)):
        return Changed(f"{cause}; name its own class in the annotation")
    if place.is_union:
        return Changed(f"{cause}, since JSON does not tell them apart; use classes that differ in a `Literal` field")
    return Changed(cause)


def defines_equality(kind: type) -> bool:
    return any("__eq__" in vars(each) for each in kind.__mro__[:-1])


def is_equal(sent: Any, arrived: Any) -> bool:
    if isinstance(sent, datetime | time) and isinstance(arrived, datetime | time):
        # In the hour that is repeated when the clocks go back, times in different zones are never `==`.
        return (sent.replace(tzinfo=None), sent.utcoffset()) == (arrived.replace(tzinfo=None), arrived.utcoffset())
    is_same_class = type(sent) is type(arrived)
    if is_same_class and not defines_equality(type(sent)) and not isinstance(sent, Enum | type):
        # Its class cannot say, so its own serializer is trusted.
        return True
    try:
        return bool(sent == arrived or (sent != sent and arrived != arrived))
    except Exception:
        return is_same_class


def check_untyped(value: Any) -> None:
    """It is meant to arrive as plain JSON, but a model writes null for NaN, and asterisks for a secret."""
    if isinstance(value, float) and not math.isfinite(value):
        raise Changed("NaN and infinity are not JSON")
    if is_secret(value):
        raise Changed(SECRET)
    if isinstance(value, (dict, set, frozenset, *SEQUENCES)):
        for each in value.values() if isinstance(value, dict) else value:
            if not isinstance(each, str | int):
                check_untyped(each)
