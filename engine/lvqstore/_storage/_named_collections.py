"""The folders of named collections, and their names. docs/format.md has the rule."""

import hashlib
import re
from contextlib import closing
from pathlib import Path

from lvqstore._errors import InvalidArgumentError
from lvqstore._records import from_stored, to_stored
from lvqstore._storage import _settings, _store_folder
from lvqstore._storage._sqlite import Connection

DEFAULT_NAME = "langchain"  # Chroma's. It means the folder's own store.
MEMORIES = "+memory"  # The folder of an agent's memories. No collection's name maps to it.

# Names that every file system keeps apart, and that Windows does not take for devices.
_PLAIN_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9][a-z0-9_-]{0,63}")
_CODED_NAME = re.compile(r"[a-z0-9_-]{1,40}\+[0-9a-f]{16}")

_names: dict[str, str] = {}  # By coded name. A digest stands for one name, in any folder.


def folder_of(parent: Path, name: str | None) -> Path:
    if name is None or name == DEFAULT_NAME:
        return parent
    if not isinstance(name, str) or not name:
        raise InvalidArgumentError(
            f"a collection's name must be a string that is not empty, not {name!r:.80}"
        )
    folder = parent / _store_folder.COLLECTIONS / folder_name_for(name)
    if not _store_folder.has_database(folder):
        listed = folder.with_name(name) if _CODED_NAME.fullmatch(name) else folder
        if _store_folder.has_database(listed) and name_of(listed) == name:
            return listed
        _store_folder.refuse_chroma(parent)
    return folder


def names_in(parent: Path) -> list[str]:
    """Give a name that opens each. One that has yet to be told its own goes by its folder's."""
    inner = _store_folder.inner_stores(parent).items()
    named = (f for n, f in inner if _PLAIN_NAME.fullmatch(n) or _CODED_NAME.fullmatch(n))
    return sorted(map(name_of, named))


def is_unreachable(folder: Path) -> bool:
    """Whether it lies among named collections, under a name that `folder_of` never gives."""
    name, outer = folder.name, folder.parent.parent
    is_ours = _PLAIN_NAME.fullmatch(name) or _CODED_NAME.fullmatch(name) or name == MEMORIES
    if is_ours and name != DEFAULT_NAME:
        return False
    return folder.parent.name == _store_folder.COLLECTIONS and _store_folder.holds_stores(outer)


def lacks_name(connection: Connection, folder: Path, name: str) -> bool:
    return name != folder.name == folder_name_for(name) and _stored_name(connection) != name


def store_name(connection: Connection, name: str) -> None:
    _settings.write_value(connection, "name", to_stored(name))


def folder_name_for(name: str) -> str:
    if _PLAIN_NAME.fullmatch(name):
        return name
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()
    return f"{re.sub('[^A-Za-z0-9_-]', '_', name[:40]).lower()}+{digest[:16]}"


def _stored_name(connection: Connection) -> object:
    return from_stored(_settings.read_value(connection, "name"))


def name_of(folder: Path) -> str:
    """Give the name that opens the named collection in this folder."""
    if _CODED_NAME.fullmatch(folder.name) and folder.name not in _names:
        with closing(_store_folder.connect(folder, read_only=True)) as connections:
            name = connections.run(_stored_name)
        if (
            isinstance(name, str) and folder_name_for(name) == folder.name
        ):  # A restore may bring another's.
            _names[folder.name] = name
    return _names.get(folder.name, folder.name)
