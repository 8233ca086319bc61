"""`Index`, the public array-level index."""

from typing import Self

from numpy.typing import ArrayLike

from lvqstore import _native
from lvqstore._errors import InvalidArgumentError
from lvqstore._records import MAX_K, NO_KEYS, Floats, Keys, _numbers
from lvqstore._system import _files
from lvqstore._vectors import Tuning, _index_options, _snapshots, calibrate, generous_capacity

_NO_STAMP = (0, 0)
_MAX_RESULTS = 2**28  # A result takes twelve bytes.
_MAX_PADDING = 2**26


class Index:
    """A streaming nearest-neighbour index over vectors with integer ids.

    It starts empty, grows as needed and needs no training. Every method is thread-safe and
    releases the GIL; a search sees each `add` and `delete` whole or not at all. Nothing is on
    disk until `save`. For text, metadata, filters and durability, use a `Collection`.

    The encoding says how many bits a dimension the graph is walked on, and how many rerank:

    ==========  ======  ========  ======================================================
    encoding    walked  reranked  use
    ==========  ======  ========  ======================================================
    `lvq4x8`    4       12        The default. Scores are right to about four digits.
    `lvq4x4`    4       8         Less memory.
    `lvq4`      4       4         Least memory. An `Index` then tops out at low recall.
    `lvq8`      8       8
    `lvq8x8`    8       16        A few dominant dimensions, or very tight clusters.
    `float32`   32      32        Exact scores.
    ==========  ======  ========  ======================================================

    Codes are padded to a multiple of 128 dimensions. From 481 dimensions, but for 513 to 576 and
    641 to 672, `lvq4x8` walks on a learnt projection, which takes up to 15% more memory.

    Codes are relative to the mean vector. So under `dot`, a vector far shorter than that mean gets
    a rough score. If lengths span a thousandfold and the shortest matter, use `float32`.

    Args:
        dim: The vectors' dimension, from 1 to 32,768.
        metric: `cosine`, `dot` or `l2`. A higher score is always closer: the cosine, the inner
            product, or minus the Euclidean distance.
        encoding: One of the above.
        means: How many centres LVQ codes are relative to, from 1 to 4,096.
        threads: For building and for batches of queries. By default, the CPUs this process may use.
        degree: The most edges out of a vector, from 4 to 255.
        build_window: The search window while adding. Wider builds a better graph, more slowly.
            An index of under 250,000 vectors uses less, down to 50.
        exact_below: Fewer vectors than this are kept as float32 and scanned.

    Raises:
        InvalidArgumentError: An option is out of its range.
    """

    def __init__(
        self,
        dim: int,
        *,
        metric: str = "cosine",
        encoding: str = "lvq4x8",
        means: int = 1,
        threads: int | None = None,
        degree: int = _index_options.DEGREE,
        build_window: int = _index_options.BUILD_WINDOW,
        exact_below: int = _index_options.EXACT_BELOW,
    ) -> None:
        options = _index_options.native_options(
            dim, metric, encoding, means, degree, build_window, exact_below
        )
        self._core = _native.Index(options, _index_options.thread_count(threads))
        self._tuning = Tuning()

    @property
    def dim(self) -> int:
        """The vectors' dimension."""
        return self._core.options.dim

    @property
    def metric(self) -> str:
        """`cosine`, `dot` or `l2`."""
        return _index_options.METRICS[self._core.options.metric]

    @property
    def encoding(self) -> str:
        """The name of the encoding."""
        return _index_options.encoding_name(self._core.options)

    def __len__(self) -> int:
        return self._core.stats().live

    def __repr__(self) -> str:
        return f"<Index of {len(self):,} x {self.dim}, {self.metric}, {self.encoding}>"

    def add(self, vectors: ArrayLike, ids: ArrayLike) -> None:
        """Add one vector per non-negative id. A known id is replaced; the last of a repeat wins.

        When more vectors are deleted than live, this consolidates first.

        Raises:
            InvalidArgumentError: An id is negative, the counts differ, or a vector has the wrong
                dimension or is not finite.
        """
        rows, keys = _numbers.matrix(vectors), _numbers.integer_ids(ids)
        if len(rows) != len(keys):
            raise InvalidArgumentError(f"got {len(rows)} vectors but {len(keys)} ids")
        if len(keys) and keys.min() < 0:
            raise InvalidArgumentError(f"id {keys.min()} (row {keys.argmin()}) is negative")
        batch = _native.Batch(self._core)
        self._core.stage_linked(batch, rows)
        self._core.publish(batch, keys, NO_KEYS, _NO_STAMP)

    def delete(self, ids: ArrayLike) -> int:
        """Delete vectors, and return how many there were. `consolidate` reclaims their room.

        Raises:
            InvalidArgumentError: An id is not an integer.
        """
        return self._core.publish(None, NO_KEYS, _numbers.integer_ids(ids), _NO_STAMP)

    def search(
        self, queries: ArrayLike, k: int, *, window: int | None = None, threads: int | None = None
    ) -> tuple[Keys, Floats]:
        """Return the ids and scores of each query's k nearest, best first, both of shape (n, k).

        With fewer than k vectors, rows end in id -1 and score minus infinity. A wider `window`
        gives more recall and less speed; by default it is what `calibrate` found. It is the number
        of vectors that a typical query expands: a hard one gets more, and an easy one fewer.

        Before `calibrate`, the window is 128 + 2k.

        Raises:
            InvalidArgumentError: A query has the wrong dimension or is not finite; or the call
                would give over 2**28 results, or over 2**26 of padding.
        """
        rows, k = _numbers.matrix(queries, "query"), _numbers.integer("k", k, 0, MAX_K)
        if len(rows) * k > _MAX_PADDING:
            self._check_result_size(len(rows), k)
        if window is None:
            window, capacity = self._tuning.limits(k)
        else:
            window, capacity = _numbers.integer("window", window, 1, MAX_K), generous_capacity(k)
        threads = self._core.threads if threads is None else _index_options.thread_count(threads)
        return self._core.search(rows, k, window, capacity, self._tuning.prefetch, threads)

    def _check_result_size(self, queries: int, k: int) -> None:
        asked = f"{queries:,} queries at k={k:,}"
        if queries * (k - len(self)) > _MAX_PADDING:
            raise InvalidArgumentError(
                f"{asked} pass the limit of {_MAX_PADDING:,} empty results: the index has only "
                f"{len(self):,} vectors"
            )
        if queries * k > _MAX_RESULTS:
            raise InvalidArgumentError(
                f"{asked} pass the limit of {_MAX_RESULTS:,} results; ask in smaller batches"
            )

    def reconstruct(self, ids: ArrayLike) -> Floats:
        """Decode stored vectors. Under `cosine` they have unit length.

        Raises:
            InvalidArgumentError: An id is not in the index.
        """
        return self._core.reconstruct(_numbers.integer_ids(ids))

    def consolidate(self) -> None:
        """Cut deleted vectors out of the graph, so that their room is reused. Searches go on."""
        self._core.consolidate()

    def calibrate(self, target_recall: float, queries: ArrayLike | None = None) -> float:
        """Tune searches that give no `window` to a recall; return the recall measured at k = 10.

        Real `queries` are the better guide. Without them, stored vectors stand in, each left out
        of its own search. Recall is against a scan of the encoded vectors. So this does not see
        what a coarse encoding itself loses. `save` keeps the result.

        Raises:
            InvalidArgumentError: The target is not from 0.5 to 1, or a query is not valid.
        """
        rows = None if queries is None else _numbers.matrix(queries, "query")
        if rows is not None and len(rows):
            self._core.options.check(rows, "query")
        self._tuning = calibrate(
            self._core,
            _numbers.number("target_recall", target_recall, 0.5, 1),
            queries=rows,
            with_stored=False,
            threads=self._core.threads,
        )
        return 1.0 if self._tuning.recall is None else self._tuning.recall

    def save(self, path: _files.PathLike) -> None:
        """Write the index to one file, replacing it atomically.

        Raises:
            StorageError: The file cannot be written.
        """
        core, tuning = self._core, self._tuning
        _files.write_for_user(_files.absolute(path), lambda to: _snapshots.write(to, core, tuning))

    @classmethod
    def load(cls, path: _files.PathLike, *, threads: int | None = None) -> Self:
        """Read what `save` wrote, on any processor.

        A file of snapshot version 1 has no projection until `calibrate` is called, or a
        sixty-fourth as many vectors are added. If it is for `dot` and its vectors differ in length,
        add them to a new `Index`: its edges do not lead to the long ones. A `Collection` does both
        by itself.

        Raises:
            StorageError: The file cannot be read.
            CorruptionError: It is damaged, or is not an index.
            FormatVersionError: A newer lvqstore wrote it.
        """
        index = cls.__new__(cls)
        snapshot = _snapshots.load(_files.absolute(path), _index_options.thread_count(threads))
        index._core, index._tuning = snapshot.core, snapshot.tuning
        return index
