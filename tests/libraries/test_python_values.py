"""A value arrives as what it was, or is refused where it was made."""

import enum
import threading
from collections import OrderedDict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import pydantic
import pytest
from pydantic import AfterValidator, BaseModel, Field, PlainSerializer, PlainValidator, PrivateAttr, RootModel
from support import failure

from baton_tasks import Baton

ID = UUID(int=7)


@dataclass(frozen=True)
class Ok:
    id: int


@dataclass(frozen=True)
class Declined:
    id: int


@dataclass
class Tagged:
    id: int
    kind: Literal["tagged"]


@dataclass
class Price:
    amount: float
    note: Any = None


class Colour(str, enum.Enum):
    RED = "red"


class Pair(NamedTuple):
    id: UUID
    note: Any


class Written(BaseModel):
    user_id: int = Field(0, serialization_alias="userId")


class Read(BaseModel):
    user_id: int = Field(validation_alias="userId")


class Both(BaseModel):
    user_id: int = Field(alias="userId")


class Cents(BaseModel):
    amount: Annotated[int, AfterValidator(lambda value: value * 100)]


class Animal(BaseModel):
    name: str


class Dog(Animal):
    tricks: int


class Login(BaseModel):
    password: str = Field("", exclude=True)


class Account(Login):
    def __eq__(self, other):
        return True


class Reading(BaseModel):
    value: float | None


class Tree(BaseModel, extra="allow"):
    children: list["Tree"] = []
    note: Any = None


class Guarded(BaseModel):
    id: int
    _lock: Any = PrivateAttr(default_factory=threading.Lock)


class Opaque:
    def __init__(self, text):
        self.text = getattr(text, "text", text)


class Vector(Opaque):
    def __eq__(self, other):
        raise ValueError("ambiguous")


def as_text(kind):
    return Annotated[kind, PlainValidator(kind), PlainSerializer(lambda value: value.text)]


@pytest.fixture
def app():
    app = Baton("shop")
    with app.testing() as app.test:
        yield app


def carried(app, kind, value):
    @app.task
    def same(given: kind) -> kind:
        return given

    return same.enqueue(value).result()


@pytest.mark.parametrize(
    ("kind", "value", "cause"),
    [
        (Ok | Declined, Declined(1), "Declined would arrive as Ok"),
        (dict[str, list[Ok | Declined]], {"a": [Ok(1), Declined(1)]}, r"\.a\.1: Declined would arrive as Ok"),
        (set[Ok | Declined], {Declined(1)}, "Declined would arrive as Ok"),
        (tuple[Any, Animal], (1, Dog(name="Rex", tricks=3)), "Dog would arrive as Animal"),
        (Animal, Dog(name="Rex", tricks=3), "Dog would arrive as Animal"),
        (Sequence[Animal], [Dog(name="Rex", tricks=3)], "Dog would arrive as Animal"),
        (Cents, Cents(amount=5), "amount: it would arrive with another value"),
        (Login, Login(password="hunter2"), "password: it would arrive with another value"),
        (Account, Account(password="hunter2"), "password: it would arrive with another value"),
        (str | bytes, b"hi", "bytes would arrive as str"),
        (bytes | str, "abcd", "str would arrive as bytes"),
        (str | Colour, Colour.RED, "Colour would arrive as str"),
        (list[int] | tuple[int, ...], (1,), "tuple would arrive as list"),
        (dict[int | str, int], {1: 1}, "int would arrive as str"),
        (Reading, Reading(value=float("nan")), "NaN"),
        (Tree, Tree(note=[float("inf")]), "infinity|Infinity"),
        (Any, [Reading(value=float("nan"))], "NaN"),
        (Any, {"key": pydantic.SecretStr("hunter2")}, "asterisks"),
    ],
)
def test_what_would_change_is_refused(app, kind, value, cause):
    with pytest.raises(TypeError, match=cause) as refused:
        carried(app, kind, value)
    assert "hunter2" not in str(refused.value)

    @app.task(max_retries=1)
    def give() -> kind:
        return value

    ended = failure(give.enqueue())
    assert (ended["error"]["type"], ended["retries"]) == ("invalid_result", 0)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (Ok | Tagged, Tagged(1, "tagged")),
        (Animal | Dog, Dog(name="Rex", tricks=3)),
        (Written, Written(user_id=7)),
        (Read, Read(userId=7)),
        (tuple[Written, Read, Both], (Written(user_id=1), Read(userId=2), Both(userId=3))),
        (Login, Login()),
        (Price, Price(5)),
        (Path | None, Path("a/b")),
        (deque[Colour], deque([Colour.RED])),
        (Mapping[str, Decimal], OrderedDict(a=Decimal("0.10"))),
        (frozenset[Ok], frozenset({Ok(1), Ok(2)})),
        (pydantic.HttpUrl, pydantic.HttpUrl("https://example.com")),
    ],
)
def test_what_can_arrive_whole_does(app, kind, value):
    assert carried(app, kind, value) == value


@pytest.mark.parametrize(
    ("kind", "value", "arrives"),
    [
        (Any, (ID, Ok(1)), [str(ID), {"id": 1}]),
        (dict, {1: ID}, {"1": str(ID)}),
        (list, [ID], [str(ID)]),
        (set, {ID}, {str(ID)}),
        (tuple, (ID, ID), (str(ID), str(ID))),
        (dict[str, Any] | str, {"a": ID}, {"a": str(ID)}),
        (Price, Price(1.5, ID), Price(1.5, str(ID))),
        (Pair, Pair(ID, ID), Pair(ID, str(ID))),
        (RootModel[list[Any]], RootModel[list[Any]]([ID]), RootModel[list[Any]]([str(ID)])),
        (Tree, Tree(children=[Tree(note=ID, more=ID)]), Tree(children=[Tree(note=str(ID), more=str(ID))])),
        (str | Sequence[str], ("a", "b"), ["a", "b"]),
    ],
)
def test_where_no_class_is_named_a_value_arrives_as_plain_json(app, kind, value, arrives):
    assert carried(app, kind, value) == arrives


def test_an_alias_that_is_read_as_it_is_written_is_what_other_languages_see(app):
    carried(app, Both, Both(userId=3))
    assert app.test.enqueued[0].params == {"given": {"userId": 3}}


def test_a_time_in_a_zone_keeps_its_offset_even_in_the_repeated_hour(app):
    moment = datetime(2030, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin"))
    assert carried(app, datetime, moment) == datetime(2030, 10, 27, 2, 30, tzinfo=timezone(timedelta(hours=1)))


def test_what_cannot_be_compared_is_not_refused(app):
    kind = tuple[
        Guarded, as_text(Opaque), as_text(Vector), Iterable[int], Annotated[Decimal, Field(allow_inf_nan=True)]
    ]
    guarded, opaque, vector, numbers, nan = carried(
        app, kind, (Guarded(id=1), Opaque("a"), Vector("b"), (n for n in (1, 2)), Decimal("NaN"))
    )
    assert (guarded.id, opaque.text, vector.text, list(numbers), nan.is_nan()) == (1, "a", "b", [1, 2], True)
