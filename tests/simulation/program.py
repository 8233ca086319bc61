"""One simulated process: its engine, its handle, and the strands that it has under way."""

from contextlib import suppress

from lvqstore._collection import handle_of
from lvqstore._process import Process
from lvqstore._system import _waiting
from simulation.tracing import TracedCollection


class Program:
    def __init__(self, folder, limits, clock):
        self.process = Process(limits, clock, background=False)
        self.aside = Process(limits, clock, background=False)  # For the target of a move.
        self.store = None
        self.call = self.upkeep = None  # Strands.
        self.on_pause = None  # For the call: sees what it has done, each time that it has run.
        self.then = None  # The action that follows the call.
        self.searched_view = None  # The one that has last answered a search by keyword.
        self.has_exited = self._is_exiting = False
        self._folder, self._extra_store = folder, None

    @property
    def strands(self):
        return [strand for strand in (self.call, self.upkeep) if strand is not None]

    @property
    def is_writable(self):
        return self.store is not None and not handle_of(self.store).access.read_only

    @property
    def view(self):
        """Of the shared folder; None if that is not open."""
        views = [s.view for s in self.process.upkeeps if s.location.folder == self._folder]
        return views[-1] if views else None

    @property
    def holds_folder(self):
        return any(store.holds_folder for store in self.process.upkeeps)

    @property
    def is_at_rest(self):
        upkeeps = self.process.upkeeps.values()
        return len(upkeeps) == (self.store is not None) and all(u.is_at_rest for u in upkeeps)

    def open(self, *, read_only=False, to_write=False):
        """Give its handle. To write, a read-only program opens a second, which `then` closes."""
        if self.store is None:
            self.store = self._connect(read_only)
        if not to_write or self.is_writable:
            return self.store
        self._extra_store, self.then = self._connect(False), self.then or "close"
        return self._extra_store

    def _connect(self, read_only):
        return TracedCollection(self._folder, read_only=read_only, sync=False, threads=1)

    def close(self):
        if self._extra_store is None:
            store, self.store = self.store, None
        else:
            store, self._extra_store = self._extra_store, None
        if store is not None:
            store.close()

    def tick(self):
        with suppress(_waiting.Cancelled), _waiting.cancelled_when(lambda: self._is_exiting):
            self.process.tick()

    def exit(self):
        """As the engine does with its upkeep thread, it first cancels the tick and outwaits it."""
        self._is_exiting = True
        while self.upkeep is not None:
            self.process.clock.sleep(0)
        self.process.exit()
        self.has_exited = True

    def vanish(self):
        """Free what the system would at a process's end. The caller keeps files from growing."""
        for strand in self.strands:
            strand.kill()
        for store in (*self.process.upkeeps, *self.aside.upkeeps):
            store.close()
