"""The sizes and times at which a store changes its ways. Tests scale them down."""

from typing import NamedTuple

from lvqstore._vectors import _index_options


class Limits(NamedTuple):
    exact_below: int = _index_options.EXACT_BELOW  # Fewer vectors have no graph.
    least_mapped_bytes: int = 4 * 2**20  # A smaller snapshot is read in a millisecond or two.
    most_scanned: int = 20_000  # Unlinked vectors, past which writers wait. A scan takes 0.3 ms.
    least_published: int = 5_000  # Vectors linked, before a store that is being written is saved.
    idle_seconds: float = 1.0  # Without a commit for this long, a store counts as idle.
    exit_seconds: float = 4.0  # What exit spends on work other than saving; more for large indexes.
    linger_seconds: float = 3.0  # How long a store stays open after its last handle was dropped.
