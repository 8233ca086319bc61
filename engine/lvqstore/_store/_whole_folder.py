"""Work on all the stores of a folder: its own, under the name "", and its named collections."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from lvqstore._errors import CorruptionError
from lvqstore._storage import _store_folder
from lvqstore._store import _copies
from lvqstore._system import _files, _platform, _warnings

T = TypeVar("T")


def for_each(stores: Mapping[str, T], work: Callable[[str, T], None]) -> None:
    """A damaged store does not hold up the others. Its error is raised at the end."""
    damage = []
    for name, store in stores.items():
        try:
            work(name, store)
        except CorruptionError as error:
            damage.append(str(error))
    if damage:
        raise CorruptionError("; ".join(damage))


def back_up(
    source: Path | None,
    stores: Mapping[str, T],
    copy: Callable[[T, Path], None],
    target: Path,
    overwrite: bool,
) -> None:
    """`copy` writes one of the stores into a folder.

    Several cannot appear in one step, so the target is marked until the last one has. Any backup
    that ends removes the mark, since the target then holds all of that backup's source.
    """
    for problem in [] if source is None else find_problems(source):
        _warnings.warn(problem)
    marker, action = target / _store_folder.UNFINISHED_BACKUP, f"write a backup at {target}"
    with _files.reporting(action):
        _copies.require_usable(target, overwrite)
        if len(stores) > 1:
            _files.make_folder(target)
            marker.touch()
            _platform.sync(target)
    for_each(stores, lambda name, store: copy(store, _store_folder.inner_folder(target, name)))
    with _files.reporting(action):
        if marker.exists():
            marker.unlink(missing_ok=True)
            _platform.sync(target)
    if left := sorted(_store_folder.inner_stores(target).keys() - stores.keys()):
        _warnings.warn(
            f"{target} keeps the collections that the copy does not have: {', '.join(left):.500}"
        )


def find_problems(folder: Path) -> list[str]:
    """Give those that no single store shows."""
    marker = folder / _store_folder.UNFINISHED_BACKUP
    if not marker.exists():
        return []
    return [
        f"a backup into {folder} has not finished, so collections may be missing or old. Repeat "
        f"it with --overwrite; or, to accept it as it is, remove {marker.name} there"
    ]
