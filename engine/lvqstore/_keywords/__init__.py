"""Cutting text into terms, and weighing those of a query."""

from lvqstore._keywords._analysis import (
    DEFAULT_LANGUAGE,
    LANGUAGES,
    Analyser,
    WeighedQuery,
    analyser_for,
)
from lvqstore._keywords._counts import TermCounts
from lvqstore._keywords._stemmers import version as stemmer_version

__all__ = [
    "DEFAULT_LANGUAGE",
    "LANGUAGES",
    "Analyser",
    "TermCounts",
    "WeighedQuery",
    "analyser_for",
    "stemmer_version",
]
