"""A weak set that runs no Python code when an item is freed, since that would swallow Ctrl-C."""

import weakref
from typing import Generic, TypeVar

T = TypeVar("T")


class WeakSet(Generic[T]):
    def __init__(self) -> None:
        self._references: set[weakref.ref[T]] = set()

    def add(self, item: T) -> None:
        self._references.add(weakref.ref(item, self._references.discard))

    def items(self) -> list[T]:
        return [item for reference in self._references.copy() if (item := reference()) is not None]
