"""The tree that every filter is parsed into."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

# A key or dotted path; an exact path of keys; or one of the record's own fields.
Field: TypeAlias = str | tuple[str, ...]

ID, SOURCE = "$id", "$source"
# Then a key of the metadata, which counts for records without a source. Only adapters name it.
SOURCE_OR = "$source, or else "


@dataclass(frozen=True, slots=True)
class Condition:
    """A test of one field. It never holds where the field is missing.

    `test` is `$in`, `$any`, a range operator or `$exists`; or, with a function of the value, `call`
    for a user's, which sees only live values, and `match` for our own, which may see any.
    """

    field: Field
    test: str
    operand: Any = None


@dataclass(frozen=True, slots=True)
class Predicate:
    """A user's function of the whole record."""

    function: Callable[[Any], object]


@dataclass(frozen=True, slots=True)
class All:
    parts: tuple["Node", ...]


@dataclass(frozen=True, slots=True)
class Not:
    part: "Node"


Node: TypeAlias = Condition | Predicate | All | Not

EVERYTHING = All(())
NOTHING = Not(EVERYTHING)


def every(parts: list[Node]) -> Node:
    parts = [part for part in parts if part != EVERYTHING]
    if len(parts) == 1:
        return parts[0]
    return NOTHING if NOTHING in parts else All(tuple(parts))


def negated(part: Node) -> Node:
    return part.part if isinstance(part, Not) else Not(part)


def some(parts: list[Node]) -> Node:
    return EVERYTHING if EVERYTHING in parts else negated(every([negated(part) for part in parts]))


def fields_of(node: Node) -> set[Field]:
    if isinstance(node, All):
        return set().union(*map(fields_of, node.parts))
    if isinstance(node, Not):
        return fields_of(node.part)
    return {node.field} if isinstance(node, Condition) else set()


def has_predicate(node: Node) -> bool:
    if isinstance(node, All):
        return any(map(has_predicate, node.parts))
    return has_predicate(node.part) if isinstance(node, Not) else isinstance(node, Predicate)


def functions_in(node: Node) -> list[Condition | Predicate]:
    """Give the parts that call a user's function."""
    if isinstance(node, All):
        return [found for part in node.parts for found in functions_in(part)]
    if isinstance(node, Not):
        return functions_in(node.part)
    return [node] if isinstance(node, Predicate) or node.test == "call" else []
