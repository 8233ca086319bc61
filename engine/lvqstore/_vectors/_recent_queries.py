"""Real queries to calibrate on. They are kept in memory only.

The tuning is checked on the latest ones: after the first 500, and then ever more rarely.
"""

from collections import deque

import numpy as np

from lvqstore._records import Floats

_MOST, _LEAST = 500, 200
_MOST_BETWEEN_CHECKS = 50_000  # A check costs the index about as much as 2,500 searches.


class RecentQueries:
    def __init__(self) -> None:
        self._queries: deque[bytes] = deque(maxlen=_MOST)
        self._seen = 0
        self._next_check_at = _MOST

    def add(self, vectors: Floats) -> bool:
        """Take a row for each query. True once there are enough to tune on, or a check is due."""
        earlier, self._seen = self._seen, self._seen + len(vectors)
        if len(vectors) == 1:
            self._queries.append(vectors.tobytes())
        else:
            self._queries.extend([row.tobytes() for row in vectors[-_MOST:]])
        return earlier < _LEAST <= self._seen or earlier < self._next_check_at <= self._seen

    @property
    def are_due_for_a_check(self) -> bool:
        """Whether to check the tuning on them: the questions may have become harder."""
        return self._seen >= self._next_check_at

    def note_checked(self) -> None:
        self._next_check_at = self._seen + min(_MOST + 2 * self._seen, _MOST_BETWEEN_CHECKS)

    def enough(self, dim: int) -> list[bytes]:
        """Empty while there are too few."""
        recent = [query for query in self._queries.copy() if len(query) == 4 * dim]
        return recent if len(recent) >= _LEAST else []

    def distinct(self, dim: int) -> Floats | None:
        """None while there are too few."""
        joined = b"".join(dict.fromkeys(self.enough(dim)))
        return np.frombuffer(joined, np.float32).reshape(-1, dim) if joined else None
