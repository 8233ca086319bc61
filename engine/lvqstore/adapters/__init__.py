"""What the framework adapters share. Applications have no need of it."""

from lvqstore._records import as_list
from lvqstore._storage import Entry
from lvqstore._storage._named_collections import DEFAULT_NAME
from lvqstore._storage._settings import HOW_TO_MOVE
from lvqstore._system._progress import progress_bar
from lvqstore._system._warnings import Once, warn
from lvqstore.adapters._batches import PendingBatch, convert_metadata, warn_of_repeats
from lvqstore.adapters._items import Items, NewItem
from lvqstore.adapters._json import from_json, to_json
from lvqstore.adapters._key_values import KeyValues, checked_keys
from lvqstore.adapters._keywords import KeywordReader, all_of, source_or
from lvqstore.adapters._models import ModelMaker
from lvqstore.adapters._moving import Model, Move, Source
from lvqstore.adapters._opening import (
    delete_collection,
    expect_store,
    holds_store,
    holds_vectors,
    introduce_model,
    is_width_in_doubt,
    open_collection,
    require_width,
    reset_collection,
    take_options,
)

__all__ = [
    "DEFAULT_NAME",
    "HOW_TO_MOVE",
    "Entry",
    "Items",
    "KeyValues",
    "KeywordReader",
    "Model",
    "ModelMaker",
    "Move",
    "NewItem",
    "Once",
    "PendingBatch",
    "Source",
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
    "is_width_in_doubt",
    "open_collection",
    "progress_bar",
    "require_width",
    "reset_collection",
    "source_or",
    "take_options",
    "to_json",
    "warn",
    "warn_of_repeats",
]
