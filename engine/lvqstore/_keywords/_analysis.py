"""Cuts texts and queries alike into terms. docs/keywords.md has the rules.

A text's terms are those of its whitespace-separated chunks, each taken by itself. So the index
asks about a chunk only once, and remembers the answer. It first cuts quotes, brackets and stops off
the chunk's ends (native/words/chunks.cpp), which must change none of its terms; and it joins the
chunks of a word that a line's end has cut. It finds the terms of most unspaced runs by itself
(native/words/letters.cpp), so a change to those must be made there too.
"""

import operator
import re
import unicodedata
from functools import cache, lru_cache
from itertools import chain, islice, pairwise, repeat
from typing import NamedTuple, TypeAlias

from lvqstore._keywords import _stemmers
from lvqstore._keywords._characters import CLEANED, FOLDED, HIDDEN_JOIN, KINDS, script_of
from lvqstore._keywords._function_words import function_words_of
from lvqstore._system._waiting import giving_way

_RULES_VERSION = 1  # Raise it whenever a text's terms change: indexes are then made anew.

DEFAULT_LANGUAGE, NO_LANGUAGE = "english", "none"
LANGUAGES = (*_stemmers.INSTALLED, NO_LANGUAGE)
# The first of a script's languages is its default. All that are not here are written in Latin.
_LANGUAGES_BY_SCRIPT = {
    "CYRILLIC": ("russian", "serbian"),
    "GREEK": ("greek",),
    "ARMENIAN": ("armenian",),
    "ARABIC": ("arabic", "persian"),
    "HEBREW": (NO_LANGUAGE, "yiddish"),
    "DEVANAGARI": ("hindi", "nepali"),
    "TAMIL": ("tamil",),
}
_NOT_IN_LATIN = {name for names in _LANGUAGES_BY_SCRIPT.values() for name in names} - {"serbian"}

_MAX_QUERY_TERMS = 256
_MAX_QUERY_LENGTH = 65_536  # Characters: a query may repeat a few terms without end.
_LONGEST_REMEMBERED_QUERY = 1_024
_LONGEST_TERM = 128
_TERMS_IN_A_WORD = 4  # A chunk with more, such as a Chinese sentence, counts as several words.
_MOST_PAIRED = 16  # A compound of more pieces is a URL or a key, whose pairs nobody seeks.

# A term's weight in a query, if not 1.
_TECHNICAL = 2.0
_PLAINEST_SPELLING, _OWN_SPELLING = 0.6, 0.5
_HINT = 0.2  # Of a term that repeats what others say, and serves to break their ties.
_FUNCTION_WORD = 0.1

_PUNCTUATION = "\"'()[]{}*,;:!?"

Weighted: TypeAlias = list[tuple[str, float]]

# These match a text's kinds of character, not the text.
_TOKEN = re.compile(
    rf"""(?P<unspaced> u [um{HIDDEN_JOIN}]* )
    | (?P<prefix> (?<![^ "'(\[{{*]) (?: [.$@\#] | -- ) (?=[Aa]) )?
      (?P<body> [Aa0][Aam0]* (?: (?: [-.,'"@=&?+] | [_:/\\{HIDDEN_JOIN}]+ | -> ) [Aa0][Aam0]* )* )
      (?P<suffix> \+\+ | [+\#](?![Aa0]) )?""",
    re.VERBOSE,
)
_PIECE = re.compile(r"0+(?:[.,]0+)*|(?:Am*)+(?=Am*a[am]*a)|(?:Am*)+[am]*|a[am]*")
_CLUSTER = re.compile("um*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?")
_PLAIN_WORD = re.compile("A?a[am]*")
_NOT_DIGITS = re.compile(r"\D")
_MEANINGFUL_JOIN = re.compile(r"[._@/:\\]")


class WeighedQuery(NamedTuple):
    terms: dict[str, float]  # The distinct ones, each with the greatest of its weights.
    words: float  # Its length.


class Analyser:
    """Thread-safe. Get one from `analyser_for`."""

    def __init__(self, language: str) -> None:
        self.name = f"rules {_RULES_VERSION}, snowball {_stemmers.version()}, {language}"
        latin = DEFAULT_LANGUAGE if language in _NOT_IN_LATIN else language
        chosen = {"LATIN": latin} | {
            script: language if language in names else names[0]
            for script, names in _LANGUAGES_BY_SCRIPT.items()
        }
        chosen = {s: name for s, name in chosen.items() if NO_LANGUAGE not in (name, language)}
        self._stemmers = {script: _stemmers.stemmer_of(name) for script, name in chosen.items()}
        self._stem_latin = self._stemmers.get("LATIN", str)
        self._function_words = frozenset(chain(*map(function_words_of, chosen.values())))
        self._remembered = lru_cache(8_192)(self._weigh)

    def terms(self, chunk: str) -> list[str]:
        """Give a chunk's terms, with repeats."""
        return [term for term, _ in self._weigh(chunk, is_query=False)]

    def terms_by_line(self, chunks: bytes) -> bytes:
        """Give a line of terms, parted by spaces, for each line of UTF-8."""
        lines = chunks.decode(errors="replace").split("\n")[:-1]
        return "".join([f"{' '.join(self.terms(line))}\n" for line in giving_way(lines)]).encode()

    def weigh_query(self, text: str) -> WeighedQuery:
        weigh = self._remembered if len(text) <= _LONGEST_REMEMBERED_QUERY else self._weigh
        chunks = list(filter(None, map(weigh, text[:_MAX_QUERY_LENGTH].split())))
        words = sum([n / _TERMS_IN_A_WORD if n > _TERMS_IN_A_WORD else 1 for n in map(len, chunks)])
        pairs = list(chain.from_iterable(chunks))
        weights = dict(sorted(pairs, key=operator.itemgetter(1)))
        if len(weights) > _MAX_QUERY_TERMS:
            weights = {term: weights[term] for term in islice(dict(pairs), _MAX_QUERY_TERMS)}
        return WeighedQuery(weights, words)

    def _weigh(self, chunk: str, is_query: bool = True) -> Weighted:
        word = chunk.strip(_PUNCTUATION)
        if word.isascii() and word.isalpha() and word[1:].islower():  # Most are; this is quicker.
            word = word[:_LONGEST_TERM].lower()
            weight = _FUNCTION_WORD if word in self._function_words else 1
            return [(self._stem_latin(word) or word, weight)]
        if word.isascii() and word.isdigit():
            return [(word[:_LONGEST_TERM], 1)]
        text = unicodedata.normalize("NFC", chunk.translate(CLEANED))
        word = text.strip(_PUNCTUATION + " ")
        if _PLAIN_WORD.fullmatch(word.translate(KINDS)):
            return self._word_terms(word)
        return self._token_terms(text, is_query)

    def _token_terms(self, text: str, is_query: bool) -> Weighted:
        kinds, found = text.translate(KINDS), []
        for token in _TOKEN.finditer(kinds):
            if token["unspaced"]:
                found += _unspaced_terms(text[token.start() : token.end()], is_query)
                continue
            start, end = token.span("body")
            spans = [piece.span() for piece in _PIECE.finditer(kinds, start, end)]
            if len(spans) == 1 and token[0] == token["body"] and "0" not in token[0]:
                found += self._word_terms(text[start:end])
                continue
            parts, wholes = self._compound_terms(text, spans, token["prefix"], token["suffix"])
            scale = _weight_of_whole(token[0])
            found += parts + [(term, scale * weight) for term, weight in wholes]
        return found

    def _word_terms(self, word: str) -> Weighted:
        """Stem the word without its accents, and also with them, so exact matches rank first."""
        spelt = unicodedata.normalize("NFC", word[:_LONGEST_TERM].casefold())
        if not (plain := spelt.translate(FOLDED)):
            return []
        stem = self._stemmers.get(script_of(plain[0]), str)
        first = stem(plain) or plain
        second = first if spelt == plain else stem(spelt) or spelt
        found: Weighted = [(first, 1)]
        if word[2:] and word[-1] == "s" and word[:-1].isupper():  # Stemmers keep that of GPUs.
            first = stem(plain[:-1]) or plain[:-1]
        if second != first:
            found = [(first, _PLAINEST_SPELLING), (second, _OWN_SPELLING)]
        if plain not in (first, second) and "m" in plain.removeprefix(first).translate(KINDS):
            found.append((plain, _HINT))  # The stem lacks a vowel sign, which may tell words apart.
        if spelt in self._function_words and (word == "I" or not word.isupper()):  # Not IT, or WHO.
            return [(term, weight * _FUNCTION_WORD) for term, weight in found]
        return found

    def _compound_terms(
        self, text: str, spans: list[tuple[int, int]], prefix: str | None, suffix: str | None
    ) -> tuple[Weighted, Weighted]:
        """Give the terms of the pieces and their pairs; and the other terms, which are wholes."""
        pieces = [text[start:end] for start, end in spans]
        joins = [text[left[1] : right[0]] for left, right in pairwise(spans)]
        if joins[-1:] == ["'"] and pieces[-1] in "sS":  # A possessive.
            del pieces[-1], joins[-1], spans[-1]
        parts: Weighted = []
        wholes: Weighted = []
        for place, piece in enumerate(pieces):
            if not piece[0].isdigit():
                parts += self._word_terms(piece)
            elif piece.isdigit() or _THOUSANDS.fullmatch(piece):
                pieces[place] = piece.replace(",", "")
                parts += _literal(pieces[place])
            else:
                parts += chain.from_iterable(map(_literal, _NOT_DIGITS.split(piece)))
                wholes += _literal(piece)
        if 2 < len(pieces) <= _MOST_PAIRED:
            for place, join in enumerate(joins):
                parts += self._joined(pieces[place : place + 2], [join])
        if joins:
            wholes += self._joined(pieces, joins)
        literal = text[spans[0][0] : spans[-1][1]]
        if _MEANINGFUL_JOIN.search("".join(joins)):
            wholes += _literal(literal)
        if prefix:
            wholes += _literal(prefix + literal)
        if suffix and not pieces[-1].isdigit():
            wholes += _literal(pieces[-1] + suffix)
            if len(literal) == 1:  # C++ is not C.
                parts = []
        known = dict(parts)
        return parts, [pair for pair in dict(wholes).items() if pair[0] not in known]

    def _joined(self, pieces: list[str], joins: list[str]) -> Weighted:
        """What joins two pieces counts only between digits: XK-42 is XK42, but 4-2 is not 42."""
        whole = pieces[0]
        for join, piece in zip(joins, pieces[1:], strict=True):
            is_kept = whole[-1].isdigit() and piece[0].isdigit()
            whole += join.replace(HIDDEN_JOIN, "") + piece if is_kept else piece
        has_digits = any(piece[0].isdigit() for piece in pieces)
        return _literal(whole) if has_digits else self._word_terms(whole)


def _weight_of_whole(kinds: str) -> float:
    """Words with hyphens between them say little more than they do apart."""
    if kinds.strip("Aam-'" + HIDDEN_JOIN) or "aA" in kinds or kinds.startswith("-"):
        return _TECHNICAL
    return _HINT if "-" in kinds else 1


def _literal(text: str) -> Weighted:
    return [(text[:_LONGEST_TERM].casefold().translate(FOLDED), 1)]


def _unspaced_terms(run: str, is_query: bool) -> Weighted:
    """Letters, each with its marks, and their pairs.

    A query seeks single letters only if it has no pair; or, as a hint, ideographs in a phrase.
    """
    run = run.replace(HIDDEN_JOIN, "").translate(FOLDED)
    kinds = run.translate(KINDS)
    units = (
        [run[m.start() : m.end()][:8] for m in _CLUSTER.finditer(kinds)] if "m" in kinds else [*run]
    )
    pairs: Weighted = list(zip(map(operator.add, units, units[1:]), repeat(1)))
    if not (is_query and pairs):
        return [*zip(units, repeat(1)), *pairs]
    if len(pairs) > 1:
        pairs += [(unit, _HINT) for unit in units if script_of(unit[0]) == "CJK"]
    return pairs


analyser_for = cache(Analyser)
