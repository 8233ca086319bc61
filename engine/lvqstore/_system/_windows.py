"""`_platform`'s calls on Windows. `_posix.py` has their contracts."""

import sys

assert sys.platform == "win32"

import ctypes
import errno
import msvcrt
import os
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPCWSTR, LPVOID
from pathlib import Path
from typing import TypeVar

from lvqstore import _native
from lvqstore._system._descriptors import File, with_descriptor

T = TypeVar("T")

SQLITE_LAYER = "win32"

_GENERIC_READ, _DELETE, _SHARE_ALL, _OPEN_EXISTING = 0x8000_0000, 0x1_0000, 7, 3
_DELETE_ON_CLOSE, _SYNCHRONIZE = 0x0400_0000, 0x10_0000
_REPLACE_EXISTING, _WRITE_THROUGH = 1, 8
_ACCESS_DENIED, _ALREADY_EXISTS = 5, 183
_INVALID_HANDLE = HANDLE(-1).value

_SET_ASIDE = ".old.partial"
# Virus scanners and indexers hold a new file for a moment. These pauses come to two seconds.
_PAUSES = [0.002 * 2**step for step in range(10)]

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.CreateFileW.argtypes = LPCWSTR, DWORD, DWORD, LPVOID, DWORD, DWORD, HANDLE
_kernel.CreateEventW.argtypes = LPVOID, BOOL, BOOL, LPCWSTR
_kernel.OpenEventW.argtypes = DWORD, BOOL, LPCWSTR
_kernel.CreateFileW.restype = _kernel.CreateEventW.restype = _kernel.OpenEventW.restype = HANDLE
_kernel.MoveFileExW.argtypes = LPCWSTR, LPCWSTR, DWORD
_kernel.CloseHandle.argtypes = (HANDLE,)


class _Handle(HANDLE):
    """Closed when it is dropped, so that Ctrl-C cannot leave a lock held for good."""

    def close(self, close_handle: Callable[[int], object] = _kernel.CloseHandle) -> None:
        if value := self.value:
            self.value = None
            close_handle(value)

    __del__ = close


def on_fork(
    before: Callable[[], None], in_parent: Callable[[], None], in_child: Callable[[], None]
) -> None:
    """Windows does not fork."""


def drop_inherited_locks() -> None:
    """Windows does not fork."""


def replace_sqlite_calls() -> None:
    """SQLite's locks belong to its own handles here, and no other code can drop them."""


def copy_permissions(status: os.stat_result, descriptor: int, also: int = 0) -> None:
    """A new file takes its folder's."""


def is_writable(path: Path) -> bool:
    return os.access(path, os.W_OK)


def descriptor_limit() -> int:
    return sys.maxsize  # SQLite uses handles, of which a process may have millions.


def physical_memory() -> int:
    status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which starts with its own size.
    _kernel.GlobalMemoryStatusEx(status)
    return int(status[1])


def errno_of(system_error: int) -> int:
    return system_error and (ctypes.WinError(system_error).errno or errno.EIO)


def sync(path: Path) -> None:
    """A folder cannot be synced. NTFS logs its names in order, and `replace` writes through."""
    if not path.is_dir():
        _patiently(lambda: with_descriptor(path, os.fsync, os.O_RDWR))


class Flags:
    """A flag is an event named after the folder, which exists while anyone has a handle on it.

    Whoever raises one learns whether it was raised already. So the first keeps a flag to itself,
    as far as it can tell, and all that come later see it raised elsewhere.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._events: dict[int, tuple[_Handle, bool]] = {}  # With whether it existed before.

    @property
    def raised(self) -> frozenset[int]:
        return frozenset(self._events)

    def set(self, flag: int, is_raised: bool) -> None:
        if is_raised and flag not in self._events:
            event = _Handle(_kernel.CreateEventW(None, False, False, self._name(flag)))
            existed = (error := ctypes.get_last_error()) in (_ALREADY_EXISTS, _ACCESS_DENIED)
            if not (event or existed):
                raise ctypes.WinError(error)
            self._events[flag] = event, existed
        elif not is_raised and flag in self._events:
            self._events.pop(flag)[0].close()

    def is_raised_elsewhere(self, flag: int) -> bool:
        if flag in self._events:
            return self._events[flag][1]
        event = _Handle(_kernel.OpenEventW(_SYNCHRONIZE, False, self._name(flag)))
        try:
            return bool(event) or ctypes.get_last_error() == _ACCESS_DENIED
        finally:
            event.close()

    def are_too_many(self) -> bool:
        return False

    def close(self) -> None:
        for flag in self.raised:
            self.set(flag, False)

    def _name(self, flag: int) -> str:
        if (identity := _native.file_identity(os.fsencode(self._folder))) is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(self._folder))
        return "Global\\lvqstore-{:x}-{:x}-{:d}".format(*identity, flag)


def open_replaceable(path: Path) -> File:
    def attempt() -> File:
        return File(msvcrt.open_osfhandle(_open(path, _GENERIC_READ), os.O_NOINHERIT))

    for pause in _PAUSES[:7]:
        try:
            return _patiently(attempt)
        except FileNotFoundError:  # Perhaps between the two renames of `replace`.
            if not (any(path.parent.glob(f".*{_SET_ASIDE}")) or path.exists()):
                raise
        time.sleep(pause)
    return attempt()


def remove(path: Path) -> None:
    with suppress(FileNotFoundError):
        _discard(_patiently(lambda: _set_aside(path)))


def replace(source: Path, target: Path) -> None:
    """A file that is open or mapped cannot be replaced, but it can be renamed out of the way.

    A crash between those two renames leaves no file.
    """

    def attempt() -> None:
        try:
            _move(source, target)
        except PermissionError:
            if not (target.is_file() and is_writable(target)):
                raise
            _move_in_two_steps(source, target)

    _patiently(attempt)


def _move_in_two_steps(source: Path, target: Path) -> None:
    aside = _set_aside(target)
    try:
        _move(source, target)
    except BaseException:
        with suppress(OSError):
            _move(aside, target, 0)
        raise
    finally:
        _discard(aside)


def _set_aside(path: Path) -> Path:
    aside = path.with_name(f".{secrets.token_hex(6)}{_SET_ASIDE}")
    _move(path, aside, 0)
    return aside


def _discard(path: Path) -> None:
    """It goes once the last mapping of it has. If this fails, the next snapshot tries again."""
    with suppress(OSError):
        _Handle(_open(path, _DELETE, _DELETE_ON_CLOSE)).close()


def _move(source: Path, target: Path, flags: int = _REPLACE_EXISTING | _WRITE_THROUGH) -> None:
    if not _kernel.MoveFileExW(str(source), str(target), flags):
        raise ctypes.WinError(ctypes.get_last_error())


def _open(path: Path, access: int, flags: int = 0) -> int:
    handle = _kernel.CreateFileW(str(path), access, _SHARE_ALL, None, _OPEN_EXISTING, flags, None)
    if handle == _INVALID_HANDLE:
        raise ctypes.WinError(ctypes.get_last_error())
    return int(handle)


def _patiently(work: Callable[[], T]) -> T:
    for pause in _PAUSES:
        with suppress(PermissionError):
            return work()
        time.sleep(pause)
    return work()
