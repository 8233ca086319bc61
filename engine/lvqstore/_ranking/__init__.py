"""A query's arguments, and how its candidates are ranked: fusion, diversity, relevance."""

from lvqstore._ranking._background import Background
from lvqstore._ranking._fusion import Fusion
from lvqstore._ranking._query import Query, Statistics, check_query

__all__ = ["Background", "Fusion", "Query", "Statistics", "check_query"]
