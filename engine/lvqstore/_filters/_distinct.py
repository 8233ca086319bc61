"""Counts a field's distinct values, and puts them in one fixed order."""

import copy
from collections.abc import Hashable, Iterable
from typing import Any

from lvqstore._filters._values import identity

_KINDS = {type(None): 0, bool: 1, int: 2, float: 2, str: 3, list: 4, dict: 5}


def by_item(values: list[Any], counts: list[int]) -> list[tuple[Any, int]]:
    """Count a list by its items, each once for a record. What is returned is the caller's own."""
    if list not in (kinds := set(map(type, values))) and dict not in kinds:
        return list(zip(values, counts, strict=True))
    return totals(
        (copy.deepcopy(item), count)
        for value, count in zip(values, counts, strict=True)
        for item in ({identity(i): i for i in value}.values() if type(value) is list else [value])
    )


def totals(counted: Iterable[tuple[Any, int]]) -> list[tuple[Any, int]]:
    """Add up the counts of equal values."""
    sums: dict[Hashable, tuple[Any, int]] = {}
    for value, count in counted:
        first, earlier = sums.get(name := identity(value), (value, 0))
        sums[name] = first, earlier + count
    return list(sums.values())


def ordered(counted: list[tuple[Any, int]]) -> list[tuple[Any, int]]:
    """The most frequent first. Ties ascend: None, booleans, numbers, strings, lists, dicts."""
    return sorted(counted, key=lambda pair: (-pair[1], _place(pair[0])))


def _place(value: Any) -> tuple[int, Any]:
    """Equal values have one place, and any two places compare."""
    if type(value) is list:
        return _KINDS[list], list(map(_place, value))
    if type(value) is dict:
        return _KINDS[dict], sorted((key, _place(item)) for key, item in value.items())
    return _KINDS[type(value)], 0 if value is None else value
