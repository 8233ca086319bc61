"""Cutting text into words, and choosing the best matches by BM25."""

from lvqstore._keywords._analysis import indexed_text
from lvqstore._keywords._scoring import best_matches

__all__ = ["best_matches", "indexed_text"]
