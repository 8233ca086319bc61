"""A query's arguments, and how its candidates are ranked: fusion, diversity, relevance."""

from lvqstore._ranking._query import Query, check_query

__all__ = ["Query", "check_query"]
