"""An index, its search settings and what is attached to it, as one file."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lvqstore import _native
from lvqstore._errors import CorruptionError, FormatVersionError
from lvqstore._records import _numbers
from lvqstore._system import _files, _platform
from lvqstore._vectors._search_limits import Tuning

_FIRST_MAPPED_VERSION = 2
_WHOLE, _MAPPED, _MAPPED_TIGHT = range(3)  # The native core's ways of loading.


class Snapshot(NamedTuple):
    core: _native.Index
    tuning: Tuning
    attachments: dict[bytes, _native.Attachment]
    is_old: bool  # Of a format that cannot be mapped.
    file: _files.Version | None = None
    is_mapped: bool = False  # If so, any use may raise SnapshotDamageError.


def write(descriptor: int | None, index: _native.Index, tuning: Tuning) -> bytes:
    """Write one with nothing attached. Without a descriptor, give its bytes."""
    writer = _native.SnapshotWriter(descriptor)
    writer.begin(index, tuning.to_bytes())
    return writer.finish()


def is_worth_mapping(size: int, least: float) -> bool:
    way = os.environ.get("LVQSTORE_SNAPSHOT") or "map"
    is_wanted = _numbers.choice("LVQSTORE_SNAPSHOT", way, ("map", "read")) == "map"
    return is_wanted and size >= least


def fits_in_memory(size: int) -> bool:
    return size < _platform.usable_memory() / 2


def load(path: Path, threads: int, *, least_mapped: float = math.inf) -> Snapshot:
    """Unless it is mapped, all of it has been verified."""
    try:
        with _files.reporting(f"read {path}"), _platform.open_replaceable(path) as file:
            version = _files.version_of(file.fileno())
            if is_worth_mapping(version.size, least_mapped):
                way = _MAPPED if fits_in_memory(version.size) else _MAPPED_TIGHT
                with suppress(OSError, MemoryError):  # Some file systems and limits forbid it.
                    snapshot = _unpack(_native.Index.load(file.fileno(), way, threads))
                    return snapshot._replace(file=version, is_mapped=not snapshot.is_old)
            return _unpack(_native.Index.load(file.fileno(), _WHOLE, threads))._replace(
                file=version
            )
    except (CorruptionError, FormatVersionError) as error:
        kind = FormatVersionError if isinstance(error, FormatVersionError) else CorruptionError
        raise kind(f"cannot load {path}: {error}") from None


def from_bytes(data: bytes, threads: int) -> Snapshot:
    return _unpack(_native.Index.from_bytes(data, threads))


def _unpack(loaded: tuple[_native.Index, bytes, dict[bytes, _native.Attachment], int]) -> Snapshot:
    index, notes, attachments, version = loaded
    return Snapshot(index, Tuning.from_bytes(notes), attachments, version < _FIRST_MAPPED_VERSION)
