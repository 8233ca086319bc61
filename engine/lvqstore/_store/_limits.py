"""The sizes and times at which a store changes its ways. Tests scale them down."""

from typing import NamedTuple

from lvqstore._vectors import _index_options


class Limits(NamedTuple):
    exact_below: int = _index_options.EXACT_BELOW  # Fewer vectors have no graph.
    least_mapped_bytes: int = 4 * 2**20  # A smaller snapshot is read in a millisecond or two.
    most_scanned: int = 20_000  # Unlinked vectors, past which writers wait. A scan takes 0.3 ms.
    least_published: int = 5_000  # Vectors linked, before a store that is being written is saved.
    linked_at_once: int = 2_048  # In the background, before planning again.
    iterated_at_once: int = 1_000  # Records in a page of `iterate`.
    least_busy_texts: int = 1_000  # While writes go on, fewer wait until the next save.
    least_trained_at_once: int = 20_000  # Fewer wait as floats, until upkeep learns their means.
    least_guide_sample: int = 1_024  # Fewer vectors have no guide.
    least_saved_for_a_column: int = 5_000  # Fewer records load one in a few milliseconds.
    spare_pages: int = 64  # Free pages that the database keeps, beyond a quarter of all.
    quickly_saved_bytes: int = 16 * 2**20  # Closing saves a smaller index after any change,
    negligible_share: float = 0.001  # and a larger one once more than this share has changed.
    idle_seconds: float = 1.0  # Without a commit for this long, a store counts as idle.
    exit_seconds: float = 4.0  # What exit spends on work other than saving; more for large indexes.
    linger_seconds: float = 3.0  # How long a store stays open after its last handle was dropped.
