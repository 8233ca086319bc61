"""Writes one store's records as a Parquet file."""

import json
from collections.abc import Iterable
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from lvqstore._cli import _json_lines
from lvqstore._cli._json_lines import Header
from lvqstore._cli._parquet import HEADER_KEY, ColumnNames
from lvqstore._errors import InvalidArgumentError
from lvqstore._records import Floats, Record, _metadata


def write(
    out: IO[bytes], header: Header, pages: Iterable[tuple[list[Record], Floats]], given: ColumnNames
) -> None:
    """Each page becomes a row group."""
    kinds = {
        "id": pa.string(),
        "vector": pa.list_(pa.float32(), header.options.get("dim") or -1),
        "text": pa.large_string(),
        "metadata": pa.large_string(),  # JSON: no struct holds mixed types, or an empty dict.
        "source": pa.string(),
        "payload": pa.large_binary(),
    }
    renamed = {part: name for part, name in given._asdict().items() if name is not None}
    names = [renamed.get(part, part) for part in kinds]
    if len(set(names)) < len(names):
        raise InvalidArgumentError(f"two columns would have the same name: {', '.join(names)}")
    note = json.dumps(_json_lines.header_line(header) | {"columns": renamed})
    schema = pa.schema(list(zip(names, kinds.values(), strict=True)), {HEADER_KEY: note})
    with pq.ParquetWriter(out, schema, use_dictionary=False, write_page_checksum=True) as writer:
        for records, vectors in pages:
            writer.write_table(pa.Table.from_arrays(_columns(records, vectors), schema=schema))


def _columns(records: list[Record], vectors: Floats) -> list[Any]:
    ids, texts, sources = ([_text(r, part) for r in records] for part in ("id", "text", "source"))
    lists = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
    metadatas = [_json_of(record.metadata) for record in records]
    return [ids, lists, texts, metadatas, sources, [record.payload for record in records]]


def _text(record: Record, part: str) -> bytes | None:
    try:
        return None if (text := getattr(record, part)) is None else str.encode(text)
    except UnicodeError:
        raise InvalidArgumentError(
            f"the {part} of record {record.id!r:.200} has a lone surrogate, which Parquet cannot "
            "hold; JSON Lines can"
        ) from None


def _json_of(metadata: dict[str, Any]) -> bytes:
    """A lone surrogate becomes JSON's escape for it."""
    return (_metadata.dumps(metadata) or "{}").encode(errors="backslashreplace")
