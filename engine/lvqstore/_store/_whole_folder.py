"""Work on all the stores of a folder: its own, under the name "", and its named collections."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from lvqstore._errors import CorruptionError, LVQStoreError
from lvqstore._storage import _store_folder
from lvqstore._store import _copies
from lvqstore._system import _files, _platform, _warnings

Folder = TypeVar("Folder", Path, Path | None)  # A store in memory has none.


def for_each(stores: Mapping[str, Folder], work: Callable[[str, Folder], None]) -> set[str]:
    """A damaged store does not hold up the others. Its error is raised at the end.

    A named collection that is erased meanwhile is passed over, so `work` must create none.
    Give the names of those.
    """
    damage, erased = [], set()
    for name, folder in stores.items():
        try:
            work(name, folder)
        except LVQStoreError as error:
            if _store_folder.is_erased(name, folder):
                erased.add(name)
            elif isinstance(error, CorruptionError):
                damage.append(str(error))
            else:
                raise
    raise_any(damage)
    return erased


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

    def copy_or_leave_nothing(name: str, folder: Folder) -> None:
        inner = _store_folder.inner_folder(target, name)
        try:
            copy(folder, inner)
        except LVQStoreError:
            if name:
                with suppress(OSError):  # An older copy stays: only an empty folder goes.
                    inner.rmdir()
            raise

    erased = for_each(stores, copy_or_leave_nothing)
    raise_any(problems)
    with _files.reporting(action):
        if marker.exists():
            marker.unlink(missing_ok=True)
            _platform.sync(target)
    if left := sorted(_store_folder.inner_stores(target).keys() - (stores.keys() - erased)):
        _warnings.warn(
            f"{target} keeps the collections that the copy does not have: {', '.join(left):.500}"
        )


def find_problems(folder: Path) -> list[str]:
    """Give those that no single store shows."""
    problems = [
        f"{each} has lost its {_store_folder.DATABASE}. Move it aside, and restore a backup"
        for each in (folder, *_store_folder.inner_folders(folder).values())
        if (each / _store_folder.SNAPSHOT).exists() and not _store_folder.has_database(each)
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
