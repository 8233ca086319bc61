"""The lock that lets one process at a time change a folder's snapshot, and signals to its holder.

All three are flags that the system keeps for the folder. They need no file and no right to write,
and they fall when their process ends.
"""

import math
import random
from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path

from lvqstore._system import _files, _platform, _waiting
from lvqstore._system._waiting import Clock

_ACTION = "lock the store's folder"
_POLL_SECONDS = 0.005
_jitter = random.SystemRandom()


class Flag(IntEnum):
    HELD = 0
    WANTED = 1  # A call is waiting for the lock.
    FOLLOWED = 2  # Searches are scanning vectors that the holder has yet to publish.


class FolderLock:
    """One party's side of it. Two in one process exclude each other, as two processes do."""

    def __init__(self, folder: Path, clock: Clock) -> None:
        self._flags, self._clock = _platform.Flags(folder), clock

    @property
    def is_held(self) -> bool:
        return Flag.HELD in self._flags.raised

    def is_raised_elsewhere(self, flag: Flag) -> bool:
        with _files.reporting(_ACTION):
            return self._flags.is_raised_elsewhere(flag)

    def try_acquire(self) -> bool:
        """Of two that try at once, both may fail."""
        is_alone = self.is_held
        try:
            if not (is_alone or self.is_raised_elsewhere(Flag.HELD)):
                self._set(Flag.HELD, True)
                is_alone = not self.is_raised_elsewhere(Flag.HELD)
        finally:
            if not is_alone:
                self.release()
        return is_alone

    def acquire(self, deadline: float = math.inf) -> bool:
        """Ask the holder to hand over, and wait until it has. `_waiting.poll` may cancel that."""
        try:
            while not self.try_acquire():
                if self._clock.now() >= deadline:
                    return False
                self._set(Flag.WANTED, True)
                _waiting.keep_waiting()
                self._clock.sleep(_jitter.uniform(0, 2 * _POLL_SECONDS))  # Rivals fall out of step.
            return True
        finally:
            self._set(Flag.WANTED, False)

    def release(self) -> None:
        self._set(Flag.HELD, False)

    def follow(self, is_following: bool) -> None:
        self._set(Flag.FOLLOWED, is_following)

    def close(self) -> None:
        self._flags.close()

    def close_if_descriptors_are_short(self) -> None:
        """Raised flags take a descriptor. The worst that comes of lowering them is work redone."""
        if self._flags.are_too_many():
            self.close()

    def _set(self, flag: Flag, is_raised: bool) -> None:
        with _files.reporting(_ACTION):
            self._flags.set(flag, is_raised)


@_waiting.scope
def holding_folder(folder: Path) -> Iterator[None]:
    lock = FolderLock(folder, _waiting.clock())
    try:
        lock.acquire()
        yield
    finally:
        lock.close()
