"""What all of a process's handles on one folder share."""

from collections.abc import Callable

from lvqstore._connections import Connections
from lvqstore._folder import SNAPSHOT, Location
from lvqstore._replica import Replica
from lvqstore._upkeep import Upkeep


class OpenStore:
    """Making one reads nothing: the first call loads the index."""

    def __init__(
        self,
        location: Location | None,
        read_only: bool,
        threads: int,
        wake_scheduler: Callable[[], str | None],
    ) -> None:
        self.location = location
        self.connections = Connections(location and location.file, read_only=read_only)
        self.replica = Replica(self.connections, location and location.folder / SNAPSHOT, threads)
        self.upkeep = Upkeep(self.replica, wake_scheduler)
        self.replica.on_change = self.upkeep.wake

    @property
    def index_bytes(self) -> int:
        return self.replica.view.index.stats().bytes

    def is_in_use_here(self) -> bool:
        """True inside a filter function or a signal handler that interrupted a call."""
        return self.connections.is_inside_a_call() or self.upkeep.is_running_here()

    def stop_writing(self, make_read_only: Callable[[], None]) -> bool:
        """False if that has to wait for a read-only handle's long call."""
        is_done = self.upkeep.save_for_closing(stop=False, then=make_read_only)
        self.connections.pool.retire_idle()
        return is_done

    def close(self) -> None:
        self.upkeep.save_for_closing(stop=True, then=self._release)

    def _release(self) -> None:
        self.connections.close()
        self.replica.release()
