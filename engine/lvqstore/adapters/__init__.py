"""What the framework adapters share. Applications have no need of it."""

from lvqstore._records import as_list
from lvqstore._storage import Entry
from lvqstore._storage._named_collections import DEFAULT_NAME
from lvqstore._system._progress import progress_bar
from lvqstore._system._warnings import Once, warn
from lvqstore.adapters._batches import PendingBatch, convert_metadata, warn_of_repeats
from lvqstore.adapters._items import Items, NewItem
from lvqstore.adapters._json import from_json, to_json
from lvqstore.adapters._key_values import KeyValues, checked_keys
from lvqstore.adapters._keywords import KeywordReader, all_of
from lvqstore.adapters._models import ModelMaker
from lvqstore.adapters._opening import (
    delete_collection,
    expect_store,
    holds_store,
    holds_vectors,
    introduce_model,
    open_collection,
    reset_collection,
    take_keyword_options,
)

__all__ = [
    "DEFAULT_NAME",
    "Entry",
    "Items",
    "KeyValues",
    "KeywordReader",
    "ModelMaker",
    "NewItem",
    "Once",
    "PendingBatch",
    "all_of",
    "as_list",
    "checked_keys",
    "convert_metadata",
    "delete_collection",
    "expect_store",
    "from_json",
    "holds_store",
    "holds_vectors",
    "introduce_model",
    "open_collection",
    "progress_bar",
    "reset_collection",
    "take_keyword_options",
    "to_json",
    "warn",
    "warn_of_repeats",
]
