"""The pydantic adapters of one function."""

import json
from collections.abc import Iterable, Mapping
from inspect import Parameter
from typing import Any, NoReturn, cast

from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError
from typing_extensions import NotRequired, TypedDict

# By default, bytes that are not UTF-8 would be refused, and NaN would silently become null.
CONFIG = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", ser_json_inf_nan="constants")
# What pydantic writes in place of a `SecretStr`.
MASK = b'"**********"'


def record(fields: Mapping[str, Any]) -> Any:
    make: Any = TypedDict
    made = make("Params", dict(fields))
    made.__pydantic_config__ = CONFIG
    return made


def adapter_of(kind: Any) -> TypeAdapter[Any]:
    # The rules for writing JSON come from the adapter's config, which a bare TypedDict cannot be given.
    return TypeAdapter(kind | None, config=CONFIG)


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


def dump(adapter: TypeAdapter[Any], value: Any) -> bytes:
    """Reads its own output back, so that what could not be read fails where it was made."""
    checked = adapter.validate_python(value)
    text = adapter.dump_json(checked, by_alias=True, round_trip=True, warnings=False)
    if b"NaN" in text or b"Infinity" in text:
        json.loads(text, parse_constant=refuse)
    copy = adapter.validate_json(text)
    if MASK in text and copy != checked:
        raise ValueError("a secret would arrive as asterisks; pass its name, and look it up in the handler")
    return text


ANY: TypeAdapter[Any] = TypeAdapter(Any, config=CONFIG)


def encode_any(name: str, value: Any, adapter: TypeAdapter[Any] = ANY) -> bytes:
    try:
        return dump(adapter, value)
    except ValueError as error:
        raise TypeError(f"a bad argument for {name}: {explain(error)}") from None


class Codec:
    def __init__(self, name: str, parameters: Iterable[Parameter], types: Mapping[str, Any], result: Any) -> None:
        self._name = name
        fields, rest = {}, Any
        for each in parameters:
            kind = types[each.name]
            if each.kind is each.VAR_KEYWORD:
                rest = kind
            elif each.kind is each.VAR_POSITIONAL:
                fields[each.name] = NotRequired[cast(Any, tuple)[kind, ...]]
            else:
                fields[each.name] = kind if each.default is each.empty else NotRequired[kind]
        self.names = frozenset(fields)
        try:
            params = record(fields)
            self._params = adapter_of(params)
            self._call = adapter_of(record({"params": record({"params": params})}))
            self._rest = adapter_of(cast(Any, dict)[str, rest])
            self._result = adapter_of(record({"result": result}))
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
            named = self._call.validate_json(line)["params"]["params"]
        except ValueError as error:
            raise ValueError(explain(error, skip=2)) from None
        return named, self._rest.validate_json(json.dumps(rest)) if rest else rest

    def encode_result(self, result: Any) -> bytes:
        try:
            return dump(self._result, {"result": result})[len('{"result":') : -1]
        except ValueError as error:
            raise ValueError(explain(error)) from None

    def decode_result(self, result: Any) -> Any:
        return self._result.validate_json(json.dumps({"result": result}))["result"]
