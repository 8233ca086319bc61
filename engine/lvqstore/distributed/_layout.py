"""Which shard holds which id, and the files that say so. These functions run on the nodes."""

import hashlib
import json
import os
import shutil
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from lvqstore._collection import Collection
from lvqstore._errors import CorruptionError, FormatVersionError, InvalidArgumentError
from lvqstore._records import Stored
from lvqstore._storage import _store_folder
from lvqstore._system import _files
from lvqstore._system._folder_lock import holding_folder

_VERSION = 1
_LAYOUT = _store_folder.SHARD_LAYOUT
_IDENTITY = ".shard"


def shard_of(id_: Stored, shards: int) -> int:
    """Part of the format."""
    data = id_.encode() if isinstance(id_, str) else id_
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), "little") % shards


@dataclass(frozen=True)
class Layout:
    """Every node keeps a copy. Shards are only ever created while `ready` is false."""

    uid: str
    homes: list[str]  # The name of each shard's node.
    ready: bool = False

    def identity(self, shard: int) -> str:
        return f"shard {shard} of {len(self.homes)} in {self.uid}"


def shard_folder(path: Path, shard: int) -> Path:
    return path / f"shard-{shard:04}"


def holds(path: Path, layout: Layout, shard: int) -> bool:
    folder = shard_folder(path, shard)
    try:
        is_ours = (folder / _IDENTITY).read_text() == layout.identity(shard)
    except FileNotFoundError:
        return False
    return is_ours and _store_folder.has_database(folder)


def survey(path: Path) -> tuple[Layout | None, list[int]]:
    """Give this node's copy of the layout, and the shards on its disk."""
    try:
        fields = json.loads((path / _LAYOUT).read_bytes())
        if (version := fields.pop("version")) > _VERSION:
            raise FormatVersionError(f"{path} has shard layout {version}; this reads {_VERSION}")
        layout = Layout(**fields)
    except FileNotFoundError:
        return None, []
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise CorruptionError(f"{path / _LAYOUT} is damaged: {error}") from None
    return layout, [shard for shard in range(len(layout.homes)) if holds(path, layout, shard)]


def _write(file: Path, text: str) -> None:
    _files.write_whole(file, lambda descriptor: os.write(descriptor, text.encode()))


def _write_layout(path: Path, layout: Layout) -> None:
    _write(path / _LAYOUT, json.dumps({"version": _VERSION, **asdict(layout)}))


def propose(path: Path, layout: Layout) -> Layout:
    """Store the layout unless the node has one, and give the one it has. The first client wins."""
    with _files.reporting(f"create {path}"):
        _files.make_folder(path)
        with holding_folder(path):
            if (existing := survey(path)[0]) is not None:
                return existing
            if names := _store_folder.foreign_names(path):
                raise InvalidArgumentError(
                    f"{path} has no {_LAYOUT}, but holds {names[0]!r}; give a new or empty folder"
                )
            _write_layout(path, layout)
            return layout


def mark_ready(path: Path, layout: Layout) -> None:
    _write_layout(path, replace(layout, ready=True))


def discard(path: Path, layout: Layout) -> None:
    """Remove this layout's files. Another store at that path is left alone."""
    existing, _ = survey(path)
    if existing is not None and existing.uid == layout.uid:
        for shard in range(len(layout.homes)):
            shutil.rmtree(shard_folder(path, shard), ignore_errors=True)
        (path / _LAYOUT).unlink(missing_ok=True)


def claim(path: Path, layout: Layout, shard: int) -> None:
    _write(shard_folder(path, shard) / _IDENTITY, layout.identity(shard))


def create_shard(path: Path, layout: Layout, shard: int, options: dict[str, Any]) -> None:
    """Safe to repeat, and to run for two clients at once."""
    existing, _ = survey(path)
    if existing is not None and not existing.ready:
        Collection(shard_folder(path, shard), **options).close()
        claim(path, layout, shard)
