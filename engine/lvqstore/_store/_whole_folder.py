"""Work on all the stores of a folder: its own, under the name "", and its named collections."""

from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from lvqstore._errors import CorruptionError
from lvqstore._storage import _store_folder
from lvqstore._store import _copies
from lvqstore._system import _files, _platform, _warnings

# Several stores cannot appear in one step, so this file is in a backup until the last one has.
_UNFINISHED = ".unfinished-backup"


def for_each(names: Iterable[str], work: Callable[[str], None]) -> None:
    """A damaged store does not hold up the others. Its error is raised at the end."""
    damage = []
    for name in names:
        try:
            work(name)
        except CorruptionError as error:
            damage.append(str(error))
    if damage:
        raise CorruptionError("; ".join(damage))


def back_up(
    source: Path | None,
    names: Collection[str],
    copy: Callable[[str, Path], None],
    target: Path,
    overwrite: bool,
) -> None:
    """`copy` writes the store of that name into a folder."""
    for problem in [] if source is None else find_problems(source):
        _warnings.warn(problem)
    marker, action = target / _UNFINISHED, f"write a backup at {target}"
    with _files.reporting(action):
        if not (overwrite and marker.exists()):  # Such a folder may hold no whole store yet.
            _copies.require_usable(target, overwrite)
        if len(names) > 1:
            _files.make_folder(target)
            marker.touch()
            _platform.sync(target)
    for_each(names, lambda name: copy(name, _store_folder.inner_folder(target, name)))
    with _files.reporting(action):
        if marker.exists():
            marker.unlink(missing_ok=True)
            _platform.sync(target)
    if left := sorted(_store_folder.inner_stores(target).keys() - set(names)):
        _warnings.warn(
            f"{target} keeps the collections that the copy does not have: {', '.join(left):.500}"
        )


def find_problems(folder: Path) -> list[str]:
    """Give those that no single store shows."""
    if not (folder / _UNFINISHED).exists():
        return []
    return [
        f"a backup into {folder} has not finished, so collections may be missing or old. Repeat "
        f"it with --overwrite; or, to accept it as it is, remove {_UNFINISHED} there"
    ]
