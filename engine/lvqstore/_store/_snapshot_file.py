"""The folder's snapshot file: noticing that it has changed, reading it and replacing it."""

import math
import os
import warnings
from pathlib import Path

from lvqstore import _native
from lvqstore._errors import CorruptionError, StorageError
from lvqstore._storage import (
    Connections,
    Location,
    Writer,
    _maintenance,
    _settings,
    _sqlite,
    _store_folder,
)
from lvqstore._store._limits import Limits
from lvqstore._store._view import Progress, Saved, View
from lvqstore._system import _files
from lvqstore._vectors import _snapshots


class SnapshotFile:
    def __init__(
        self, location: Location, connections: Connections, writer: Writer, limits: Limits
    ) -> None:
        self.path = location.folder / _store_folder.SNAPSHOT
        self.examined: _files.Version | None = None  # Last loaded, written or turned down.
        self.unmappable: _files.Version | None = None
        self.may_map = True  # False after damage was found in a mapping, until the next load.
        self._name = os.fsencode(self.path)
        self._noticed: list[int] | None = None
        self._connections, self._writer, self._limits = connections, writer, limits

    def version(self) -> _files.Version | None:
        return _files.version(self.path)

    def is_new(self) -> bool:
        return self.version() not in (None, self.examined)

    def has_changed(self) -> bool:
        """Since this was last asked."""
        noticed, self._noticed = self._noticed, _native.file_version(self._name)
        return noticed != self._noticed

    def can_map(self, version: _files.Version | None) -> bool:
        if version is None or version == self.unmappable:
            return False
        return _snapshots.is_worth_mapping(version.size, self._limits.least_mapped_bytes)

    def open(self, threads: int) -> tuple[_snapshots.Snapshot, View | None]:
        """Read the file. Its view is None if it is of another history."""
        # The file is never older than this.
        scrubbed = self._connections.run(_maintenance.outdated_when_scrubbed)
        least = self._limits.least_mapped_bytes if self.may_map else math.inf
        snapshot = _snapshots.load(self.path, threads, least_mapped=least)
        if (member := self._connections.pool.held()) and not self._writer.is_writing_here():
            assert member.connection is not None
            member.connection.execute("ROLLBACK; BEGIN")  # The snapshot may be the newer.
        if view := View.of(self._connections, snapshot, self._limits):
            view.outdated_at_purge = scrubbed
        return snapshot, view

    def load(self, threads: int, progress: Progress) -> View | None:
        """Give the file's view, brought up to date. Warn if the file is lost or unusable."""
        run = self._connections.run
        while True:
            version, problem = self.version(), None
            try:
                snapshot, view = self.open(threads)
            except (CorruptionError, StorageError) as error:
                if getattr(error, "errno", None) in _sqlite.OUT_OF_DESCRIPTORS:
                    raise
                if version or run(_settings.snapshot_sequence) is not None:
                    problem = str(error)
            else:
                if view is not None and view.advance(None, progress):
                    self.examined = snapshot.file
                    return view
                # It may be from before the dimension was known, or before a reset.
                if snapshot.core.stats().slots and run(_settings.snapshot_sequence):
                    problem = f"{self.path} is from another store or another point in its history"
            self._connections.file.require_present()
            if self.version() == version:  # If it was just replaced, try again.
                self.examined = version
                if problem is not None:
                    warnings.warn(f"{problem}; rebuilding the index", RuntimeWarning, stacklevel=2)
                return None

    def write(self, view: View) -> None:
        """The caller holds the folder's lock, so an older state never replaces a newer one."""
        self._connections.file.require_present()
        with _files.reporting(f"save {self.path}"):
            _store_folder.remove_leftovers(self.path.parent)
        saved = write_view(view, Path(os.path.realpath(self.path)), self._connections.file.path)
        self.examined = self.version()
        view.saved = saved._replace(file=self.examined)


def write_view(view: View, path: Path, like: Path | None) -> Saved:
    """Replace a file by a snapshot, as private as `like`. No task may change the view meanwhile."""
    if view.outdated_at_purge < view.connections.run(_maintenance.outdated_when_scrubbed):
        view.purge()  # Or the file would hold what was erased from all the others.

    def write(descriptor: int) -> Saved:
        view.connections.file.require_present()  # Now that the new file is bound to its folder.
        return view.write(descriptor)[1]

    return _files.write_whole(path, write, like)
