"""Recall against speed, and the speed at a given recall."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from benchmarks.datasets import recall
from benchmarks.measure import take_turns

K = TypeVar("K", bound=Hashable)
Search: TypeAlias = Callable[[int], Any]  # From a window to the ids found for every query.

WINDOWS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 30, 38, 48, 60, 76, 96, 120, 150, 190, 240, 300,
           400, 600, 900)  # fmt: skip


class Point(NamedTuple):
    window: int
    recall: float
    rate: float  # Queries a second.


def recalls_up_to(
    search: Search, truth: np.ndarray, highest: float, widest: int = WINDOWS[-1]
) -> dict[int, float]:
    found = {}
    for window in WINDOWS:
        found[window] = recall(search(window), truth)
        if found[window] >= highest or window >= widest:
            break
    return found


def around(recalls: dict[int, float], *targets: float) -> dict[int, float]:
    """Keep only the windows on either side of each target."""
    windows, kept = list(recalls), set()
    for target in targets:
        first = next((i for i, w in enumerate(windows) if recalls[w] >= target), len(windows) - 1)
        kept.update(windows[max(0, first - 1) : first + 1])
    return {window: recalls[window] for window in sorted(kept)}


def time_curves(
    searches: Mapping[K, Search], recalls: Mapping[K, dict[int, float]], queries: int, rounds: int
) -> dict[K, list[Point]]:
    jobs = {(name, w): partial(searches[name], w) for name in searches for w in recalls[name]}
    taken = take_turns(jobs, rounds)
    return {
        name: [Point(w, found, queries / taken[name, w]) for w, found in recalls[name].items()]
        for name in searches
    }


def rates_at(
    target: float, searches: Mapping[K, Search], truth: np.ndarray, rounds: int = 7
) -> dict[K, float]:
    """Queries a second at equal recall, measured in turns."""
    return rates_against(target, searches, dict.fromkeys(searches, truth), rounds)


def rates_against(
    target: float, searches: Mapping[K, Search], truths: Mapping[K, np.ndarray], rounds: int
) -> dict[K, float]:
    """As `rates_at`, where each search has its own right answers to the same queries."""
    recalls = {n: around(recalls_up_to(s, truths[n], target), target) for n, s in searches.items()}
    curves = time_curves(searches, recalls, len(next(iter(truths.values()))), rounds)
    return {name: rate_at(curve, target) for name, curve in curves.items()}


def rate_at(curve: list[Point], target: float) -> float:
    """Interpolate between windows; NaN if none reaches the target. Never extrapolates."""
    for low, high in zip([curve[0], *curve], curve, strict=False):
        if high.recall >= target:
            share = 0 if low is high else (target - low.recall) / (high.recall - low.recall)
            return float(low.rate * (high.rate / low.rate) ** share)
    return math.nan
