"""Links a write's vectors into the graph, the last of them while SQLite writes the rows."""

import _thread
import time

from lvqstore import _native
from lvqstore._records import Floats
from lvqstore._store._view import View
from lvqstore._system import _waiting

# Other writers wait for the rows that are linked during the transaction, so these are few.
_MOST_OVERLAPPED = 512
_LEAST_OVERLAPPED = 32  # Fewer do not pay for a thread.


class Staged:
    """Vectors that are in a view's graph, but have no keys yet, so that no search finds them.

    `origin` is the store's view. `view` is a new one if these are the store's first vectors.
    With `overlap`, they are ready only once `wait` has said so.
    """

    def __init__(self, origin: View, vectors: Floats, *, overlap: bool) -> None:
        self.origin = self.view = origin
        if origin.settings.dim is None:
            threads = origin.index.threads
            self.view = View.empty(origin.connections, origin.settings, vectors.shape[1], threads)
        index = self.view.index
        self.batch = _native.Batch(index)
        self._linking = _thread.allocate_lock()  # Held until the other thread has finished.
        self._failure: BaseException | None = None
        if not overlap or index.threads == 1 or len(vectors) < _LEAST_OVERLAPPED:
            index.stage(self.batch, vectors)
            return
        index.validate(vectors)
        if len(vectors) > _MOST_OVERLAPPED:
            index.stage(self.batch, vectors[:-_MOST_OVERLAPPED])
        self._linking.acquire()
        try:
            # Not a threading.Thread, whose start waits, and which exit would have to wait for.
            _thread.start_new_thread(self._link, (vectors[-_MOST_OVERLAPPED:],))
        except RuntimeError:  # The process is exiting, or at its limit of threads.
            self._link(vectors[-_MOST_OVERLAPPED:])

    def _link(self, vectors: Floats) -> None:
        try:
            self.view.index.stage(self.batch, vectors)
        except BaseException as error:
            self._failure = error
        finally:
            self._linking.release()

    def wait(self, seconds: float = float("inf")) -> bool:
        """Give whether all are linked by then. Raises what linking raised."""
        deadline = time.monotonic() + seconds
        while not self._linking.acquire(True, 0.05):
            _waiting.keep_waiting()
            if time.monotonic() > deadline:
                return False
        self._linking.release()
        if self._failure is not None:
            raise self._failure
        return True
