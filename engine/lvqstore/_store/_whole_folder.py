"""Work on all the stores of a folder: its own, under the name "", and its named collections."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from lvqstore._errors import CorruptionError, LVQStoreError
from lvqstore._storage import _store_folder
from lvqstore._store import _copies
from lvqstore._system import _files, _platform, _warnings

Folder = TypeVar("Folder", Path, Path | None)  # A store in memory has none.


def for_each(
    stores: Mapping[str, Folder],
    work: Callable[[str, Folder], None],
    on_erased: Callable[[str], None] = lambda name: None,
) -> None:
    """A damaged store does not hold up the others. Its error is raised at the end.

    A named collection that is erased meanwhile is passed over, so `work` must create none.
    """
    damage = []
    for name, folder in stores.items():
        try:
            _repeat_if_replaced(work, name, folder)
        except LVQStoreError as error:
            if _store_folder.is_erased(name, folder):
                on_erased(name)
            elif isinstance(error, CorruptionError):
                damage.append(str(error))
            else:
                raise
    raise_any(damage)


def _repeat_if_replaced(work: Callable[[str, Folder], None], name: str, folder: Folder) -> None:
    """Opening an erased collection makes it anew, and the new one must not be left out."""

    def identity() -> object:
        return _files.identity(folder / _store_folder.DATABASE) if name and folder else None

    while True:
        before = identity()
        try:
            return work(name, folder)
        except LVQStoreError:
            if identity() in (before, None):
                raise


def back_up(
    source: Path | None,
    stores: Mapping[str, Folder],
    copy: Callable[[Folder, Path], None],
    target: Path,
    overwrite: bool,
) -> None:
    """`copy` writes one of the stores into a folder.

    Named collections cannot appear in one step, so the target is marked until the last one has.
    Any backup that ends without an error removes the mark: the target then holds all of its source.
    """
    problems = [] if source is None else find_problems(source)
    marker, action = target / _store_folder.UNFINISHED_BACKUP, f"write a backup at {target}"
    with _files.reporting(action):
        _copies.require_usable(target, overwrite)
        if problems or stores.keys() != {""}:
            _files.make_folder(target)
            marker.touch()
            _platform.sync(target)
    inner, copied = partial(_store_folder.inner_folder, target), set(stores)

    def leave_out(name: str) -> None:
        copied.remove(name)
        with suppress(OSError):  # An older copy stays: only an empty folder goes.
            inner(name).rmdir()

    for_each(stores, lambda name, folder: copy(folder, inner(name)), on_erased=leave_out)
    raise_any(problems)
    with _files.reporting(action):
        if marker.exists():
            marker.unlink(missing_ok=True)
            _platform.sync(target)
    if left := sorted(_store_folder.inner_stores(target).keys() - copied):
        _warnings.warn(
            f"{target} keeps the collections that the copy does not have: {', '.join(left):.500}"
        )


def find_problems(folder: Path) -> list[str]:
    """Give those that no single store shows."""
    problems = [
        f"{each} has lost its {_store_folder.DATABASE}. Move it aside, and restore a backup"
        for each in (folder, *_store_folder.inner_folders(folder).values())
        # In this order, a folder that is moved away between the two tests is not reported.
        if not _store_folder.has_database(each) and (each / _store_folder.SNAPSHOT).exists()
    ]
    if (marker := folder / _store_folder.UNFINISHED_BACKUP).exists():
        problems.append(
            f"a backup into {folder} has not finished, so collections may be missing or old. "
            f"Repeat it with --overwrite; or, to accept it as it is, remove {marker.name} there"
        )
    return problems


def raise_any(problems: list[str]) -> None:
    if problems:
        raise CorruptionError("; ".join(problems))
