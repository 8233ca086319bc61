"""A store's database file: opening it, and noticing that it was changed, replaced or removed."""

import errno
import os
from pathlib import Path

from lvqstore import _native
from lvqstore._errors import StorageError
from lvqstore._storage import _pool, _sqlite
from lvqstore._storage._pool import Pooled
from lvqstore._system import _files, _platform

WAL_BYTES = 16 * 2**20  # A longer log is checkpointed, and then cut back to this.

_READING_CACHE_KIB = 8 * 1024
_REPLACED = (-1, -1)  # An identity that no file has.


class DatabaseFile:
    """`path` is None in memory. It has no symbolic link: SQLite logs beside the real file."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.log = path, f"{path}-wal"
        self._name = os.fsencode(path or "")
        self._identity = None if path is None else _files.identity(path)
        self._generation = _native.file_generation(self._name)
        self.has_writers = False  # One has overtaken a read of the file as immutable.

    def is_present(self, name: bytes | None = None) -> bool:
        """False once the file, or this other name for it, was removed or replaced."""
        try:
            return self.path is None or _native.file_identity(name or self._name) == self._identity
        except OSError:  # Not known to be gone: the process may have given up its rights.
            return True

    def require_present(self, name: bytes | None = None) -> None:
        if not self.is_present(name):
            raise StorageError(
                f"{os.fsdecode(name or self._name)} was removed or replaced while open; "
                "open the store again"
            )

    def log_identities(self) -> object:
        return self.path and (_files.identity(self.log), _files.identity(f"{self.path}-shm"))

    def fingerprint(self, read_only: bool) -> _files.Version | None:
        """What tells that a file read as immutable has changed. None if it cannot be read so."""
        log = _files.version(self.log)
        # A log rules immutable out. An empty one does so only for read-only connections.
        if self.path is None or (log is not None and (log.size or read_only)):
            return None
        return _files.version(self.path)

    def connect(self, member: Pooled, read_only: bool, *, to_write: bool = False) -> None:
        """Give the member a new connection."""
        member.disconnect()
        try:
            # While no connection was open, a new file may have been given the old one's identity.
            generation = self._generation and _native.file_generation(self._name)
            if generation not in (0, self._generation):
                self._identity = _REPLACED
            self.require_present()
            # With no log there is no writer, so a reader opens it as immutable and creates no log.
            # But writers that come and go could overtake such a read for ever.
            needs_log = self.has_writers and self._may_make_log()
            only_reads = (read_only and not needs_log) or self._belongs_to_another_user(to_write)
            try:
                self._open(member, read_only, only_reads)
            except StorageError as error:
                if error.errno in _sqlite.OUT_OF_DESCRIPTORS:
                    _pool.retire_idle()
                elif error.errno in _sqlite.OUT_OF_SPACE and not to_write:
                    only_reads = True  # The -shm file cannot be made.
                else:
                    raise
                self._open(member, read_only, only_reads)
            self.require_present()
        except BaseException:
            member.disconnect()
            self.require_present()
            raise

    def _may_make_log(self) -> bool:
        path = self.path
        return path is not None and all(map(_platform.is_writable, (path, path.parent)))

    def _belongs_to_another_user(self, to_write: bool) -> bool:
        """True if only the folder is writable: a log of ours would shut the file's owner out."""
        path = self.path
        if path is None or _platform.is_writable(path) or not _platform.is_writable(path.parent):
            return False
        if to_write:
            raise _sqlite.failure_of_system(errno.EACCES, path)
        return True

    def _open(self, member: Pooled, read_only: bool, only_reads: bool) -> None:
        fingerprint = self.fingerprint(read_only) if only_reads else None
        mode = "ro&immutable=1" if fingerprint else "ro" if read_only else "rw"
        setup = f"""PRAGMA checkpoint_fullfsync = 1; PRAGMA wal_autocheckpoint = 0;
            PRAGMA journal_size_limit = {WAL_BYTES}; PRAGMA secure_delete = 0;
            PRAGMA cache_size = -{_READING_CACHE_KIB}; PRAGMA user_version"""
        connection = _sqlite.connect(self.path, f"mode={mode}", setup, member.wait)
        member.log_identities = self.log_identities()
        member.read_only, member.fingerprint, member.connection = read_only, fingerprint, connection
