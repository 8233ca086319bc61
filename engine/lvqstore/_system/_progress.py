"""Progress bars, which show only on a terminal."""

from typing import Any

from tqdm.std import TqdmDefaultWriteLock, tqdm  # type: ignore[attr-defined]


class _Bar(tqdm):  # type: ignore[type-arg]
    monitor_interval = 0  # It starts no thread.


# tqdm's default lock is also one of multiprocessing's, and making that fixes the start method.
_Bar.set_lock(TqdmDefaultWriteLock.th_lock)


def progress_bar(
    label: str, unit: str, total: int | None, *, is_hidden: bool = False
) -> "tqdm[Any]":
    return _Bar(desc=label, total=total, unit=f" {unit}", disable=is_hidden or None)
