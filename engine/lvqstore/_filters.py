"""The filter tree, and the dict dialect that parses into it. docs/filters.md is the reference."""

import datetime
import math
import re
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from lvqstore import _metadata
from lvqstore._errors import InvalidArgumentError
from lvqstore._records import id_text

Filter: TypeAlias = Mapping[Any, Any] | Callable[[Any], object]
# A key or dotted path; an exact path of keys; or one of the record's own fields.
Field: TypeAlias = str | tuple[str, ...]

ID, SOURCE = "$id", "$source"
MAX_NESTING = 64

_RANGES = ("$gt", "$gte", "$lt", "$lte")
_OPERATORS = (
    *("$eq", "$ne", "$neq", *_RANGES, "$in", "$nin", "$between", "$exists", "$is_empty"),
    *("$contains", "$not_contains", "$any", "$all", "$like", "$ilike", "$not"),
)


@dataclass(frozen=True, slots=True)
class Condition:
    """A test of one field. It never holds where the field is missing.

    `test` is `$in`, `$any`, a range operator, `$exists`, or `call` with a function of the value.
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


def _all(parts: list[Node]) -> Node:
    parts = [part for part in parts if part != EVERYTHING]
    return parts[0] if len(parts) == 1 else All(tuple(parts))


def _not(part: Node) -> Node:
    return part.part if isinstance(part, Not) else Not(part)


def _any(parts: list[Node]) -> Node:
    return EVERYTHING if EVERYTHING in parts else _not(_all([_not(part) for part in parts]))


def fields_of(node: Node) -> set[Field]:
    if isinstance(node, All):
        return set().union(*map(fields_of, node.parts))
    if isinstance(node, Not):
        return fields_of(node.part)
    return {node.field} if isinstance(node, Condition) else set()


def parse(filter: Filter | None) -> Node | None:
    """Give the tree, or None for a filter that restricts nothing."""
    node = EVERYTHING if filter is None else _parse(filter, 0)
    return None if node == EVERYTHING else node


def parse_for_delete(filter: Filter | None, *, has_other: bool) -> Node | None:
    """As `parse`, but refuse to match everything unless another condition narrows it."""
    node = parse(filter)
    if node is None and not has_other:
        raise InvalidArgumentError(
            "delete needs ids or a filter that is not empty; to delete everything, call clear()"
        )
    return node


def _parse(filter: Any, depth: int) -> Node:
    _check_depth(depth)
    if not isinstance(filter, Mapping):
        if callable(filter):
            return Predicate(filter)
        raise InvalidArgumentError(f"a filter must be a dict or a function, not {filter!r:.80}")
    parts = []
    for key, value in filter.items():
        if key not in ("$and", "$or", "$not"):
            parts.append(_parse_field(_field(key), value, depth))
            continue
        if key == "$not" and not isinstance(value, list | tuple):
            value = [value]
        if not isinstance(value, list | tuple) or not value:
            raise InvalidArgumentError(f"{key} needs a list of at least one filter")
        inner = [_parse(item, depth + 1) for item in value]
        parts.append(
            _all(inner) if key == "$and" else _any(inner) if key == "$or" else _not(_any(inner))
        )
    return _all(parts)


def _check_depth(depth: int) -> None:
    if depth > MAX_NESTING:
        raise InvalidArgumentError(f"the filter is nested more than {MAX_NESTING} levels deep")


def _field(key: Any) -> Field:
    if isinstance(key, tuple) and key and all(isinstance(part, str) for part in key):
        return key
    if not isinstance(key, str):
        raise InvalidArgumentError(f"a filter key must be a string or a tuple of them, not {key!r}")
    if key.startswith("$") and key not in (ID, SOURCE):
        raise InvalidArgumentError(
            f"unknown operator {key!r}; beside field names, a filter takes $and, $or, $not, "
            f"{ID} and {SOURCE}. For a metadata key of that name, write ({key!r},)"
        )
    return key


def _parse_field(field: Field, spec: Any, depth: int) -> Node:
    _check_depth(depth)
    if isinstance(spec, Mapping):
        if not spec:
            raise InvalidArgumentError(f"the filter on {field!r} has no operator")
        return _all([_parse_operator(field, name, value, depth) for name, value in spec.items()])
    if callable(spec):
        return Condition(field, "call", spec)
    return _parse_operator(field, "$in" if _is_list(spec) else "$eq", spec, depth)


def _parse_operator(field: Field, name: Any, value: Any, depth: int) -> Node:
    match name:
        case "$eq" | "$in" | "$contains" | "$any":
            items = _operands(field, name, value if name in ("$in", "$any") else [value])
            return Condition(field, "$in" if name in ("$eq", "$in") else "$any", items)
        case "$ne" | "$neq" | "$nin" | "$not_contains":
            items = _operands(field, name, value if name == "$nin" else [value])
            return Not(Condition(field, "$any" if name == "$not_contains" else "$in", items))
        case "$gt" | "$gte" | "$lt" | "$lte":
            return Condition(field, name, _bound(field, name, value))
        case "$between":
            if not isinstance(value, list | tuple) or len(value) != 2:
                raise InvalidArgumentError(f"$between on {field!r} needs [low, high]")
            return _parse_field(field, {"$gte": value[0], "$lte": value[1]}, depth)
        case "$all":
            each: list[Node] = [
                Condition(field, "$any", [x]) for x in _operands(field, name, value)
            ]
            return _all(each or [Condition(field, "call", _is_not_null)])
        case "$exists" | "$is_empty":
            if not isinstance(value, bool | np.bool_):
                raise InvalidArgumentError(f"{name} on {field!r} needs True or False")
            if name == "$exists":
                return Condition(field, name) if value else Not(Condition(field, name))
            filled = _all(
                [Condition(field, "$exists"), Not(Condition(field, "$in", [None, "", []]))]
            )
            return Not(filled) if value else filled
        case "$like" | "$ilike":
            return Condition(field, "call", _like(field, name, value))
        case "$not":
            return _not(_parse_field(field, value, depth + 1))
    raise InvalidArgumentError(
        f"unknown operator {name!r} on {field!r}; the operators are {', '.join(_OPERATORS)}. "
        "To reach into nested metadata, use a dotted path"
    )


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | Set | range) or getattr(value, "ndim", 0) > 0


def _is_not_null(value: Any) -> bool:
    return value is not None


def _operands(field: Field, name: str, values: Any) -> list[Any]:
    if not _is_list(values):
        raise InvalidArgumentError(f"{name} on {field!r} needs a list, not {values!r:.80}")
    if set(map(type, values)) <= {str}:
        return list(values)
    if field in (ID, SOURCE):
        return [id_text(value, f"{field} operand", row) for row, value in enumerate(values)]
    return [_operand(field, value) for value in values]


def _operand(field: Field, value: Any) -> Any:
    """Convert as metadata is, except that dates stay dates and infinities stay numbers."""
    if isinstance(value, np.datetime64):
        value = (value.astype("datetime64[us]") if value.dtype == "M8[ns]" else value).item()
    if isinstance(value, datetime.date):
        return value
    if isinstance(value, float | np.floating) and not math.isfinite(value):
        return float(value)
    return _metadata.convert(value, f"the operand for {field!r}")


def _bound(field: Field, name: str, value: Any) -> Any:
    bound = _operand(field, value)
    if isinstance(bound, bool) or not isinstance(bound, int | float | str | datetime.date):
        raise InvalidArgumentError(f"{name} on {field!r} needs a number, string or date: {value!r}")
    return bound


def _like(field: Field, name: str, pattern: Any) -> Callable[[Any], bool]:
    """SQL's LIKE: % is any run, _ any character, and a backslash escapes."""
    if not isinstance(pattern, str):
        raise InvalidArgumentError(f"{name} on {field!r} needs a string, not {pattern!r:.80}")
    runs = [""]
    for token in re.findall(r"\\.|.", pattern, re.DOTALL):
        if token == "%":
            runs.append("")
        else:
            runs[-1] += "." if token == "_" else re.escape(token[-1])
    # Each inner run takes its first fit for good, so no pattern can backtrack for long.
    inner = "".join(f"(?>.*?{run})" for run in runs[1:-1])
    source = runs[0] if len(runs) == 1 else f"{runs[0]}{inner}.*{runs[-1]}"
    matches = re.compile(source, re.DOTALL | (re.IGNORECASE if name == "$ilike" else 0)).fullmatch
    return lambda value: isinstance(value, str) and matches(value) is not None
