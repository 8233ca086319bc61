"""What the framework adapters share. Applications have no need of it."""

from lvqstore._records import as_list
from lvqstore.adapters._batches import PendingBatch, convert_metadata
from lvqstore.adapters._keywords import KeywordReader, all_of
from lvqstore.adapters._models import ModelMaker
from lvqstore.adapters._opening import open_collection, reset_collection

__all__ = [
    "KeywordReader",
    "ModelMaker",
    "PendingBatch",
    "all_of",
    "as_list",
    "convert_metadata",
    "open_collection",
    "reset_collection",
]
