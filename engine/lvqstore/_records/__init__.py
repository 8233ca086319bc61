"""What a record is, and the checking and converting of arguments and metadata."""

from lvqstore._records._numbers import MAX_K, NO_KEYS, Floats, Keys
from lvqstore._records._rows import (
    UNNAMED_MODEL,
    Hit,
    Id,
    Record,
    Row,
    Rows,
    Stored,
    as_list,
    check_records,
    check_rows,
    from_stored,
    id_text,
    matching_vectors,
    stored_ids,
    to_hits,
    to_record,
    to_stored,
)
from lvqstore._records._update import Update, check_update

__all__ = [
    "MAX_K",
    "NO_KEYS",
    "UNNAMED_MODEL",
    "Floats",
    "Hit",
    "Id",
    "Keys",
    "Record",
    "Row",
    "Rows",
    "Stored",
    "Update",
    "as_list",
    "check_records",
    "check_rows",
    "check_update",
    "from_stored",
    "id_text",
    "matching_vectors",
    "stored_ids",
    "to_hits",
    "to_record",
    "to_stored",
]
