"""The native core. native/index/index.h gives the contracts; long calls release the GIL."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeAlias, TypeVar, final

import numpy as np
from numpy.typing import NDArray

_T = TypeVar("_T")
_Loaded: TypeAlias = tuple[Index, bytes, dict[bytes, Attachment], int]  # Notes; format version.

def simd_level() -> str:
    """Name the set of kernels in use."""

def simd_levels() -> list[str]:
    """Name the sets this processor can run, slowest first."""

def float_rows(rows: list[Any], /) -> NDArray[np.float32] | None:
    """Convert equally long lists of floats; None for anything else."""

def make_object(kind: type[_T], names: tuple[str, ...], /, *values: Any) -> _T:
    """Set these attributes on a new object, past its class's `__init__` and `__setattr__`."""

def pack_vectors(vectors: NDArray[np.float32], as_int8: bool, /) -> list[bytes]: ...
def usual_packed_size(packed: bytes, dim: int, /) -> int: ...
def unpack_vectors(packed: list[bytes], out: NDArray[np.float32], /) -> int | None:
    """Give the place of the first that is damaged, if any."""

def json_fields(texts: bytes, paths: list[list[bytes]], /) -> tuple[NDArray[np.intp], bytes]:
    """Pick the first of the paths that each text has; `_field_scan.json_texts` gives the texts.

    Gives a JSON list of the distinct values, and before it each text's place in that, from 1: or
    0 if it has none, or -1 for a `?`.
    """

def mark_thread_as_background() -> None: ...
def release_free_memory() -> None: ...
def file_identity(path: bytes, /) -> tuple[int, int] | None:
    """Cheaper than `os.stat`, and keeps the GIL."""

def file_version(path: bytes, /) -> list[int] | None:
    """Likewise: the inode, the size and the time of the last change."""

def surroundings(database: bytes, snapshot: bytes, /) -> bytes:
    """The process's id, the database's identity and the snapshot's version. Names may be empty."""

def open_file_version(descriptor: int, /) -> list[int]: ...
def file_generation(path: bytes, /) -> int: ...
def sqlite_calls() -> dict[str, int]:
    """This and the next two are described in native/port/sqlite_calls.h."""

def begin_store_files(folder: bytes, /) -> None: ...
def end_store_files() -> int: ...

@final
class Scope(Generic[_T]):
    """Runs a generator as a `with` block. native/python/scope.cpp says why it is native."""

    def __init__(self, generator: Iterator[_T], /) -> None: ...
    def __enter__(self) -> _T: ...
    def __exit__(self, kind: object, error: object, traceback: object, /) -> None: ...

@final
class Options:
    def __init__(
        self,
        dim: int,
        metric: int,
        first_bits: int,
        second_bits: int,
        means: int,
        degree: int,
        build_window: int,
        exact_below: int,
    ) -> None: ...
    def check(self, vectors: NDArray[np.float32], noun: str = "vector") -> None:
        """Raise if an index with these options would refuse the vectors."""

    @property
    def dim(self) -> int: ...
    @property
    def exact_below(self) -> int: ...
    @property
    def metric(self) -> int: ...
    @property
    def bits(self) -> tuple[int, int]: ...
    @property
    def means(self) -> int: ...

@final
class Stats:
    @property
    def live(self) -> int: ...
    @property
    def deleted(self) -> int: ...
    @property
    def unlinked(self) -> int: ...
    @property
    def slots(self) -> int: ...
    @property
    def twins(self) -> int: ...
    @property
    def means(self) -> int: ...
    @property
    def components(self) -> int: ...
    @property
    def bytes(self) -> int: ...
    @property
    def has_graph(self) -> bool: ...
    @property
    def has_plain_edges(self) -> bool: ...
    @property
    def edits(self) -> int: ...
    @property
    def walks(self) -> int: ...
    @property
    def scans(self) -> int: ...
    @property
    def scored(self) -> int: ...

@final
class Attachment:
    def read(self) -> NDArray[np.uint8]:
        """Verify the bytes, and give them without a copy."""

@final
class Batch:
    """Staged vectors. Dropping it unpublished deletes them."""

    def __init__(self, index: Index, /) -> None: ...

@final
class Index:
    """`poll` is called now and then during long work, and may raise to cancel it."""

    threads: int
    least_guide_sample: int

    def __init__(self, options: Options, threads: int, /) -> None: ...
    @property
    def options(self) -> Options: ...
    def stamp(self) -> tuple[int, int]: ...
    def stats(self) -> Stats: ...
    def stage(
        self, batch: Batch, vectors: NDArray[np.float32], poll: Callable[[], None] | None = None
    ) -> None: ...
    def stage_linked(
        self, batch: Batch, vectors: NDArray[np.float32], poll: Callable[[], None] | None = None
    ) -> None: ...
    def link(self, most: int, poll: Callable[[], None] | None = None) -> int: ...
    def warm(self, poll: Callable[[], None] | None = None) -> None: ...
    def is_guide_due(self) -> bool: ...
    def publish(
        self,
        batch: Batch | None,
        ids: NDArray[np.int64],
        removed: NDArray[np.int64],
        stamp: tuple[int, int],
        /,
    ) -> int: ...
    def consolidate(self, poll: Callable[[], None] | None = None) -> int: ...
    def update_guide(self, poll: Callable[[], None] | None = None) -> bool: ...
    def train(self, sample: NDArray[np.float32], /) -> None: ...
    def search(
        self,
        queries: NDArray[np.float32],
        k: int,
        window: int,
        capacity: int = 0,
        prefetch: int = 0,
        threads: int = 1,
        mask: NDArray[np.bool_] | NDArray[np.uint32] | None = None,
        skips: NDArray[np.int64] | None = None,
    ) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
        """A window of 0 scans. `mask` has a flag for each slot, or lists slots, ascending."""

    def nearest(
        self,
        queries: NDArray[np.float32],
        k: int,
        window: int,
        capacity: int,
        prefetch: int,
        threads: int,
        mask: NDArray[np.bool_] | NDArray[np.uint32] | None,
        /,
    ) -> list[tuple[list[int], list[float]]]:
        """As `search`, but give each query's ids and scores as lists, without padding."""

    def error_bound(self, id: int, /) -> float:
        """Give the most that a decoded value of this vector differs from the original."""

    def quantization_error(
        self, sample: NDArray[np.float32], training: NDArray[np.float32] | None = None
    ) -> float: ...
    def background(
        self, query: NDArray[np.float32], /
    ) -> tuple[NDArray[np.float32], float, float, float]: ...
    def scores(self, query: NDArray[np.float32], ids: list[int], /) -> list[float]: ...
    def reconstruct(self, ids: NDArray[np.int64], /) -> NDArray[np.float32]: ...
    def slots_of(self, ids: NDArray[np.int64], /) -> NDArray[np.int64]: ...
    def ids(
        self, mask: NDArray[np.bool_] | NDArray[np.uint32] | None = None
    ) -> NDArray[np.int64]: ...
    def agrees(
        self, ids: NDArray[np.int64], originals: NDArray[np.float32], /
    ) -> NDArray[np.bool_]: ...
    def check(self) -> None: ...
    @staticmethod
    def from_bytes(snapshot: bytes, threads: int, /) -> _Loaded: ...
    @staticmethod
    def load(descriptor: int, loading: int, threads: int, /) -> _Loaded: ...

@final
class SnapshotWriter:
    """Call `begin`, `attach` for each attachment, and `finish`."""

    def __init__(self, descriptor: int | None, /) -> None: ...
    def begin(
        self, index: Index, notes: bytes, /
    ) -> tuple[NDArray[np.uint32], NDArray[np.int64], tuple[int, int]]:
        """Give the saved slots in their new order, their ids (-1 unless live), and the stamp."""

    def attach(self, name: bytes, data: bytes, /) -> None: ...
    def finish(self) -> bytes:
        """Give the snapshot, if there is no descriptor."""

@final
class SplitTexts:
    @property
    def unknown(self) -> bytes:
        """A line for each chunk that has not been analysed yet."""

@final
class WordIndex:
    """native/words/word_index.h gives the contracts."""

    def __init__(self, saved: Attachment | None, /) -> None: ...
    def learn_from(self, other: WordIndex, /) -> None: ...
    def split(self, texts: list[bytes], /) -> SplitTexts: ...
    def add(
        self, texts: SplitTexts, terms: bytes, keys: NDArray[np.int64], slots: NDArray[np.int64], /
    ) -> bool:
        """`terms` has a line of terms for each line of `texts.unknown`."""

    def remove(self, keys: NDArray[np.int64], /) -> None: ...
    def keys(self) -> NDArray[np.int64]: ...
    def deleted_share(self) -> float: ...
    def counts(self, terms: list[str], /) -> tuple[int, int, list[int]]: ...
    def search(
        self,
        queries: list[tuple[dict[str, float], tuple[int, int, list[int]] | None]],
        k: int,
        mask: NDArray[np.bool_] | None,
        keys: NDArray[np.int64] | None,
        threads: int,
        /,
    ) -> list[list[tuple[int, float]]]:
        """Each query is its terms' weights, and the counts to score by if not the index's own."""

    def save(self, roster: NDArray[np.int64], /) -> bytes: ...
    def compacted(self) -> WordIndex: ...
