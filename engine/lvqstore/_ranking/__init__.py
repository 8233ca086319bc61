"""A query's arguments, and how its candidates are ranked: fusion, diversity, relevance."""

from lvqstore._ranking._background import Background
from lvqstore._ranking._fusion import Fusion
from lvqstore._ranking._query import Grouping, Queries, Statistics

__all__ = ["Background", "Fusion", "Grouping", "Queries", "Statistics"]
