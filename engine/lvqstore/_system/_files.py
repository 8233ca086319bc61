"""Paths, and files that are replaced whole or not at all."""

import os
import re
import secrets
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypeVar

from lvqstore import _native
from lvqstore._errors import InvalidArgumentError, LVQStoreError, StorageError
from lvqstore._system._descriptors import File
from lvqstore._system._platform import copy_permissions, replace, sync

PathLike: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")

TEMPORARY_SUFFIX = ".partial"

# A URL, perhaps with its slashes merged by pathlib; or SQLite's and Qdrant's name for memory.
_NOT_LOCAL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/|(file:)?:memory:($|[/?])")


def absolute(path: PathLike) -> Path:
    """Pin a path down, so that a later change of directory does not move it."""
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str) or not name or "\0" in name:
        raise InvalidArgumentError(f"not a usable path: {path!r}")
    if _NOT_LOCAL.match(name) and not os.path.lexists(name):
        raise InvalidArgumentError(
            f"{name!r} is not a local path. Give a folder on this machine; "
            "or, for a store in memory, no path"
        )
    return Path(os.path.expanduser(name)).absolute()


class reporting:
    """Raises the file system's errors as StorageError, saying what was being done.

    Not a generator: from Python 3.12 that would leave the error in a cycle, and with it the
    callers' frames, so that a dropped handle would keep its store until the next collection.
    """

    def __init__(self, action: str) -> None:
        self._action = action

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, OSError) and not isinstance(error, LVQStoreError):
            message = f"cannot {self._action}: {error.strerror or error}"
            raise StorageError(error.errno, message) from error


class Version(NamedTuple):
    inode: int
    size: int
    modified: int


def version(path: PathLike) -> Version | None:
    """Give something that changes when the file does; None if there is no file."""
    found = _native.file_version(os.fsencode(path))
    return None if found is None else Version(*found)


def version_of(descriptor: int) -> Version:
    return Version(*_native.open_file_version(descriptor))


def identity(path: PathLike) -> tuple[int, int] | None:
    """Give something that changes when the name comes to mean another file; None if none."""
    return _native.file_identity(os.fsencode(path))


def make_folder(path: Path) -> None:
    """Create a folder and its missing parents, durably."""
    if not path.is_dir():
        if path.parent != path:  # A drive may be missing.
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
        replace(temporary, path)
        sync(path.parent)
    finally:
        temporary.unlink(missing_ok=True)


def create(path: Path, write: Callable[[int], T], like: Path | None, also: int = 0) -> T:
    """Make a new file of what `write` sends to a descriptor.

    If `like` exists, the file has its permissions, and `also` these.
    """
    try:
        status = None if like is None else like.stat()
    except FileNotFoundError:
        status = None
    with File(path, "x", opener=partial(os.open, mode=0o600 if status else 0o666)) as file:
        if status:
            copy_permissions(status, file.fileno(), stat.S_IRUSR | also)
        return write(file.fileno())


def write_whole(path: Path, write: Callable[[int], T], like: Path | None = None) -> T:
    """As `create`, but the file replaces any of that name in one step."""
    with reporting(f"write {path}"), replacing(path) as temporary:
        return create(temporary, write, like)


def write_for_user(path: Path, write: Callable[[int], T], like: Path | None = None) -> T:
    """As `write_whole`, but through links, pipes and devices, and keeping a file's permissions."""
    with reporting(f"write {path}"):
        try:
            status = path.stat()
        except FileNotFoundError:
            status = None
        is_descriptor = path.parent.parts[1:2] == ("proc",) or str(path.parent) in (
            "/dev",
            "/dev/fd",
        )
        if status and (is_descriptor or not stat.S_ISREG(status.st_mode)):
            with File(path, "a") as file:
                return write(file.fileno())
        return write_whole(Path(os.path.realpath(path)), write, path if status else like)
