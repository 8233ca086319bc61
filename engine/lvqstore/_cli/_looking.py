"""The commands that show records: `get`, `search` and `distinct`. They only read."""

import argparse
import json
import re
from typing import Any

from lvqstore._collection import Collection
from lvqstore._errors import InvalidArgumentError, StorageError
from lvqstore._records import MAX_K, Hit, Record, _numbers
from lvqstore._storage import _named_collections, _store_folder
from lvqstore._system import _warnings

_SHOWN_CHARACTERS = 200  # Of a hit's text.
_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f]")


def filter_of(text: str) -> Any:
    try:
        parsed = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise argparse.ArgumentTypeError(f"it is not JSON: {error}") from None
    if not isinstance(parsed, dict):
        raise argparse.ArgumentTypeError('it must be a JSON object, such as {"year": 2024}')
    return parsed


def get(arguments: argparse.Namespace) -> str | None:
    with _open(arguments) as collection:
        ids = arguments.ids or None
        records = collection.get(ids, filter=arguments.filter, limit=arguments.limit)
        known = {record.id for record in collection.get(ids or [])}
    for id_ in dict.fromkeys(ids or ()):
        if id_ not in known:
            _warnings.warn(_unknown(id_))
    if arguments.json:
        return json.dumps(list(map(_as_json, records)))
    return "\n\n".join(_as_text(record.id, record, None) for record in records) or None


def search(arguments: argparse.Namespace) -> str | None:
    if (arguments.like is None) == (not arguments.words):
        raise InvalidArgumentError("search needs words or --like ID; one of the two")
    k, filter = _numbers.integer("-k", arguments.k, 0, MAX_K - 1), arguments.filter
    with _open(arguments) as collection:
        if arguments.like is None:
            hits = collection.search(text=" ".join(arguments.words), k=k, filter=filter)
        elif found := collection.get([arguments.like], vectors=True):
            nearest = collection.search(found[0].vector, k + 1, filter=filter)
            hits = [hit for hit in nearest if hit.id != arguments.like][:k]
        else:
            raise InvalidArgumentError(_unknown(arguments.like))
    if arguments.json:
        return json.dumps([{"id": hit.id, "score": hit.score} | _as_json(hit) for hit in hits])
    shown = (_as_text(f"{hit.score:.4f}  {hit.id}", hit, _SHOWN_CHARACTERS) for hit in hits)
    return "\n\n".join(shown) or None


def distinct(arguments: argparse.Namespace) -> str | None:
    with _open(arguments) as collection:
        counted = collection.distinct(arguments.field, filter=arguments.filter)
    if arguments.json:
        return json.dumps([{"value": value, "count": count} for value, count in counted])
    width = len(str(counted[0][1])) if counted else 0
    return "\n".join(f"{count:>{width}}  {_json(value)}" for value, count in counted) or None


def _open(arguments: argparse.Namespace) -> Collection:
    folder = _named_collections.folder_of(arguments.store, arguments.collection)
    if folder != arguments.store and not folder.exists():
        names = ", ".join(_named_collections.names_in(arguments.store)) or "none"
        raise StorageError(
            f"there is no collection {arguments.collection!r:.80}; the folder has: {names:.500}"
        )
    _store_folder.require_store(folder)
    return Collection(folder, read_only=True)


def _unknown(id_: str) -> str:
    return f"there is no record with the id {id_!r:.80}"


def _as_json(record: Record | Hit) -> dict[str, Any]:
    return {name: getattr(record, name) for name in ("id", "text", "metadata", "source")}


def _as_text(heading: str, record: Record | Hit, most: int | None) -> str:
    lines = [_printable(heading)]
    if record.source is not None:
        lines.append(f"source: {_printable(record.source)}")
    if record.metadata:
        lines.append(_json(record.metadata))
    if text := record.text:
        cut = text if most is None or len(text) <= most else text[:most] + "..."
        lines += map(_printable, cut.splitlines() if most is None else [" ".join(cut.split())])
    return "\n  ".join(lines)


def _json(value: Any) -> str:
    return _printable(json.dumps(value, ensure_ascii=False))


def _printable(text: str) -> str:
    """A stored text must not be able to send a terminal its commands."""
    return _CONTROL.sub(lambda match: f"\\u{ord(match[0]):04x}", text)
