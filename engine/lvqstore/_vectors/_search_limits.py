"""The search settings that reach a recall, for any k."""

import json
import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

from lvqstore._records import _numbers, _parsing
from lvqstore._records._parsing import count, share

SCAN = 0  # As a window: score every vector.
_QUESTION_MARGIN = 24  # Real questions need a wider window than stored vectors do.
_FILTER_MARGIN = 1.25  # For matches that are not spread evenly.
_MOST_PLACES = 2**31 - 1  # In a window.


class SearchSetting(NamedTuple):
    k: int
    window: int
    capacity: int
    recall: float


@dataclass(frozen=True)
class Tuning:
    """Settings measured at a few values of k. With none, a window wide enough for most data."""

    settings: tuple[SearchSetting, ...] = ()
    prefetch: int = 0
    target: float = 0.0
    size: int = 0  # Of the index, when measured.
    last_key: int = 0  # The newest key in the store, when measured. Snapshots call it "mark".
    real_queries: int = 0

    @property
    def recall(self) -> float | None:
        """The recall measured at the k nearest to 10."""
        if not self.settings:
            return None
        return min(self.settings, key=lambda setting: abs(math.log(setting.k / 10))).recall

    def limits(self, k: int) -> tuple[int, int]:
        """Give the window and the rerank capacity for k results."""
        below = above = None
        for setting in self.settings:
            if setting.k == k:
                return setting.window, setting.capacity
            if setting.k > k:
                above = setting
                break
            below = setting
        if below is None:
            return 128 + 2 * k, 0
        if below.window == SCAN or (above is not None and above.window == SCAN):
            return SCAN, 0
        if above is None:
            window = below.window * k / below.k
        else:  # Windows grow about as a power of k.
            share = math.log(k / below.k) / math.log(above.k / below.k)
            window = below.window * (above.window / below.window) ** share
        return math.ceil(window), generous_capacity(k)

    def safe_limits(self, k: int, is_stale: bool, share: float = 1) -> tuple[int, int]:
        """As `limits`, with a margin for what was not measured. `share` of the records may match.

        The k nearest matches are among about the k / share nearest of all. A walk for those needs a
        window that is far less than 1 / share times as wide, and only matches count toward it.
        """
        window, capacity = self.limits(k)
        if 0 < share < 1 and window != SCAN and (wide := self.limits(round(k / share))[0]) != SCAN:
            window = min(window, max(k, math.ceil(_FILTER_MARGIN * share * wide)))
        if is_stale:
            window = max(3 * window // 2, Tuning().limits(k)[0])
        elif window != SCAN and not self.real_queries:
            window += max(_QUESTION_MARGIN, window // 4)
        return window, capacity

    def to_bytes(self) -> bytes:
        fields = {("mark" if k == "last_key" else k): value for k, value in asdict(self).items()}
        return json.dumps(fields).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Tuning":
        with _parsing.snapshot_part("search settings"):
            fields = json.loads(data)
            settings = tuple(
                SearchSetting(
                    _numbers.integer("k", k, 1, _MOST_PLACES),
                    count(window, _MOST_PLACES),
                    count(capacity, _MOST_PLACES),
                    share(recall),
                )
                for k, window, capacity, recall in fields["settings"]
            )
            sizes = (count(fields[name]) for name in ("size", "mark", "real_queries"))
            return cls(settings, count(fields["prefetch"], 64), share(fields["target"]), *sizes)


def generous_capacity(k: int) -> int:
    """A capacity that rarely limits recall. The core widens a walk by itself where it does."""
    return k + k // 2 + 4
