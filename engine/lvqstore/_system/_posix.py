"""`_platform`'s calls on Linux and macOS. Their contracts hold on Windows too."""

import sys

assert sys.platform != "win32"

import errno
import fcntl
import os
import resource
import stat
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import apsw

from lvqstore import _native
from lvqstore._system._descriptors import File, open_into, with_descriptor

SQLITE_LAYER = "unix"

# F_OFD_SETLK and F_OFD_GETLK, which not every build of Python names.
_SET_LOCK, _GET_LOCK = (90, 92) if sys.platform == "darwin" else (37, 36)


def on_fork(
    before: Callable[[], None], in_parent: Callable[[], None], in_child: Callable[[], None]
) -> None:
    os.register_at_fork(before=before, after_in_parent=in_parent, after_in_child=in_child)


def replace_sqlite_calls() -> None:
    """Give stores locks that other code cannot drop: see native/port/sqlite_calls.h."""
    layer = apsw.VFS("lvqstore-setup", SQLITE_LAYER)
    for name, address in _native.sqlite_calls().items():
        layer.xSetSystemCall(name, address)
    layer.unregister()


def sync(path: Path) -> None:
    """Force a file's bytes, or a folder's names, onto the disk."""
    with_descriptor(path, _sync)


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # There, fsync stops at the drive's cache.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


class Flags:
    """One party's numbered flags on a folder. Any number of parties may raise the same one.

    A flag is a shared lock on one byte of the folder, tied to a descriptor of this object's own.
    That is open only while a flag is raised. A forked child has none of its parent's flags.

    Where the system lacks such locks, only flag 0 is seen, and only by the one that asks first.
    """

    def __init__(self, folder: Path) -> None:
        self.raised: frozenset[int] = frozenset()
        self._folder = folder
        self._opened: list[int] = []  # Its descriptor, if it has one.

    def set(self, flag: int, is_raised: bool) -> None:
        wanted = self.raised | {flag} if is_raised else self.raised - {flag}
        if not wanted:
            self.close()
        elif wanted != self.raised:
            if not self._opened:
                _with_descriptors.add(self)
                open_into(self._opened, self._folder)
            self.raised -= {flag}  # Ctrl-C must not leave it thought raised while it is not.
            _lock(self._opened[0], _SET_LOCK, fcntl.F_RDLCK if is_raised else fcntl.F_UNLCK, flag)
            self.raised = wanted

    def is_raised_elsewhere(self, flag: int) -> bool:
        ask = partial(self._is_locked_by_another, flag)
        return ask(self._opened[0]) if self._opened else with_descriptor(self._folder, ask)

    def are_too_many(self) -> bool:
        """Whether all of the process's flags take more than their share of its descriptors."""
        return len(_with_descriptors) > descriptor_limit() // 32

    def _is_locked_by_another(self, flag: int, descriptor: int) -> bool:
        if (kind := _lock(descriptor, _GET_LOCK, fcntl.F_WRLCK, flag)) is not None or flag != 0:
            return kind not in (None, fcntl.F_UNLCK)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        if flag not in self.raised:
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        return False

    def close(self, *, is_inherited: bool = False) -> None:
        """Lower them all. An inherited descriptor's locks are the parent's, and are left to it."""
        opened, self._opened, self.raised = self._opened, [], frozenset()
        for descriptor in opened:
            try:
                if not is_inherited:  # A child may still have a copy of the descriptor.
                    _lock(descriptor, _SET_LOCK, fcntl.F_UNLCK, 0, 0)
            finally:
                os.close(descriptor)
        _with_descriptors.discard(self)


_with_descriptors: set[Flags] = set()


def _lock(descriptor: int, command: int, kind: int, start: int, length: int = 1) -> int | None:
    """Set or test an open-file-description lock.

    Gives the kind that stands in its way, if any; or None if the system has no such locks.
    """
    layout, fields = "hhqqi4x", [kind, os.SEEK_SET, start, length, 0]
    if sys.platform == "darwin":
        layout, fields = "qqihh", [start, length, 0, kind, os.SEEK_SET]
    try:
        answer = struct.unpack(
            layout, fcntl.fcntl(descriptor, command, struct.pack(layout, *fields))
        )
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.ENOLCK):
            raise
        if kind == fcntl.F_UNLCK and start == 0:
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        return None
    return int(answer[3 if sys.platform == "darwin" else 0])


def copy_permissions(status: os.stat_result, descriptor: int, also: int = 0) -> None:
    """As far as the system allows, and never so that more people can read the file."""
    for owner in (-1, status.st_uid):  # Only root may give a file away.
        with suppress(OSError):
            os.fchown(descriptor, owner, status.st_gid)
    mode = stat.S_IMODE(status.st_mode) | also
    if os.fstat(descriptor).st_gid != status.st_gid:  # Its group gets what everyone has.
        mode = mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with suppress(OSError):
        os.fchmod(descriptor, mode)


def is_writable(path: Path) -> bool:
    return os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)


def drop_inherited_locks() -> None:
    """A child's copy of a descriptor would keep the lock alive after the parent died."""
    while _with_descriptors:
        with suppress(OSError):
            _with_descriptors.pop().close(is_inherited=True)


def descriptor_limit() -> int:
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit


def physical_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def errno_of(system_error: int) -> int:
    """Of the code that SQLite got from the system."""
    return system_error


def open_replaceable(path: Path) -> File:
    """Open a file for reading, so that `replace` can still put another in its place."""
    return File(path)


def replace(source: Path, target: Path) -> None:
    """Rename a file onto another, even one that is mapped."""
    os.replace(source, target)


def remove(path: Path) -> None:
    """Free a file's name, even if it is mapped. It need not exist."""
    path.unlink(missing_ok=True)
