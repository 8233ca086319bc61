"""MetadataFilters to lvqstore filters, with SimpleVectorStore's meaning.

That meaning is Python's, where true is 1 and false is 0. LlamaIndex cannot send booleans, so this
is the only way to reach a stored one.
"""

import itertools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from llama_index.core.vector_stores.types import (
    FilterCondition,
    FilterOperator,
    MetadataFilter,
    MetadataFilters,
)

from lvqstore import InvalidArgumentError
from lvqstore.adapters import all_of, source_or

GROUPING = ("group_by", "group_size")

_MAX_NESTING = 24
_MAX_DICT_NESTING = 64  # The engine refuses any deeper.
_MAX_PARTS = 32_768
_SOURCE_KEYS = ("doc_id", "document_id", "ref_doc_id")
_RANGES = {
    FilterOperator.GT: ("$gt", operator.gt),
    FilterOperator.GTE: ("$gte", operator.ge),
    FilterOperator.LT: ("$lt", operator.lt),
    FilterOperator.LTE: ("$lte", operator.le),
}
_NEGATIONS = {FilterOperator.NE: FilterOperator.EQ, FilterOperator.NIN: FilterOperator.IN}

# For operands that the engine's operators would read differently: (stored, operand) to a verdict.
_IN_PYTHON: dict[FilterOperator, Callable[[Any, Any], Any]] = {
    **{name: compare for name, (_, compare) in _RANGES.items()},
    FilterOperator.EQ: operator.eq,
    FilterOperator.IN: lambda stored, operand: stored in operand,
    FilterOperator.CONTAINS: operator.contains,
    FilterOperator.ANY: lambda stored, operand: any(item in stored for item in operand),
    FilterOperator.ALL: lambda stored, operand: all(item in stored for item in operand),
    FilterOperator.TEXT_MATCH: lambda stored, operand: str.__contains__(stored, operand),
    FilterOperator.TEXT_MATCH_INSENSITIVE: lambda stored, operand: (
        str.lower(operand) in str.lower(stored)
    ),
}


def translate(filters: MetadataFilters | None) -> dict[Any, Any]:
    if filters is not None and not isinstance(filters, MetadataFilters):
        raise InvalidArgumentError(f"filters must be MetadataFilters, not {filters!r:.80}")
    return {} if filters is None else _group(filters, 0, itertools.count())


def _group(filters: MetadataFilters, depth: int, counter: Iterator[int]) -> dict[Any, Any]:
    if depth > _MAX_NESTING:
        raise InvalidArgumentError(f"the filter is nested more than {_MAX_NESTING} levels deep")
    parts = []
    for part in filters.filters:
        _count_part(counter)
        is_group = isinstance(part, MetadataFilters)
        parts.append(_group(part, depth + 1, counter) if is_group else _condition(part))  # type: ignore[arg-type]
    name = FilterCondition(filters.condition or FilterCondition.AND).value
    return {f"${name}": parts} if parts else {}


def _count_part(counter: Iterator[int]) -> None:
    if next(counter) >= _MAX_PARTS:
        raise InvalidArgumentError(
            f"the filter has more than {_MAX_PARTS:,} conditions; "
            "to match many values of a key, use one IN"
        )


def from_sources(sources: list[str]) -> dict[Any, Any]:
    """A node without a source document counts as its own."""
    own = {"$source": {"$exists": False}, "$id": {"$in": sources}}
    return {"$or": [{"$source": {"$in": sources}}, own]}


def _condition(condition: MetadataFilter) -> dict[Any, Any]:
    name, value = FilterOperator(condition.operator), condition.value
    in_metadata = _test((condition.key,), name, value)
    if condition.key not in _SOURCE_KEYS:
        return in_metadata
    items = value if isinstance(value, list) else [value]
    is_text = all(isinstance(item, str) for item in items)
    return _by_source(_test("$source", name, value, in_python=not is_text), in_metadata)


def with_source_keys(filter: Any, counter: Iterator[int], depth: int = 0) -> Any:
    """Let a dict filter reach a node's source document by the keys that MetadataFilters may use."""
    if depth > _MAX_DICT_NESTING or not isinstance(filter, Mapping | list | tuple):
        return filter
    _count_part(counter)
    if not isinstance(filter, Mapping):
        return [with_source_keys(part, counter, depth) for part in filter]
    rest = {
        key: with_source_keys(spec, counter, depth + 1) if key in ("$and", "$or", "$not") else spec
        for key, spec in filter.items()
        if key not in _SOURCE_KEYS
    }
    keys = [key for key in _SOURCE_KEYS if key in filter]
    return all_of(rest, *(_by_source({"$source": filter[k]}, {k: filter[k]}) for k in keys))


def _by_source(in_source: dict[Any, Any], in_metadata: dict[Any, Any]) -> dict[Any, Any]:
    return {
        "$or": [
            {"$and": [{"$source": {"$exists": True}}, in_source]},
            {"$and": [{"$source": {"$exists": False}}, in_metadata]},
        ]
    }


def _test(field: Any, name: FilterOperator, value: Any, in_python: bool = False) -> dict[Any, Any]:
    if name in _NEGATIONS:
        return {"$not": _test(field, _NEGATIONS[name], value, in_python)}
    if name == FilterOperator.IS_EMPTY:
        return {field: {"$is_empty": True}}
    is_list = isinstance(value, list)
    if value is not None and not in_python:
        items = _with_booleans(value if is_list else [value])
        if name == (FilterOperator.IN if is_list else FilterOperator.EQ):
            return {field: {"$in": items}}
        if name == (FilterOperator.ANY if is_list else FilterOperator.CONTAINS):
            return {field: {"$any": items}}
        if name in _RANGES and not is_list:
            symbol, compare = _RANGES[name]
            flags = (
                [] if isinstance(value, str) else [b for b in (False, True) if compare(b, value)]
            )
            ranged = {field: {symbol: value}}
            return {"$or": [ranged, {field: {"$in": flags}}]} if flags else ranged

    def holds(stored: Any) -> bool:
        try:
            return stored is not None and bool(_IN_PYTHON[name](stored, value))
        except TypeError:
            return False

    return {field: holds}


def _with_booleans(items: list[Any]) -> list[Any]:
    return items + [flag for flag in (False, True) if flag in items]


def with_source_field(fields: list[Any]) -> list[Any]:
    """For `keyword_fields`: the keys that reach a node's source in a filter do so there too."""
    return [*fields, "$source"] if any(field in _SOURCE_KEYS for field in fields) else fields


def grouping(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Give a search's arguments for grouping. The same keys reach a node's source there."""
    given = {name: keywords[name] for name in GROUPING if keywords.get(name) is not None}
    if isinstance(field := given.get("group_by"), str) and field in _SOURCE_KEYS:
        given["group_by"] = source_or(field)
    return given
