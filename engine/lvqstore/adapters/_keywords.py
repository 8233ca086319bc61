"""Reads the `**kwargs` of a search or a delete, so that none that restricts it is ignored.

The names are those of the LangChain and LlamaIndex wrappers of Chroma, FAISS, LanceDB, Milvus,
PGVector, Pinecone and Qdrant.

This has nothing to do with keyword search. Users' pickles name the module, so it cannot be renamed.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sized
from typing import Any

from lvqstore._base import BaseCollection
from lvqstore._errors import InvalidArgumentError
from lvqstore._filters import Filter, _dialect, _tree
from lvqstore._system import _warnings

_USE_FILTER = "write the condition as filter={...}"
_USE_FIELD = "keep that in the metadata and filter on it, or use a folder for each"
_USE_SLICE = "ask for k results, and slice them"
_REFUSED = {
    **dict.fromkeys(("doc_ids", "node_ids", "ref_doc_id", "id", "points_selector"), _USE_FILTER),
    **dict.fromkeys(("sources", "predicates", "routing"), _USE_FILTER),
    **dict.fromkeys(("name", "collection_name", "table_name", "index_name"), _USE_FIELD),
    **dict.fromkeys(("offset", "limit"), _USE_SLICE),
    **dict.fromkeys(
        ("score_threshold", "distance_threshold", "distance_range", "search_distance", "radius"),
        "compare the scores of the results",
    ),
    **dict.fromkeys(("search_kwargs", "vector_store_kwargs", "kwargs"), "pass its items directly"),
    "delete_all": "to delete everything, call collection.clear()",
    "drop_columns": "call update_metadata with remove=",
}
_REFUSED_PARTS = {
    **dict.fromkeys(("filter", "where", "expr"), _USE_FILTER),
    **dict.fromkeys(("namespace", "partition", "shard", "tenant"), _USE_FIELD),
}
# These ask for what is always so here: filtering comes first, and collections never mix.
_ALWAYS_SO = ("prefilter", "collection_only")


def all_of(*filters: Filter | None) -> Filter | None:
    given = [filter for filter in filters if filter is not None]
    return {"$and": given} if len(given) > 1 else next(iter(given), None)


def source_or(key: str) -> str:
    """Name, for `group_by`, a record's source; or if it has none, this key of its metadata."""
    return _tree.SOURCE_OR + key


class KeywordReader(_warnings.Once):
    """One for each adapter, since each warning is given once."""

    def restriction(
        self, collection: BaseCollection, keywords: Mapping[str, Any], known: Collection[str] = ()
    ) -> Filter | None:
        """Give the filter that `filter`, `where`, `where_document` and `ids` make up.

        Any other keyword that would restrict the call raises, as does the name of a stored field.
        The rest are warned of. Those in `known` are the caller's to read.
        """
        parts = []
        for name, value in keywords.items():
            if name in known or (name == "offset" and value == 0):
                continue
            if name not in _APPLIED:
                self._leave_out(collection, name, value)
            elif value is not None:
                parts.append(_APPLIED[name](name, value))
        return all_of(*parts)

    def for_update(self, collection: BaseCollection, keywords: Mapping[str, Any]) -> Filter | None:
        """As `restriction`, but an unknown keyword raises: it may be meant to narrow the write."""
        if unknown := [name for name in keywords if name not in _APPLIED]:
            raise InvalidArgumentError(
                f"update_metadata has no keyword {unknown[0]}=. It takes metadata= and remove=, "
                f"and chooses by {', '.join(f'{name}=' for name in _APPLIED)}"
            )
        return self.restriction(collection, keywords)

    def _leave_out(self, collection: BaseCollection, name: str, value: Any) -> None:
        if name in _ALWAYS_SO and isinstance(value, bool):
            return
        _refuse_if_restricting(name, value)
        on_field: Any = {(name,): {"$exists": True}}
        if collection.get(filter=on_field, limit=1):
            raise InvalidArgumentError(
                f"{name}= names a field of the metadata, but is no option of this call; to "
                f"restrict it, write filter={{{name!r}: {value!r:.80}}}"
            )
        if value is not None:
            self.ignore([name])

    def ignore(self, names: Collection[str], known: Collection[str] = ()) -> None:
        for name in names:
            if name not in known:
                self.warn(name, f"lvqstore has no use for the keyword {name}=, and ignores it")


def _as_filter(name: str, value: Any) -> Any:
    if not isinstance(value, Mapping) and not callable(value):
        raise InvalidArgumentError(f"{name}= must be a dict or a function, not {value!r:.80}")
    return value


def _refuse_if_restricting(name: str, value: Any, within: str = "") -> None:
    if value is None or value is False or (isinstance(value, Sized) and len(value) == 0):
        return
    if name == "offset" and value == 0:
        return
    parts = (advice for part, advice in _REFUSED_PARTS.items() if part in name.lower())
    if advice := _REFUSED.get(name) or next(parts, None):
        raise InvalidArgumentError(
            f"{within}{name}= would restrict this call in another store, but means nothing here; "
            f"{advice}"
        )
    # Milvus takes a radius or an offset two levels inside its search parameters.
    if (
        isinstance(value, Mapping)
        and re.search("param|search_config", name)
        and within.count(".") < 2
    ):
        for inner, item in value.items():
            _refuse_if_restricting(str(inner), item, f"{within}{name}.")


def _on_text(condition: Any, depth: int = 0) -> Filter:
    """Translate Chroma's `where_document`."""
    if not isinstance(condition, Mapping) or depth > _dialect.MAX_NESTING:
        raise InvalidArgumentError(f"where_document needs a dict of operators: {condition!r:.80}")
    parts: list[Filter] = []
    for name, operand in condition.items():
        if name in ("$and", "$or") and isinstance(operand, list | tuple):
            parts.append({name: [_on_text(item, depth + 1) for item in operand]})
        elif name in ("$contains", "$regex"):
            parts.append(_text_test(name, operand))
        elif name in ("$not_contains", "$not_regex"):
            parts.append({"$not": _text_test(name, operand)})
        else:
            raise InvalidArgumentError(
                f"where_document cannot read {name!r}: it takes $contains, $not_contains, $regex "
                "and $not_regex with a string, and $and and $or with a list"
            )
    return all_of(*parts) or {}


def _text_test(name: str, operand: Any) -> Callable[[Any], object]:
    if not isinstance(operand, str) or not operand:  # An empty one would restrict nothing.
        raise InvalidArgumentError(f"{name} in where_document needs some text, not {operand!r:.80}")
    if name.endswith("contains"):
        return lambda record: operand in record.page_content
    try:
        pattern = re.compile(operand)
    except re.error as error:
        raise InvalidArgumentError(f"{name} in where_document is not valid: {error}") from None
    return lambda record: pattern.search(record.page_content)


_APPLIED: dict[str, Callable[[str, Any], Filter]] = {
    "filter": _as_filter,
    "where": _as_filter,
    "where_document": lambda _, condition: _on_text(condition),
    "ids": lambda _, ids: {_tree.ID: {"$in": [ids] if isinstance(ids, str) else ids}},
}
