"""`Collection`, the public handle on a store."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

from lvqstore._base import BaseCollection
from lvqstore._handle import Handle
from lvqstore._storage import _settings, _store_folder
from lvqstore._store import _whole_folder
from lvqstore._system import _files

T = TypeVar("T")


class Collection(BaseCollection):
    """Records with string ids, text, metadata and a vector, in a folder or in memory.

    A write is atomic, and durable once it returns. Any number of threads and processes may use one
    folder. Linking, consolidation, tuning and snapshots happen in the background. All of a
    process's collections on one folder share one index, so opening another is cheap.

    Any method may raise the errors that `BaseCollection` lists.

    A pickle or deep copy of one with a path opens that path again. One in memory is copied whole.

    The options from `dim` to `embedding_model` are stored. Left out, they take the stored value;
    one that contradicts it raises. `reconfigure` changes all but `dim` and `metric`.

    Args:
        path: The store's folder, created if need be. None keeps the store in memory.
        dim: The vectors' dimension, up to 32,768. By default the first write sets it.
        metric: `cosine` (the default), `dot` or `l2`. A zero vector has cosine 0.
        encoding: As for `Index`; `lvq4x8` by default. The results of `lvq4`, `lvq4x4` and `lvq8`
            are rescored from the stored vectors, so they reach the target too, more slowly. With
            int8 originals, the last two keep the codes' scores, which are right to three digits.
        means: How many centres LVQ codes are relative to; 1 by default.
        originals: How exactly the vectors are kept: `float32` (the default), `float16` or `int8`.
            With `int8`, the default encoding is `lvq4x4`.
        target_recall: The recall that searches are tuned to; 0.98 by default.
        keywords: Whether to keep a keyword index; on by default. Off makes writes faster.
        language: Whose rules stem keywords. By default `english`, and each other script's own.
        keyword_fields: Metadata, such as a title, that is searched by keyword with the text.
        alpha: The vectors' weight in hybrid searches that give none. A store without one takes it.
        embedding_model: The name of what made the vectors. Another name later gives a warning.
            A store that is refilled from empty takes the name that its writer gave.
        read_only: Open an existing store, and write nothing.
        sync: False makes writes faster; the latest then survive a crash but not a power cut.
        timeout: Seconds to wait for another handle's or process's write.
        threads: For indexing and `search_many`. By default, the CPUs this process may use,
            within the quota of any enclosing cgroup.

    Raises:
        InvalidArgumentError: An option is not valid or contradicts the stored one; the folder holds
            other files; or the path is a file, a URL or `":memory:"`.
        StorageError: The folder cannot be used; or with `read_only`, it holds no store.
        CorruptionError: The database is damaged. A damaged index is rebuilt, with a warning.
        FormatVersionError: A newer lvqstore wrote the store.
    """

    _backend: Handle

    def __init__(
        self,
        path: _files.PathLike | None = None,
        *,
        dim: int | None = None,
        metric: str | None = None,
        encoding: str | None = None,
        means: int | None = None,
        originals: str | None = None,
        target_recall: float | None = None,
        keywords: bool | None = None,
        language: str | None = None,
        keyword_fields: Iterable[str] | None = None,
        alpha: float | Literal["auto"] | None = None,
        embedding_model: str | None = None,
        read_only: bool = False,
        sync: bool = True,
        timeout: float = 30.0,
        threads: int | None = None,
    ) -> None:
        given = _settings.checked(
            dim=dim,
            metric=metric,
            encoding=encoding,
            means=means,
            originals=originals,
            target_recall=target_recall,
            keywords=keywords,
            language=language,
            keyword_fields=keyword_fields,
            alpha=alpha,
            embedding_model=embedding_model,
        )
        self._backend = Handle(
            path,
            _settings.Settings().changed(given),
            read_only=read_only,
            sync=sync,
            timeout=timeout,
            threads=threads,
        )
        try:
            self._backend.agree_on(given)
        except BaseException:
            self.close()
            raise

    @property
    def path(self) -> Path | None:
        """The store's folder, as an absolute path; None in memory."""
        return self._backend.path

    @property
    def metric(self) -> str:
        """`cosine`, `dot` or `l2`."""
        return self._backend.store.view.settings.metric

    def stats(self) -> dict[str, Any]:
        """Return the store's health, with each stored option under its own name.

        count
            How many records there are.
        estimated_recall
            At k = 10, from the last calibration. None while one is due, and 1 without a graph.
        quantization_error
            The mean squared first-level error of a sample. 0 while vectors are float32, and None
            until it is first measured.
        deleted, deleted_share
            Deleted vectors that are still in this process's index; and their share of it.
        unlinked
            Vectors that this process scans, because its graph does not hold them yet.
        graph
            Whether a graph has been built, which it is from 2,048 records.
        index_bytes, disk_bytes
            The size of the index, shared or not; and that of the files.
        entries, collections
            How many keys each side store has; and the names of the folder's other collections.
        simd
            The kernels in use.
        background_error
            Why upkeep keeps failing, or None. It is also logged to `lvqstore`, and tried again.
        """
        return self._backend.stats()

    def consolidate(self) -> None:
        """Do all upkeep now, and erase what was deleted from the folder's files. Searches go on.

        After deletions or updates this rewrites the database. That needs twice its size free on its
        own disk, and holds other writers off meanwhile. It then waits for long reads, such as an
        export, for `timeout` but at least 5 s. Freed disk blocks are not overwritten.

        The index keeps its mean and its projection, which are averages over at least a thousand
        vectors; `lvqstore rebuild` learns them anew. With `means` above 1 the index is rebuilt,
        since a mean can equal a deleted vector. A read-only handle tidies only its own memory.

        Raises:
            StorageError: The disk has no room for the copy.
            LockTimeoutError: Another writer, or a long read, outlasted the wait.
        """

        def consolidate(_name: str, folder: Path | None) -> None:
            with self._handle_at(folder) as handle:
                handle.consolidate()

        _whole_folder.for_each(self._stores(), consolidate)

    def backup(self, path: _files.PathLike, *, overwrite: bool = False) -> None:
        """Write a consistent copy of the store to a new or empty folder, while writes go on.

        Named collections follow, each as of its own moment. With `overwrite`, the folder may hold
        another store, whose records are replaced in one step. Named collections that only that
        store has are left as they are, with a warning. Each database is checked in full before it
        replaces another. If the backup stops between two collections, `lvqstore check` says so of
        the copy.

        A store in memory can be copied too. Vectors that were unlinked stay so, until the copy
        is opened as writable.

        Raises:
            InvalidArgumentError: The folder holds other files, or a store while `overwrite` is
                false.
            CorruptionError: A store is damaged, or the folder is an unfinished backup. A damaged
                store replaces none, and the others are still copied.
            StorageError: The copy cannot be written.
        """

        def copy(source: Path | None, folder: Path) -> None:
            with self._handle_at(source) as handle:
                handle.back_up(folder, overwrite)

        _whole_folder.back_up(self.path, self._stores(), copy, _files.absolute(path), overwrite)

    def _stores(self) -> dict[str, Path | None]:
        self._backend.enter()
        return {"": self.path, **self._backend.inner_stores()}

    def _handle_at(self, folder: Path | None) -> AbstractContextManager[Handle]:
        """This collection's own handle is left open."""
        own = self._backend
        if folder == self.path:
            return nullcontext(own)
        return Handle(folder, create=False, **own.options)

    def close(self) -> None:
        """Let go of the store, and of its files if no other handle has it. Optional.

        The last handle finishes the linking and saves the index, as the end of the program would.
        An index of over 16 MB is not saved for changes of up to 0.1% of the store; later processes
        scan those few.
        """
        self._backend.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """One with a path is opened again. One in memory is copied."""
        opener = partial(type(self), self.path, **self._backend.options)
        if self.path is None:
            return opener, (), self._backend.to_bytes()
        return reopen, (self.path, opener, _store_folder.has_options(self.path))

    def __setstate__(self, image: dict[str, bytes]) -> None:
        self._backend.load_bytes(image)

    def __repr__(self) -> str:
        return f"Collection({None if self.path is None else str(self.path)!r})"


def reopen(path: Path, opener: Callable[[], T], had_options: bool = False) -> T:
    """For unpickling: a store that is missing must not come back empty. Pickles name this."""
    with _files.reporting(f"open a store at {path}"):
        (_store_folder.require_options if had_options else _store_folder.require_store)(path)
    return opener()


def handle_of(collection: Collection) -> Handle:
    return collection._backend


def collection_over(handle: Handle) -> Collection:
    """Make a collection without giving its store any options, or loading its index."""
    collection = Collection.__new__(Collection)
    collection._backend = handle
    return collection
