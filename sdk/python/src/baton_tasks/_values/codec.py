"""The pydantic adapters of one function."""

import functools
import json
from collections.abc import Callable, Iterable, Mapping
from inspect import Parameter
from typing import Any, NoReturn, cast

from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo
from typing_extensions import NotRequired, TypedDict

from baton_tasks._values import changes, filling, schema

# By default, bytes that are not UTF-8 would be refused, and NaN would silently become null.
CONFIG = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", ser_json_inf_nan="constants")


def record(fields: Mapping[str, Any]) -> Any:
    make: Any = TypedDict
    made = make("Params", dict(fields))
    made.__pydantic_config__ = CONFIG
    return made


def explain(error: ValueError, skip: int = 0) -> str:
    """Names each field and cause. The value is left out, since it may be a secret or very long."""
    if isinstance(error, ValidationError):
        places = ((".".join(map(str, each["loc"][skip:])), each["msg"]) for each in error.errors()[:10])
        return "; ".join(f"{place}: {cause}" if place else cause for place, cause in places)
    if "utf-8" in str(error):
        return f"{error}. For bytes in a model, set `ser_json_bytes` and `val_json_bytes` to 'base64' in its config"
    return str(error)


def refuse(constant: str) -> NoReturn:
    raise ValueError(f"{constant} is not JSON")


class Adapter:
    """Writes and reads the values of one annotation. A field is read by its alias or by its name."""

    def __init__(self, kind: Any) -> None:
        # The rules for writing JSON come from the adapter's config, which a bare TypedDict cannot be given.
        self._adapter: TypeAdapter[Any] = TypeAdapter(cast(Any, kind | None), config=CONFIG)

    @functools.cached_property
    def _by_alias(self) -> bool:
        return schema.reads_its_aliases(self._adapter.core_schema)

    @functools.cached_property
    def _comparer(self) -> changes.Comparer:
        return changes.Comparer(self._adapter.core_schema)

    @functools.cached_property
    def has_defaults(self) -> bool:
        """False with an iterator too, since to write one is to use it up."""
        kinds = {node["type"] for node in schema.all_nodes(self._adapter.core_schema)}
        return "default" in kinds and "generator" not in kinds

    def write(self, value: Any) -> bytes:
        """With no check."""
        return self._adapter.dump_json(value, by_alias=self._by_alias, round_trip=True, warnings=False)

    def load(self, text: str | bytes) -> Any:
        return self._adapter.validate_json(text, by_alias=True, by_name=True)

    def dump(self, value: Any) -> bytes:
        return self.round_trip(value)[0]

    def round_trip(self, value: Any) -> tuple[bytes, Any]:
        """Reads its own output back, so that what would not arrive as it is fails where it was made."""
        checked = self._adapter.validate_python(value, by_alias=True, by_name=True)
        text = self.write(checked)
        if b"NaN" in text or b"Infinity" in text:
            json.loads(text, parse_constant=refuse)
        arrived = self.load(text)
        self._comparer.check(checked, arrived)
        return text, arrived


ANY = Adapter(Any)


class ResultCodec:
    """For what a task or a step returns. It raises `ValueError`."""

    def __init__(self, kind: Any) -> None:
        self._adapter = Adapter(record({"result": kind}))

    def round_trip(self, result: Any, skip: int = 0) -> tuple[bytes, Any]:
        try:
            text, arrived = self._adapter.round_trip({"result": result})
        except ValueError as error:
            raise ValueError(explain(error, skip)) from None
        return text[len('{"result":') : -1], arrived["result"]

    def decode(self, result: Any) -> Any:
        return self._adapter.load(json.dumps({"result": result}))["result"]

    def filled_in(self, sent: Any, value: Any) -> bytes | None:
        """`sent`, with the defaults that reading it as `value` has added. None if there are none."""
        if not self._adapter.has_defaults:
            return None

        def write(result: Any) -> bytes:
            return self._adapter.write({"result": result})[len('{"result":') : -1]

        def read_and_write(text: str) -> bytes:
            return write(self._adapter.load(f'{{"result":{text}}}')["result"])

        return filling.filled_in(filling.parse(json.dumps(sent)), write(value), read_and_write)


# Classes can be made without end, so only so many are remembered.
remembered_codec: Callable[[Any], ResultCodec] = functools.lru_cache(4_096)(ResultCodec)


def codec_of(kind: Any) -> ResultCodec:
    try:
        hash(kind)
    except TypeError:
        return ResultCodec(kind)
    return remembered_codec(kind)


def check_parameter(name: str, parameter: Parameter, kind: Any) -> None:
    if isinstance(parameter.default, FieldInfo):
        raise TypeError(
            f"{name}: the default of `{parameter.name}` is a `Field`, which the function would be given as it is. "
            f"Write `{parameter.name}: Annotated[..., Field(...)]`, with a plain default"
        )
    for each in getattr(kind, "__metadata__", ()):
        if isinstance(each, FieldInfo) and (each.validation_alias or each.serialization_alias):
            raise TypeError(f"{name}: `{parameter.name}` is stored under its own name, so it cannot have an alias")


def encode_any(name: str, value: Any, adapter: Adapter = ANY) -> bytes:
    try:
        return adapter.dump(value)
    except ValueError as error:
        raise TypeError(f"a bad argument for {name}: {explain(error)}") from None


class Codec:
    def __init__(self, name: str, parameters: Iterable[Parameter], types: Mapping[str, Any], result: Any) -> None:
        self._name = name
        fields, rest = {}, Any
        for each in parameters:
            kind = types[each.name]
            check_parameter(name, each, kind)
            if each.kind is each.VAR_KEYWORD:
                rest = kind
            elif each.kind is each.VAR_POSITIONAL:
                fields[each.name] = NotRequired[cast(Any, tuple)[kind, ...]]
            else:
                fields[each.name] = kind if each.default is each.empty else NotRequired[kind]
        self.names = frozenset(fields)
        try:
            params = record(fields)
            self._params = Adapter(params)
            self._call = Adapter(record({"params": record({"params": params})}))
            self._rest = Adapter(cast(Any, dict)[str, rest])
            self.result = ResultCodec(result)
        except PydanticUserError as error:
            cause = error.message.partition(". ")[0]
            raise TypeError(f"{name}: a parameter or its result cannot pass through JSON: {cause}") from None

    def encode_params(self, named: Mapping[str, Any], rest: Mapping[str, Any]) -> bytes:
        text = encode_any(self._name, named, self._params)
        if not rest:
            return text
        parts = [text, encode_any(self._name, rest, self._rest)]
        return b"{%s}" % b",".join(part[1:-1] for part in parts if part != b"{}")

    def decode_params(self, line: bytes, rest: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        try:
            named = self._call.load(line)["params"]["params"]
        except ValueError as error:
            raise ValueError(explain(error, skip=2)) from None
        return named, self._rest.load(json.dumps(rest)) if rest else rest

    def defaults_of(self, line: bytes, named: Mapping[str, Any]) -> Callable[[], bytes | None] | None:
        """Call it before the handler can change `named`. What it gives makes the params with their defaults."""
        if not self._params.has_defaults:
            return None
        try:
            first = self._params.write(named)
        except ValueError:
            # Such values came from another language, and Python could not have sent them.
            return None

        def read_and_write(text: str) -> bytes:
            return self._params.write(self._params.load(text))

        return lambda: filling.filled_in(filling.parse(line)["params"]["params"], first, read_and_write)

    def with_defaults(self, line: bytes, recorded: Any) -> bytes:
        """The line of a call whose params have the defaults that an earlier call recorded."""
        params = filling.merged(filling.parse(line)["params"]["params"], recorded)
        return filling.write({"params": {"params": params}}).encode()
