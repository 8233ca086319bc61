"""LangGraph's filters, which mean here what they do in its SQLite store.

`matcher` decides. So that a search need not try it on every item, each vector also carries a loose
copy of its item's plain fields, and `narrowing` gives a filter on those that no match fails.
"""

import math
import numbers
import operator
from collections.abc import Callable, Mapping
from typing import Any

from lvqstore import InvalidArgumentError
from lvqstore.adapters import convert_metadata

Test = Callable[[Any], bool]

_RANGES = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_LOOSE_LENGTH = 64


def converted(filter: Mapping[str, Any]) -> dict[str, Any]:
    """Convert operands as values are, but keep infinities and NaN, which would become None."""

    def restore(given: Any, plain: Any) -> Any:
        if isinstance(given, Mapping):
            return dict(zip(plain, map(restore, given.values(), plain.values()), strict=True))
        is_number = plain is None and isinstance(given, numbers.Real)
        return float(given) if is_number else plain

    return dict(restore(filter, convert_metadata(filter)))


def matcher(filter: Mapping[str, Any]) -> Test:
    tests = [(key, _test_of(wanted)) for key, wanted in filter.items()]
    return lambda value: (
        isinstance(value, dict) and all(test(_field(value, key)) for key, test in tests)
    )


def _field(value: Any, key: str) -> Any:
    if key in value:
        return value[key]
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value


def _operators(wanted: Any) -> Mapping[str, Any] | None:
    """None for a dict of fields, which is matched in part."""
    if not isinstance(wanted, dict):
        return {"$eq": wanted}
    return wanted if any(name.startswith("$") for name in wanted) else None


def _test_of(wanted: Any) -> Test:
    if (operators := _operators(wanted)) is None:
        return matcher(wanted)
    tests = [_comparison(name, operand) for name, operand in operators.items()]
    return lambda value: all(test(value) for test in tests)


def _comparison(name: str, operand: Any) -> Test:
    if name == "$eq":
        return lambda value: value == operand
    if name == "$ne":
        return lambda value: value is not None and value != operand == operand
    if name not in _RANGES:
        known = ", ".join(["$eq", "$ne", *_RANGES])
        raise InvalidArgumentError(
            f"unsupported operator {name!r}; a memory's filter takes {known}"
        )
    if isinstance(operand, str):
        return lambda value: isinstance(value, str) and _RANGES[name](value, operand)
    if not isinstance(operand, int | float):
        raise InvalidArgumentError(f"{name} needs a number or a string, not {operand!r:.80}")
    return lambda value: (n := _number(value)) is not None and _RANGES[name](n, operand)


def _number(value: Any) -> float | None:
    if isinstance(value, int):
        return int(value)
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def _loose(value: Any) -> Any:
    number = _number(value)
    return value[:_LOOSE_LENGTH] if number is None and isinstance(value, str) else number


def loose_fields(value: Mapping[str, Any]) -> dict[str, Any]:
    return {key: loose for key, field in value.items() if (loose := _loose(field)) is not None}


def narrowing(filter: Mapping[str, Any], within: str) -> list[dict[Any, Any]]:
    """Give conditions on the loose fields, which the metadata has under the key `within`."""
    conditions = []
    for key, wanted in filter.items():
        for name, operand in ({} if "." in key else _operators(wanted) or {}).items():
            is_range = name in _RANGES and not isinstance(operand, str)
            if (is_range or name == "$eq") and (loose := _loose(operand)) is not None:
                conditions.append({(within, key): {name: loose}})
    return conditions
