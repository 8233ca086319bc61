"""An embedded vector store for documents that keep changing."""

from lvqstore._base import BaseCollection
from lvqstore._collection import Collection
from lvqstore._errors import (
    ClosedError,
    CorruptionError,
    FormatVersionError,
    InvalidArgumentError,
    LockTimeoutError,
    LVQStoreError,
    StorageError,
)
from lvqstore._filters import Filter
from lvqstore._index import Index
from lvqstore._native import simd_level
from lvqstore._records import Hit, Record

__version__ = "0.2.0"

__all__ = [
    "BaseCollection",
    "ClosedError",
    "Collection",
    "CorruptionError",
    "Filter",
    "FormatVersionError",
    "Hit",
    "Index",
    "InvalidArgumentError",
    "LVQStoreError",
    "LockTimeoutError",
    "Record",
    "StorageError",
    "simd_level",
]
