"""Reads what is searched by keyword: a record's text, and its `keyword_fields`."""

from collections.abc import Sequence
from typing import Any

from lvqstore._filters import _fields
from lvqstore._records import Keys
from lvqstore._storage import Connections, _record_table


def between(
    connections: Connections, fields: Sequence[str], after: int, last: int, among: Keys | None
) -> tuple[list[int], list[bytes], int]:
    """Give the next keys in (after, last], their texts, and the key that it came to.

    A record with nothing to search is left out, and so is one that is deleted meanwhile.
    `among` narrows the keys down to a few thousand.
    """
    keys, texts, reached = connections.run(_record_table.texts_between, after, last, among)
    for field in fields:
        earlier, keys, texts = dict(zip(keys, texts, strict=True)), [], []
        for chunk in _fields.stored(connections, field, after, reached, among):
            values = [_as_text(value).encode(errors="surrogatepass") for value in chunk.values]
            for key, place in zip(chunk.keys.tolist(), chunk.places.tolist(), strict=True):
                # No term spans a space, though one may span a line's end.
                if text := b" ".join(filter(None, (earlier.get(key), values[place]))):
                    keys.append(key)
                    texts.append(text)
    return keys, texts, reached


def _as_text(value: Any) -> str:
    if type(value) in (str, int, float):
        return str(value)
    items = value.values() if type(value) is dict else value if type(value) is list else ()
    return " ".join(filter(None, map(_as_text, items)))
