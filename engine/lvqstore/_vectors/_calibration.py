"""Measures the search settings that reach a recall (appendix D of the paper).

The truth is a scan of the index's own vectors at full precision. In a very large index it is a very
wide walk, if that agrees with a scan on a few of the queries.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lvqstore import _native
from lvqstore._errors import InvalidArgumentError
from lvqstore._records import Floats, Keys
from lvqstore._vectors._search_limits import SCAN, SearchSetting, Tuning, generous_capacity


class _Effort(NamedTuple):
    stored_queries: int
    deep_queries: int  # At k = 100, each query is a hundred observations.
    steps: int  # The window is found to within one part in this many.


# Fewer queries leave a larger standard error, and so choose a wider window.
_THOROUGH, _QUICK = _Effort(1_000, 250, 16), _Effort(250, 60, 4)
_KS = (1, 10, 100)
_SPARE_TRUTH = 20  # Stands in for neighbours deleted while measuring.
_TRUTH_WIDENING = 4
_LEAST_FOR_WALKED_TRUTH = 2**20  # Vectors. Scanning so many for every query takes ten seconds.
_TRUTH_PLACES_PER_ROOT = 3  # That walk's window, over the square root of the index's size.
_CHECKING_QUERIES = 50
_MOST_BETWEEN_POLLS, _SCANNED_BETWEEN_POLLS = 50, 50_000_000  # Queries; and vectors, in a scan.
_SCAN_SCORES_PER_PLACE = 24  # A window past size / this costs more than a scan.
_PREFETCH_DEPTHS = (0, 2, 4, 8, 16)  # 0 is the core's own choice.


@dataclass
class _Trial:
    """Queries with their true neighbours. A stored vector is asked as if it were not stored."""

    index: _native.Index
    queries: Floats
    skips: Keys | None
    effort: _Effort
    threads: int
    poll: Callable[[], None]
    truth_window: int = SCAN

    def __post_init__(self) -> None:
        count, k = len(self.queries), _KS[-1] + _SPARE_TRUTH
        self.true_ids, self.true_scores = self.search(count, k, self.truth_window)

    def search(
        self, count: int, k: int, window: int = SCAN, capacity: int = 0
    ) -> tuple[Keys, Floats]:
        parts, quick = [], _SCANNED_BETWEEN_POLLS // max(1, self.index.stats().live)
        step = min(_MOST_BETWEEN_POLLS, max(self.threads, quick))
        for start in range(0, count, step):
            self.poll()
            rows = slice(start, min(count, start + step))
            skips = None if self.skips is None else self.skips[rows]
            parts.append(
                self.index.search(
                    self.queries[rows], k, window, capacity, threads=self.threads, skips=skips
                )
            )
        return np.vstack([ids for ids, _ in parts]), np.vstack([scores for _, scores in parts])

    def recall(self, k: int, window: int, capacity: int) -> tuple[float, float]:
        """Give the mean and its standard error. A tie with the k-th true neighbour is a hit.

        A result added since the truth was found would hide a miss. It is left out, and the other
        results are held to that many fewer true neighbours.
        """
        count = len(self.queries[: self.effort.deep_queries] if k == _KS[-1] else self.queries)
        ids, scores = self.search(count, k, window, capacity)
        truth = self.true_ids[:count]
        alive = (self.index.slots_of(truth.ravel()) >= 0).reshape(truth.shape).cumsum(axis=1)

        def true_score_at(ranks: int | Keys) -> Floats:
            places = (alive >= ranks).argmax(axis=1, keepdims=True)
            return np.take_along_axis(self.true_scores[:count], places, axis=1)

        is_new = (scores > true_score_at(k)) & (ids[:, :, None] != truth[:, None, :]).all(axis=2)
        wanted = k - is_new.sum(axis=1)
        hits = (~is_new & (scores >= true_score_at(wanted[:, None]))).sum(axis=1)
        usable = (alive[:, -1] >= k) & (wanted > 0)
        recalls = hits[usable] / wanted[usable]
        if len(recalls) == 0:
            return 0.0, 0.0
        return float(recalls.mean()), float(recalls.std()) / math.sqrt(len(recalls))


def calibrate(
    index: _native.Index,
    target: float,
    *,
    queries: Floats | None = None,
    with_stored: bool = True,
    quick: bool = False,
    threads: int = 1,
    poll: Callable[[], None] = lambda: None,
) -> Tuning:
    """Find settings that reach the target on `queries` and on stored vectors, each group alone."""
    index.update_guide(poll)
    stats = index.stats()
    if not stats.has_graph or stats.live < 2:
        return Tuning(target=target, size=stats.live)
    effort = _QUICK if quick else _THOROUGH

    def trial_of(asked: Floats, skips: Keys | None) -> _Trial:
        window = SCAN
        if stats.live >= _LEAST_FOR_WALKED_TRUTH:
            few = slice(_CHECKING_QUERIES)
            check = _Trial(
                index, asked[few], None if skips is None else skips[few], effort, threads, poll
            )
            wide = _TRUTH_PLACES_PER_ROOT * math.isqrt(stats.live)
            if check.recall(_KS[-1], wide, 0)[0] >= 1 - (1 - target) / 4:
                window = wide
        return _Trial(index, asked, skips, effort, threads, poll, window)

    trials = [trial_of(queries, None)] if queries is not None and len(queries) else []
    if with_stored or not trials:
        trials.append(trial_of(*_stored_sample(index, effort)))
    largest = stats.live // _SCAN_SCORES_PER_PLACE
    settings = tuple(_least_setting(trials, k, target, largest) for k in _KS)
    return Tuning(
        settings,
        prefetch=_best_prefetch(trials[0], settings[1]),
        target=target,
        size=stats.live,
        real_queries=0 if queries is None else len(queries),
    )


def falls_short(
    index: _native.Index, tuning: Tuning, queries: Floats, poll: Callable[[], None]
) -> bool:
    """Whether it clearly misses its target. A wider walk is the truth here, since it is cheap."""
    window, capacity = tuning.limits(_KS[1])
    if window == SCAN:
        return False
    trial = _Trial(index, queries, None, _QUICK, 1, poll, truth_window=_TRUTH_WIDENING * window)
    mean, error = trial.recall(_KS[1], window, capacity)
    return mean + 2 * error < tuning.target


def _stored_sample(index: _native.Index, effort: _Effort) -> tuple[Floats, Keys]:
    ids = index.ids()
    count = min(len(ids), effort.stored_queries)
    chosen = np.random.default_rng(0).choice(ids, count, replace=False)
    while True:
        chosen = chosen[index.slots_of(chosen) >= 0]
        try:
            return index.reconstruct(chosen), chosen
        except InvalidArgumentError:
            continue  # A chosen id has just been deleted.


def _least_setting(trials: list[_Trial], k: int, target: float, largest: int) -> SearchSetting:
    def attempt(window: int, capacity: int) -> SearchSetting | None:
        worst = 1.0
        for trial in trials:
            mean, error = trial.recall(k, window, capacity)
            if mean - error < target:
                return None
            worst = min(worst, mean)
        return SearchSetting(k, window, capacity, worst)

    capacity = generous_capacity(k)
    failed, window = k // 8, max(k // 2, 8)
    while window <= largest and (best := attempt(window, capacity)) is None:
        failed, window = window, 2 * window
    if window > largest or best is None:
        return SearchSetting(k, SCAN, 0, 1.0)
    while best.window - failed > max(1, best.window // trials[0].effort.steps):
        middle = (failed + best.window) // 2
        if (smaller := attempt(middle, capacity)) is None:
            failed = middle
        else:
            best = smaller
    if best.window < capacity:
        return attempt(best.window, (best.window + capacity) // 2) or best
    return best


def _best_prefetch(trial: _Trial, setting: SearchSetting) -> int:
    """Time the depths in turns, and keep the core's choice unless another is clearly faster."""
    if setting.window == SCAN or len(trial.queries) < _THOROUGH.stored_queries:
        return 0
    chunks = np.array_split(trial.queries, 10 * len(_PREFETCH_DEPTHS))
    costs: dict[int, list[float]] = {depth: [] for depth in _PREFETCH_DEPTHS}
    for turn, chunk in enumerate(chunks):
        trial.poll()
        depth = _PREFETCH_DEPTHS[turn % len(_PREFETCH_DEPTHS)]
        start = time.thread_time()
        trial.index.search(chunk, setting.k, setting.window, setting.capacity, depth)
        costs[depth].append((time.thread_time() - start) / len(chunk))
    typical = {depth: float(np.median(times)) for depth, times in costs.items()}
    best = min(typical, key=typical.__getitem__)
    return best if typical[best] < 0.9 * typical[0] else 0
