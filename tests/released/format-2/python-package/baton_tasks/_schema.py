"""What pydantic's core schema says about each place in a value."""

from collections.abc import Iterator, Mapping
from typing import Any

Node = Mapping[str, Any]
UNTYPED: Node = {"type": "any"}
# The keys under which a node has others that describe the same value.
SAME_VALUE = ("schema", "lax_schema", "strict_schema", "json_schema", "python_schema", "arguments_schema")


def all_nodes(part: Any) -> Iterator[Node]:
    if isinstance(part, Mapping):
        is_node = isinstance(part.get("type"), str)
        if is_node:
            yield part
        part = [part[key] for key in part if not (is_node and key in ("metadata", "default"))]
    if isinstance(part, list | tuple):
        for each in part:
            yield from all_nodes(each)


def reads_its_aliases(schema: Node) -> bool:
    """Whether each field is read by the alias that it is written under."""
    for node in all_nodes(schema):
        written, read = node.get("serialization_alias"), node.get("validation_alias")
        if written and written != read and not (isinstance(read, list) and [written] in read):
            return False
    return True


class Place:
    """All that a value may be at one place, such as a field or the items of a list."""

    def __init__(self, nodes: list[Node], definitions: Mapping[str, Node]) -> None:
        self._definitions = definitions
        self._inner: dict[tuple[str, object], Place] = {}
        found: dict[int, Node] = {}
        while nodes:
            if id(node := nodes.pop()) not in found:
                found[id(node)] = node
                nodes += self._alternatives(node)
        self._nodes = list(found.values())
        kinds = {node["type"] for node in self._nodes}
        self.is_untyped, self.is_union = "any" in kinds, "union" in kinds
        #: Such as `Sequence`, which promises no particular class.
        self.classes = tuple(node["cls"] for node in self._nodes if node["type"] == "is-instance")
        self._names = {name for node in self._nodes for name in fields_of(node)}
        self._positions = max((len(positions_of(node)) for node in self._nodes), default=0)

    @classmethod
    def of(cls, schema: Node) -> "Place":
        return cls([schema], {node["ref"]: node for node in all_nodes(schema) if "ref" in node})

    def _alternatives(self, node: Node) -> list[Node]:
        if node["type"] == "definition-ref":
            return [self._definitions[node["schema_ref"]]]
        choices = node.get("choices", ())
        choices = choices.values() if isinstance(choices, Mapping) else choices
        unlabelled = (each[0] if isinstance(each, tuple) else each for each in choices)
        wrapped = (node[key] for key in SAME_VALUE if isinstance(node.get(key), Mapping))
        return [each for each in (*unlabelled, *wrapped, *node.get("steps", ())) if isinstance(each, Mapping)]

    def item(self, index: int) -> "Place":
        return self._within("item", min(index, self._positions))

    def key(self) -> "Place":
        return self._within("key", None)

    def field(self, name: object) -> "Place":
        """Of a model, a dataclass or a dict."""
        return self._within("field", name if name in self._names else None)

    def _within(self, part: str, which: object) -> "Place":
        if (part, which) not in self._inner:
            nodes = [inner for node in self._nodes if (inner := inner_node(node, part, which))]
            self._inner[part, which] = Place(nodes, self._definitions)
        return self._inner[part, which]


def fields_of(node: Node) -> Mapping[str, Node]:
    if node.get("root_model"):
        return {"root": node["schema"]}
    fields = node.get("fields")
    return fields if isinstance(fields, Mapping) else {each["name"]: each for each in listed(fields)}


def positions_of(node: Node) -> list[Node]:
    """Of a tuple or a named tuple."""
    nodes = (each for key in ("items_schema", "arguments_schema", "fields") for each in listed(node.get(key)))
    return [each if "type" in each else each["schema"] for each in nodes]


def listed(part: object) -> list[Node]:
    """A dataclass lists only the names of its fields, and the node inside it has the rest."""
    return [each for each in part if isinstance(each, Mapping)] if isinstance(part, list) else []


def inner_node(node: Node, part: str, which: Any) -> Node | None:
    kind: str = node["type"]
    is_dict = "keys_schema" in node or kind == "dict"
    inner: Node | None = None
    if part == "key":
        inner = node.get("keys_schema", UNTYPED) if is_dict else None
    elif part == "field":
        if is_dict:
            inner = node.get("values_schema", UNTYPED)
        elif kind in ("model-fields", "typed-dict") and which is None:
            inner = node.get("extras_schema", UNTYPED)
        else:
            inner = fields_of(node).get(which)
    elif positions := positions_of(node):
        inner = positions[min(which, len(positions) - 1)]
    elif "items_schema" in node or kind in ("list", "set", "frozenset"):
        inner = node.get("items_schema", UNTYPED)
    return inner
