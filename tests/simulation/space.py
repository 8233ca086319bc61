"""Checks that files, commits and free pages do not pile up, and that what was erased is gone."""

from lvqstore._storage import _commits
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
        self._recorded = None  # The commit of the snapshot that the database last noted.
        self._may_keep_pages = True  # Closing takes no time to give them back.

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

    def check_recording(self, *, is_closing):
        """A snapshot has been noted. What the one before it made needless must be forgotten."""
        world, earlier = self._world, self._recorded
        self._recorded, self._may_keep_pages = world.read(_commits.in_snapshot), is_closing
        if earlier is not None and not world.is_disturbed:
            [(first,)] = world.read(lambda c: list(c.execute("SELECT min(sequence) FROM commits")))
            oldest = world.read(_commits.commit_at, first)
            is_recent = oldest.writes >= earlier.writes - world.shape.limits.least_published
            assert is_recent, f"old commits are kept: {oldest}, with a snapshot of {earlier}"

    def check_at_rest(self):
        if not (self._may_keep_pages or self._world.is_disturbed):
            statement = "SELECT * FROM pragma_freelist_count, pragma_page_count"
            [(free, pages)] = self._world.read(lambda c: list(c.execute(statement)))
            most = self._world.shape.limits.spare_pages + pages / 4
            assert free <= most, f"free pages are kept: {free} of {pages}"
        folder = self._world.folder
        stray = {file.name for file in folder.iterdir()} - _OWN_FILES
        assert not stray, f"stray files: {stray}"
        self.require_absent(self.erased, folder)
