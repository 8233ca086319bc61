"""An index and its search settings, as one file."""

import os
from collections.abc import Callable
from pathlib import Path

from lvqstore import _native
from lvqstore._errors import CorruptionError, FormatVersionError
from lvqstore._system import _files
from lvqstore._vectors._search_limits import Tuning


def save(
    path: Path, index: _native.Index, tuning: Tuning, confirm: Callable[[], None] = lambda: None
) -> tuple[int, int]:
    """Replace the file atomically, and give the stamp of the state it holds.

    `confirm` may raise to refuse. It is called once the new file is bound to its folder.
    """

    def write(descriptor: int) -> tuple[int, int]:
        confirm()
        return index.save(descriptor, tuning.to_bytes())

    return _files.write_whole(Path(os.path.realpath(path)), write)


def load(path: Path, threads: int) -> tuple[_native.Index, Tuning]:
    try:
        with _files.reporting(f"read {path}"), path.open("rb") as file:
            index, notes = _native.Index.load(file.fileno(), threads)
        return index, Tuning.from_bytes(notes)
    except (CorruptionError, FormatVersionError) as error:
        raise type(error)(f"cannot load {path}: {error}") from None
