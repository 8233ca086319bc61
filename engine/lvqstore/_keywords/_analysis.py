"""Folds texts and queries alike, and cuts a query into terms."""

import itertools
import re
import unicodedata

# Scripts written without spaces, or (Hangul) with endings attached: each character is a token.
_UNSPACED = "\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff\uac00-\ud7a3\uf900-\ufaff\U00020000-\U000323af"
_UNSPACED_CHARACTER = re.compile(f"[{_UNSPACED}]")
_PIECE = re.compile(f"[{_UNSPACED}]|[^\\W_{_UNSPACED}]+")
_UNUSABLE = re.compile("[\0\ud800-\udfff]")
_ACCENT = re.compile("[\u0300-\u036f]")

_MAX_QUERY_TERMS = 256
_MAX_QUERY_LENGTH = 65_536  # Characters: a query may repeat a few terms without end.


def _fold(text: str) -> str:
    if text.isascii():
        return text.replace("\0", " ")
    plain = _ACCENT.sub("", unicodedata.normalize("NFKD", _UNUSABLE.sub(" ", text)).casefold())
    return unicodedata.normalize("NFC", plain)


def indexed_text(text: str) -> str:
    """Part of the format: FTS5 deletes an entry only when given the text that it indexed."""
    folded = _fold(text)
    return folded if folded.isascii() else _UNSPACED_CHARACTER.sub(r" \g<0> ", folded)


def query_terms(text: str) -> list[str]:
    """Give quoted FTS5 phrases of letters and digits alone, so that no syntax gets through.

    Pieces that touch, as in a part number or in Chinese, are also sought as pairs.
    """
    terms: dict[str, None] = {}
    for word in _fold(text[:_MAX_QUERY_LENGTH]).split():
        pieces = _PIECE.findall(word)
        spaced = [piece for piece in pieces if not _UNSPACED_CHARACTER.match(piece)]
        singles = pieces if len(pieces) - len(spaced) < 2 else spaced
        for term in itertools.chain(singles, map(" ".join, itertools.pairwise(pieces))):
            terms[f'"{term.lower()}"'] = None
            if len(terms) == _MAX_QUERY_TERMS:
                return list(terms)
    return list(terms)
