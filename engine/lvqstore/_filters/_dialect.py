"""Parses the dict dialect into a tree. Operators are defined here; docs/filters.md lists them."""

import datetime
import decimal
import marshal
import math
import re
from collections.abc import Callable, Mapping, Set
from functools import partial
from types import CoroutineType, GeneratorType
from typing import Any, TypeAlias, cast

import numpy as np

from lvqstore._errors import InvalidArgumentError
from lvqstore._filters._tree import (
    ID,
    SOURCE,
    SOURCE_OR,
    All,
    Condition,
    Field,
    Node,
    Not,
    Predicate,
    every,
    negated,
    some,
)
from lvqstore._records import _metadata, id_text

# A dict of conditions on the metadata, or a function that is given a record's metadata.
Filter: TypeAlias = Mapping[Any, Any] | Callable[[Any], object]
MAX_NESTING = 64
MAX_CONDITIONS = 32_768

_RANGES = ("$gt", "$gte", "$lt", "$lte")
_OPERATORS = (
    *("$eq", "$ne", "$neq", *_RANGES, "$in", "$nin", "$between", "$exists", "$is_empty"),
    *("$contains", "$not_contains", "$any", "$all", "$like", "$ilike", "$not"),
)

_PLAIN = frozenset({str, int, float, bool, type(None)})
_MOST_KEPT, _LONGEST_KEPT = 256, 8_192
_parsed: dict[bytes, Node] = {}  # By the marshalled filter.
_kept: set[int] = set()  # The `id` of each of those.


class _Budget:
    """Counts conditions as they are read, so that too many are refused at once."""

    def __init__(self) -> None:
        self._left = MAX_CONDITIONS

    def spend(self, count: int = 1) -> None:
        self._left -= count
        if self._left < 0:
            raise InvalidArgumentError(
                f"the filter has more than {MAX_CONDITIONS:,} conditions; "
                "to match many values of a field, use one $in"
            )


def parse(filter: Filter | None) -> Node | None:
    """Give the tree, or None for a filter that restricts nothing. Recent trees are used again."""
    if filter is None:
        return None
    try:
        name = marshal.dumps(cast(Any, filter))  # It tells 1 from True, and a list from a tuple.
    except ValueError:
        name = b""
    if (node := _parsed.get(name)) is None:
        node = _parse(filter, 0, _Budget())
        if 0 < len(name) <= _LONGEST_KEPT and _is_plain(filter):
            if len(_parsed) >= _MOST_KEPT:
                _parsed.clear()
                _kept.clear()
            _parsed[name] = node
            _kept.add(id(node))
    return None if type(node) is All and not node.parts else node


def is_kept(node: Node) -> bool:
    """Whether an equal filter would give this same tree. Such a one is small."""
    return id(node) in _kept


def _is_plain(value: Any) -> bool:
    """Marshalling would confuse the other types that it takes, such as numpy's."""
    if type(value) is dict:
        value = list(value.items())
    return all(map(_is_plain, value)) if type(value) in (list, tuple) else type(value) in _PLAIN


def parse_field(argument: str, name: Any) -> Field:
    """For an argument that names a field as a filter's key does."""
    if isinstance(name, str) and name.startswith(SOURCE_OR):
        return name
    if isinstance(name, str) and name.startswith("$") and name not in (ID, SOURCE):
        raise InvalidArgumentError(
            f"{argument} takes a key of the metadata, {ID} or {SOURCE}; not {name!r:.80}. "
            f"For a metadata key of that name, write ({name!r:.80},)"
        )
    try:
        return _field(name)
    except InvalidArgumentError:
        raise InvalidArgumentError(f"{argument} must name one field, not {name!r:.80}") from None


def _parse(filter: Any, depth: int, budget: _Budget) -> Node:
    _check_depth(depth)
    if not isinstance(filter, dict | Mapping):
        if callable(filter):
            budget.spend()
            return Predicate(partial(_verdict, filter))
        raise InvalidArgumentError(f"a filter must be a dict or a function, not {filter!r:.80}")
    if not filter:
        budget.spend()
    parts = []
    for key, value in filter.items():
        if key not in ("$and", "$or", "$not"):
            parts.append(_parse_field(_field(key), value, depth, budget))
            continue
        if key == "$not" and not isinstance(value, list | tuple):
            value = [value]
        if not isinstance(value, list | tuple) or (key == "$not" and not value):
            raise InvalidArgumentError(f"{key} needs a list of filters, not {value!r:.80}")
        if not value:
            budget.spend()
        inner = [_parse(item, depth + 1, budget) for item in value]
        parts.append(
            every(inner) if key == "$and" else some(inner) if key == "$or" else negated(some(inner))
        )
    return parts[0] if len(parts) == 1 else every(parts)


def _verdict(function: Callable[[Any], object], argument: Any) -> bool:
    result = function(argument)
    if isinstance(result, CoroutineType | GeneratorType):  # Always true, so all would match.
        result.close()
        raise InvalidArgumentError(
            f"a filter function returned a {type(result).__name__}; it must return true or false"
        )
    return bool(result)


def _check_depth(depth: int) -> None:
    if depth > MAX_NESTING:
        raise InvalidArgumentError(f"the filter is nested more than {MAX_NESTING} levels deep")


def _field(key: Any) -> Field:
    if isinstance(key, tuple) and key:
        return tuple(_metadata.key_text(part, "the filter") for part in key)
    if not isinstance(key, str):
        return (_metadata.key_text(key, "the filter"),)
    if key.startswith("$") and key not in (ID, SOURCE):
        raise InvalidArgumentError(
            f"unknown operator {key!r}; beside field names, a filter takes $and, $or, $not, "
            f"{ID} and {SOURCE}. For a metadata key of that name, write ({key!r},)"
        )
    return key


def _parse_field(field: Field, spec: Any, depth: int, budget: _Budget) -> Node:
    _check_depth(depth)
    if type(spec) is str or (type(spec) is int and field not in (ID, SOURCE)):  # Most are.
        budget.spend()
        return Condition(field, "$in", [spec])
    if isinstance(spec, Mapping):
        if not spec:
            raise InvalidArgumentError(f"the filter on {field!r} has no operator")
        return every(
            [_parse_operator(field, name, value, depth, budget) for name, value in spec.items()]
        )
    if callable(spec):
        budget.spend()
        return Condition(field, "call", partial(_verdict, spec))
    return _parse_operator(field, "$in" if _is_list(spec) else "$eq", spec, depth, budget)


def _parse_operator(field: Field, name: Any, value: Any, depth: int, budget: _Budget) -> Node:
    budget.spend()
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
            return _parse_field(field, {"$gte": value[0], "$lte": value[1]}, depth, budget)
        case "$all":
            items = _operands(field, name, value)
            budget.spend(len(items))
            each: list[Node] = [Condition(field, "$any", [item]) for item in items]
            return every(each or [Condition(field, "match", _is_not_null)])
        case "$exists" | "$is_empty":
            if not isinstance(value, bool | np.bool_):
                raise InvalidArgumentError(f"{name} on {field!r} needs True or False")
            if name == "$exists":
                return Condition(field, name) if value else Not(Condition(field, name))
            filled = every(
                [Condition(field, "$exists"), Not(Condition(field, "$in", [None, "", []]))]
            )
            return Not(filled) if value else filled
        case "$like" | "$ilike":
            return Condition(field, "match", _like(field, name, value))
        case "$not":
            return negated(_parse_field(field, value, depth + 1, budget))
    raise InvalidArgumentError(
        f"unknown operator {name!r} on {field!r}; the operators are {', '.join(_OPERATORS)}. "
        "To reach into nested metadata, use a dotted path"
    )


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | Set | range) or getattr(value, "ndim", 0) > 0


def _is_not_null(value: Any) -> bool:
    return value is not None


def _operands(field: Field, name: str, values: Any) -> list[Any]:
    if not _is_list(values) or hasattr(values, "columns"):  # A DataFrame yields its labels.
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
    if isinstance(value, datetime.date) and value == value:  # pandas' NaT differs from itself.
        return value
    if isinstance(value, decimal.Decimal) and value.is_infinite():
        value = float(value)
    if isinstance(value, float | np.floating) and math.isinf(value):
        return float(value)
    return _metadata.convert(value, f"the operand for {field!r}")


def _bound(field: Field, name: str, value: Any) -> Any:
    bound = _operand(field, value)
    if bound is None and value is not None:  # A missing value, which nothing is above or below.
        return math.nan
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
