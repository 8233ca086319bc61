"""Checks that no file is left over, and that what `consolidate()` erased never comes back."""

from lvqstore._storage._store_folder import DATABASE, SNAPSHOT
from simulation.model import serials_marked_in

_OWN_FILES = {DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm", SNAPSHOT}
_VECTORS_SOUGHT = 10  # In any file but the snapshot, which is small enough to search for all.


class Space:
    def __init__(self, world):
        self._world = world
        self.erased = set()  # Serial numbers.
        self._ever_stored = set()
        self._returns = 0

    def note(self, state):
        self._ever_stored |= state.serials()

    def bring_back(self):
        """An old file, which may hold anything, is being put into the folder."""
        self.erased = set()
        self._returns += 1

    def begin_erasing(self):
        """Give the check to make when a `consolidate()` that begins now has returned."""
        world, returns = self._world, self._returns
        gone, is_restoring = self._ever_stored - world.history[-1].serials(), world.is_restoring

        def check(*_):
            if returns == self._returns and not is_restoring:
                self.erased |= gone
                self.require_absent(self.erased, world.folder)

        return check

    def require_absent(self, serials, folder):
        """Texts, words, metadata and entries carry a mark. Vectors are sought as plain floats."""
        newest, vectors = sorted(serials)[-_VECTORS_SOUGHT:], self._world.catalogue.vectors
        for file in folder.iterdir() if serials else ():
            data = file.read_bytes()
            found = serials & serials_marked_in(data)
            sought = serials if file.name == SNAPSHOT else newest
            found |= {serial for serial in sought if vectors[serial, :4].tobytes() in data}
            assert not found, f"a file holds erased records: {file.name}, {sorted(found)[:5]}"

    def check_at_rest(self):
        folder = self._world.folder
        stray = {file.name for file in folder.iterdir()} - _OWN_FILES
        assert not stray, f"stray files: {stray}"
        self.require_absent(self.erased, folder)
