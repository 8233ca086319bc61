"""Ways to open a file that Ctrl-C cannot leave open. It may come just as any call returns."""

import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


class File(io.FileIO):
    """Pass it straight to `with`. If Ctrl-C comes in between, it is dropped, and closes quietly."""

    __del__ = io.FileIO.close


def open_into(owner: list[int], path: Path, flags: int = os.O_RDONLY) -> None:
    """Add a new descriptor to the list. No Python code runs between the opening and the adding."""
    owner.extend(map(os.open, [path], [flags]))


def with_descriptor(path: Path, use: Callable[[int], T], flags: int = os.O_RDONLY) -> T:
    """Unlike a `File`, this can open a folder."""
    opened: list[int] = []
    try:
        open_into(opened, path, flags)
        return use(opened[0])
    finally:
        if opened:
            os.close(opened[0])
