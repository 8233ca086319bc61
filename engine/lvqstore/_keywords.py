"""Keyword search: BM25 on a contentless FTS5 table, written in the records' own transaction."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Any

import apsw

from lvqstore import _settings, _sqlite
from lvqstore._records import from_stored
from lvqstore._sqlite import Connection

# Scripts written without spaces, or (Hangul) with endings attached: each character is a token.
_UNSPACED = "\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff\uac00-\ud7a3\uf900-\ufaff\U00020000-\U000323af"
_UNSPACED_CHARACTER = re.compile(f"[{_UNSPACED}]")
_PIECE = re.compile(f"[{_UNSPACED}]|[^\\W_{_UNSPACED}]+")
_UNUSABLE = re.compile("[\0\ud800-\udfff]")
_ACCENT = re.compile("[\u0300-\u036f]")

_MAX_QUERY_TERMS = 256
_MAX_QUERY_LENGTH = 65_536  # Characters: a query may repeat a few terms without end.
_STALE = "keywords_stale"  # Set by a write from a SQLite that lacks FTS5.

# FTS5 scores every record it matches, so only the rarest terms, up to this many records in all,
# nominate records. Commoner terms add to those records' scores, unless nearly worthless.
_NOMINATIONS = 1_000
_WORTHLESS_SHARE = 0.1


def available() -> bool:
    return "ENABLE_FTS5" in apsw.compile_options


def _fold(text: str) -> str:
    if text.isascii():
        return text.replace("\0", " ")
    plain = _ACCENT.sub("", unicodedata.normalize("NFKD", _UNUSABLE.sub(" ", text)).casefold())
    return unicodedata.normalize("NFC", plain)


def _indexed(entries: Iterable[tuple[int, Any]]) -> list[tuple[int, str]]:
    """Part of the format: FTS5 deletes an entry only when given the text it indexed."""
    folded = ((key, _fold(from_stored(text))) for key, text in entries if text)
    return [
        (key, text if text.isascii() else _UNSPACED_CHARACTER.sub(r" \g<0> ", text))
        for key, text in folded
    ]


def _writable(connection: Connection) -> bool:
    if not available():
        _settings.set_note(connection, _STALE, 1)
    return available() and not is_stale(connection)


def is_stale(connection: Connection) -> bool:
    return bool(_settings.note(connection, _STALE))


def add(connection: Connection, entries: Iterable[tuple[int, Any]]) -> None:
    if _writable(connection):
        connection.executemany("INSERT INTO words (rowid, text) VALUES (?, ?)", _indexed(entries))


def remove(connection: Connection, entries: Iterable[tuple[int, Any]]) -> None:
    if _writable(connection):
        statement = "INSERT INTO words (words, rowid, text) VALUES ('delete', ?, ?)"
        connection.executemany(statement, _indexed(sorted(entries)))  # FTS5 is slow out of order.


def drop(connection: Connection) -> None:
    if available():
        connection.execute("DROP TABLE IF EXISTS words")


def rebuild(connection: Connection) -> None:
    """Index the records that there are now."""
    _settings.set_note(connection, _STALE, int(not available()))
    if available():
        drop(connection)
        connection.execute(
            "CREATE VIRTUAL TABLE words USING fts5(text, content='', tokenize='porter unicode61')"
        )
        with closing(connection.execute("SELECT key, text FROM records ORDER BY key")) as cursor:
            while entries := list(itertools.islice(cursor, 4096)):
                add(connection, entries)


def purge(connection: Connection) -> None:
    """Merge away the words of deleted records."""
    if _writable(connection):
        _sqlite.interruptible(connection, "INSERT INTO words (words) VALUES ('optimize')")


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


def search(
    connection: Connection,
    text: str,
    k: int,
    records: int,
    common_counts: dict[str, int],
    admitted: Callable[[list[int]], Iterable[bool]],
) -> list[tuple[int, float]]:
    """Give the k best (key, score) among the admitted records that have any of the words.

    `common_counts` is the caller's cache of how many records have each common term.
    """
    worthless = max(_NOMINATIONS, int(records * _WORTHLESS_SHARE))
    counts = {
        term: common_counts.get(term) or _count(connection, term, 2 * worthless)
        for term in query_terms(text)
    }
    common_counts.update({term: count for term, count in counts.items() if count > _NOMINATIONS})
    terms = sorted((term for term in counts if counts[term]), key=counts.__getitem__)
    totals = list(itertools.accumulate(counts[term] for term in terms))
    nominating = max(1, sum(total <= _NOMINATIONS for total in totals))
    best: dict[int, float] = {}
    while len(best) < k and nominating <= len(terms):
        rare = " OR ".join(terms[:nominating])
        common = " OR ".join(term for term in terms[nominating:] if counts[term] <= worthless)
        # A record with no common term gets its whole score from the first query, any other from
        # the second.
        best = _top(connection, rare, k, admitted)
        if common and best:
            best |= _top(connection, f"({rare}) AND ({common})", k, admitted)
        nominating = nominating + 1 if nominating == len(terms) else min(2 * nominating, len(terms))
    return sorted(best.items(), key=lambda item: (-item[1], item[0]))[:k]


def _count(connection: Connection, term: str, limit: int) -> int:
    statement = "SELECT count(*) FROM (SELECT 1 FROM words WHERE words MATCH ? LIMIT ?)"
    [(count,)] = connection.execute(statement, (term, limit))
    return int(count)


def _top(
    connection: Connection,
    query: str,
    k: int,
    admitted: Callable[[list[int]], Iterable[bool]],
) -> dict[int, float]:
    statement = "SELECT rowid, -bm25(words) FROM words WHERE words MATCH ? ORDER BY 2 DESC, 1"
    found: list[tuple[int, float]] = []
    with closing(connection.execute(statement, (query,))) as cursor:
        size = min(k, 4096)
        while len(found) < k and (rows := list(itertools.islice(cursor, size))):
            found += itertools.compress(rows, admitted([key for key, _ in rows]))
            size = min(4 * size, 4096)
    return dict(found[:k])
