"""The pydantic adapters of one function."""

import functools
import json
from collections.abc import Iterable, Mapping
from inspect import Parameter
from typing import Any, NoReturn, cast

from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo
from typing_extensions import NotRequired, TypedDict

from baton_tasks import _changes, _schema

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
        return _schema.reads_its_aliases(self._adapter.core_schema)

    @functools.cached_property
    def _comparer(self) -> _changes.Comparer:
        return _changes.Comparer(self._adapter.core_schema)

    def load(self, text: str | bytes) -> Any:
        return self._adapter.validate_json(text, by_alias=True, by_name=True)

    def dump(self, value: Any) -> bytes:
        return self.round_trip(value)[0]

    def round_trip(self, value: Any) -> tuple[bytes, Any]:
        """Reads its own output back, so that what would not arrive as it is fails where it was made."""
        checked = self._adapter.validate_python(value, by_alias=True, by_name=True)
        text = self._adapter.dump_json(checked, by_alias=self._by_alias, round_trip=True, warnings=False)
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

    def round_trip(self, result: Any) -> tuple[bytes, Any]:
        try:
            text, arrived = self._adapter.round_trip({"result": result})
        except ValueError as error:
            raise ValueError(explain(error)) from None
        return text[len('{"result":') : -1], arrived["result"]

    def decode(self, result: Any) -> Any:
        return self._adapter.load(json.dumps({"result": result}))["result"]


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
