"""The FAISS wrapper's habits."""

import os
from pathlib import Path
from typing import Any

from lvqstore import InvalidArgumentError, StorageError
from lvqstore.adapters import holds_store, warn

_PARTS = ("index", "docstore", "index_to_docstore_id")
_STRATEGIES = {
    "COSINE": "cosine",
    "EUCLIDEAN_DISTANCE": "l2",
    "MAX_INNER_PRODUCT": "dot",
    "DOT_PRODUCT": "dot",
}


def take_options(options: dict[str, Any], *, warns: bool) -> bool:
    """Turn `distance_strategy` and `normalize_L2` into a metric. Gives whether either was there."""
    if parts := sorted(options.keys() & _PARTS):
        raise InvalidArgumentError(
            f"{parts[0]}= is one of FAISS's own parts, and lvqstore needs none; make an empty "
            'store with LVQVectorStore(embeddings, metric="l2"), or copy a FAISS with from_store'
        )
    is_given = bool(options.keys() & {"distance_strategy", "normalize_L2"})
    strategy = options.pop("distance_strategy", None)
    normalized = options.pop("normalize_L2", False)
    if strategy is None and not normalized:
        return is_given
    name = str(getattr(strategy, "value", strategy or "COSINE")).upper()
    if name not in _STRATEGIES:
        raise InvalidArgumentError(f"distance_strategy must be one of {', '.join(_STRATEGIES)}")
    metric = "cosine" if normalized else _STRATEGIES[name]
    if options.setdefault("metric", metric) != metric:
        raise InvalidArgumentError(f"metric={options['metric']!r} contradicts {name}")
    if warns and not normalized and name in ("COSINE", "DOT_PRODUCT"):
        warn(
            f"distance_strategy={name} ranks by {metric} here, and by Euclidean distance in FAISS; "
            f"they differ unless vectors are of one length. Write metric={metric!r}."
        )
    return True


def saved_at(folder_path: str | os.PathLike[str], index_name: str) -> Path:
    return Path(folder_path) / f"{index_name}.lvqstore"


def find_saved(folder_path: str | os.PathLike[str], index_name: str) -> Path:
    path = saved_at(folder_path, index_name)
    if not holds_store(path):
        hint = ""
        if holds_store(path.parent):
            hint = "; it is a store itself: open it with LVQVectorStore(embeddings, path=)"
        elif path.with_suffix(".faiss").exists():
            hint = "; it holds a FAISS index: load that with FAISS, and copy it with from_store"
        raise StorageError(f"{folder_path} has no store named {index_name!r}{hint}")
    return path
