"""Turns SelfQueryRetriever's structured queries into lvqstore filters."""

import datetime
from typing import Any

from langchain_core.structured_query import (
    Comparator,
    Comparison,
    Operation,
    Operator,
    StructuredQuery,
    Visitor,
)

from lvqstore import Filter


def _operand(value: Any) -> Any:
    """Dates arrive as {"type": "date", "date": "2024-05-01"}, and datetimes likewise."""
    if isinstance(value, list | tuple):
        return [_operand(item) for item in value]
    if isinstance(value, dict) and value.get("type") in ("date", "datetime"):
        text = value[value["type"]]
        kind = datetime.date if value["type"] == "date" else datetime.datetime
        try:
            return kind.fromisoformat(text)
        except ValueError:
            return text
    return value


def _as_text(value: Any) -> Any:
    """The parser takes any string that looks like a date for one."""
    is_date = isinstance(value, dict) and value.get("type") in ("date", "datetime")
    return value[value["type"]] if is_date else value


class LVQTranslator(Visitor):
    """Pass as `structured_query_translator=` to `SelfQueryRetriever`.

    `like` ignores case, and without a `%` it matches anywhere in the value. For `like` and
    `contain`, an operand that looks like a date is read as text.

    Args:
        filter: Applied to every search. The retriever drops a filter in its `search_kwargs` as soon
            as the model writes one, so a tenant's filter belongs here.
    """

    allowed_comparators = tuple(Comparator)
    allowed_operators = tuple(Operator)

    def __init__(self, *, filter: Filter | None = None) -> None:
        self._filter = filter

    def visit_comparison(self, comparison: Comparison) -> dict[str, Any]:
        """Translate a test of one field."""
        self._validate_func(comparison.comparator)
        name, value = f"${comparison.comparator.value}", _operand(comparison.value)
        if comparison.comparator == Comparator.CONTAIN:
            items = comparison.value if isinstance(value, list) else [comparison.value]
            # A date is sought as text, and also among a list's dates, however those are spelt.
            texts, dates = [_as_text(item) for item in items], _operand(items)
            name, value = "$any", texts + [d for d in dates if isinstance(d, datetime.date)]
        elif comparison.comparator == Comparator.LIKE:
            text = str(_as_text(comparison.value))
            name, value = "$ilike", text if "%" in text else f"%{text}%"
        elif name in ("$in", "$nin") and not isinstance(value, list):
            value = [value]
        return {comparison.attribute: {name: value}}

    def visit_operation(self, operation: Operation) -> dict[str, Any]:
        """Translate an and, an or, or a not."""
        self._validate_func(operation.operator)
        return {f"${operation.operator.value}": [part.accept(self) for part in operation.arguments]}

    def visit_structured_query(
        self, structured_query: StructuredQuery
    ) -> tuple[str, dict[str, Any]]:
        """Return the query's text, and the keywords for its search."""
        written = structured_query.filter.accept(self) if structured_query.filter else None
        parts = [part for part in (self._filter, written) if part is not None]
        if not parts:
            return structured_query.query, {}
        return structured_query.query, {"filter": parts[0] if len(parts) == 1 else {"$and": parts}}
