"""Every file operation outside SQLite. Tests replace these functions to inject faults."""

import fcntl
import os
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias, TypeVar

from lvqstore._errors import InvalidArgumentError, LVQStoreError, StorageError

PathLike: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")

TEMPORARY_SUFFIX = ".partial"

_lock_descriptors: set[int] = set()


def absolute(path: PathLike) -> Path:
    """Pin a path down, so that a later change of directory does not move it."""
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str) or not name or "\0" in name:
        raise InvalidArgumentError(f"not a usable path: {path!r}")
    return Path(os.path.expanduser(name)).absolute()


@contextmanager
def reporting(action: str) -> Iterator[None]:
    """Raise the file system's errors as StorageError, saying what was being done."""
    try:
        yield
    except OSError as error:
        if isinstance(error, LVQStoreError):
            raise
        raise StorageError(error.errno, f"cannot {action}: {error.strerror or error}") from error


def version(path: Path) -> tuple[int, ...] | None:
    """Give something that changes when the file does; None if there is no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def sync(path: Path) -> None:
    """Force a file's bytes, or a folder's names, onto the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":  # There, fsync stops at the drive's cache.
            with suppress(OSError):
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)


def rename(source: Path, target: Path) -> None:
    os.replace(source, target)


def make_folder(path: Path) -> None:
    """Create a folder and its missing parents, durably."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync(path.parent)


def temporary_beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(8)}{TEMPORARY_SUFFIX}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name to write. After any crash `path` is whole: the old or the new."""
    temporary = temporary_beside(path)
    try:
        yield temporary
        sync(temporary)
        rename(temporary, path)
        sync(path.parent)
    finally:
        temporary.unlink(missing_ok=True)


def write_whole(path: Path, write: Callable[[int], T]) -> T:
    """Replace a file by what `write` sends to a descriptor."""
    with reporting(f"write {path}"), replacing(path) as temporary, temporary.open("xb") as file:
        return write(file.fileno())


@contextmanager
def exclusive(folder: Path, *, wait: bool) -> Iterator[bool]:
    """Lock a folder against other threads and processes; yield whether that succeeded.

    The lock dies with its process.
    """
    descriptor = os.open(folder, os.O_RDONLY)
    _lock_descriptors.add(descriptor)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            yield False
        else:
            yield True
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        _lock_descriptors.discard(descriptor)
        os.close(descriptor)


def _drop_inherited_locks() -> None:
    """A child's copy of a descriptor would keep the lock alive after the parent died."""
    while _lock_descriptors:
        os.close(_lock_descriptors.pop())


os.register_at_fork(after_in_child=_drop_inherited_locks)
