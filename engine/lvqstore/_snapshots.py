"""An index and its search settings, as one file."""

from pathlib import Path

from lvqstore import _files, _native
from lvqstore._errors import CorruptionError, FormatVersionError
from lvqstore._tuning import Tuning


def save(path: Path, index: _native.Index, tuning: Tuning) -> tuple[int, int]:
    """Replace the file atomically, and give the stamp of the state it holds."""
    return _files.write_whole(path, lambda descriptor: index.save(descriptor, tuning.to_bytes()))


def load(path: Path, threads: int) -> tuple[_native.Index, Tuning]:
    try:
        with _files.reporting(f"read {path}"), path.open("rb") as file:
            index, notes = _native.Index.load(file.fileno(), threads)
        return index, Tuning.from_bytes(notes)
    except (CorruptionError, FormatVersionError) as error:
        raise type(error)(f"cannot load {path}: {error}") from None
