"""The SQL that reads one column of many records as a single string of JSON."""

import numpy as np

from lvqstore._records import NO_KEYS, Keys
from lvqstore._storage import _record_table
from lvqstore._storage._sqlite import Connection

_ROWS_AT_ONCE = 4_096
_LONGEST = 16_384  # Bytes, so that the string stays small.


def json_texts(
    connection: Connection, column: str, after: int, last: int, among: Keys | None
) -> tuple[Keys, bytes]:
    """Give the next keys in (after, last], and their `metadata`, `id` or `source` as JSON.

    U+001E parts the texts. NULL gives `-`, and a value that must be read by itself gives `?`.
    It is one step of SQLite, since each step waits for the GIL. `among` narrows the keys down to a
    few thousand, which are then read at once.
    """
    condition, values = _record_table.within(after, last, among)
    if among is None:
        first = "(SELECT min(key) FROM records WHERE key > ?1)"
        condition = f"key > ?1 AND key <= min(?2, {first} + {_ROWS_AT_ONCE - 1})"
    value = "metadata" if column == "metadata" else f"json_quote({column})"
    statement = f"""
        SELECT group_concat(key), CAST(group_concat(
            CASE typeof({column}) WHEN 'null' THEN '-' WHEN 'text'
            THEN iif(octet_length({column}) < {_LONGEST}, {value}, '?') ELSE '?' END, char(30)
        ) AS BLOB) FROM records WHERE {condition}"""
    [(keys, texts)] = connection.execute(statement, values)
    return (NO_KEYS, b"") if keys is None else (np.fromstring(keys, np.int64, sep=","), texts)
