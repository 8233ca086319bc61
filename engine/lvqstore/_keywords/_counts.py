"""What BM25 needs to know of a whole collection, so that its shards can score alike."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple


class TermCounts(NamedTuple):
    texts: int
    length: int  # Of all the texts, in terms.
    holders: dict[str, int]  # How many texts have each of a query's terms.

    def rarity(self, holders: int) -> float:
        """The BM25 of a term that so many texts have, if it comes once in one of average length."""
        return math.log1p((max(0, self.texts - holders) + 0.5) / (holders + 0.5))

    def bm25_of(self, weights: dict[str, float]) -> float:
        """For such a text that has each of the terms."""
        return sum([weight * self.rarity(self.holders.get(t, 0)) for t, weight in weights.items()])

    @classmethod
    def total(cls, parts: Iterable["TermCounts"]) -> "TermCounts":
        texts, length, holders = 0, 0, Counter[str]()
        for part in parts:
            texts, length = texts + part.texts, length + part.length
            holders.update(part.holders)
        return cls(texts, length, dict(holders))
