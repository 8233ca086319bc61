"""The folder's snapshot file: noticing that it has changed, reading it and replacing it."""

import math
import os
from pathlib import Path

from lvqstore import _native
from lvqstore._storage import Connections, _settings, _store_folder
from lvqstore._store._limits import Limits
from lvqstore._store._view import Saved, View
from lvqstore._system import _files
from lvqstore._vectors import _snapshots


class SnapshotFile:
    def __init__(self, folder: Path, connections: Connections, limits: Limits) -> None:
        self.path = folder / _store_folder.SNAPSHOT
        self.examined: _files.Version | None = None  # Last loaded, written or turned down.
        self.unmappable: _files.Version | None = None
        self.may_map = True  # False after damage was found in a mapping, until the next load.
        self._name = os.fsencode(self.path)
        self._noticed: list[int] | None = None
        self._connections, self._limits = connections, limits

    def version(self) -> _files.Version | None:
        return _files.version(self.path)

    def is_new(self) -> bool:
        return self.version() not in (None, self.examined)

    def has_changed(self) -> bool:
        """Since this was last asked. Every call asks."""
        noticed, self._noticed = self._noticed, _native.file_version(self._name)
        return noticed != self._noticed

    def can_map(self, version: _files.Version | None) -> bool:
        if version is None or version == self.unmappable:
            return False
        return _snapshots.is_worth_mapping(version.size, self._limits.least_mapped_bytes)

    def read(self, threads: int) -> _snapshots.Snapshot:
        least = self._limits.least_mapped_bytes if self.may_map else math.inf
        return _snapshots.load(self.path, threads, least_mapped=least)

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
    if view.removed_at_purge < view.connections.run(_settings.scrubbed_count):
        view.purge()  # Or the file would hold vectors that were erased from all the others.

    def write(descriptor: int) -> Saved:
        view.connections.file.require_present()  # Now that the new file is bound to its folder.
        return view.write(descriptor)[1]

    return _files.write_whole(path, write, like)
