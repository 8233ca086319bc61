"""Real queries to calibrate on. They are kept in memory only."""

from collections import deque

import numpy as np

from lvqstore._records import Floats

_MOST, _LEAST = 500, 200


class RecentQueries:
    def __init__(self) -> None:
        self._queries: deque[bytes] = deque(maxlen=_MOST)
        self._seen = 0

    def add(self, vectors: Floats) -> bool:
        """Take a row for each query. True when there have just become enough."""
        earlier, self._seen = self._seen, self._seen + len(vectors)
        if len(vectors) == 1:
            self._queries.append(vectors.tobytes())
        else:
            self._queries.extend([row.tobytes() for row in vectors[-_MOST:]])
        return earlier < _LEAST <= self._seen

    def enough(self, dim: int) -> list[bytes]:
        """Empty while there are too few."""
        recent = [query for query in self._queries.copy() if len(query) == 4 * dim]
        return recent if len(recent) >= _LEAST else []

    def distinct(self, dim: int) -> Floats | None:
        """None while there are too few."""
        joined = b"".join(dict.fromkeys(self.enough(dim)))
        return np.frombuffer(joined, np.float32).reshape(-1, dim) if joined else None
