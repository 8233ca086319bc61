"""Keyword and hybrid search on test collections: nDCG@10, and the time a question takes.

A collection is a folder with corpus.jsonl and queries.jsonl (`id`, `text`, perhaps `title`) and
qrels.tsv (query, document, grade). The model is the examples', so put `examples` on PYTHONPATH.
"""

import argparse
import json
import math
import statistics
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import keyword_contenders
from benchmarks.keyword_contenders import Ask, K
from benchmarks.measure import report, seconds
from lvqstore import Collection
from lvqstore._collection import handle_of

# By the end of a collection's name. None is for a language without spaces.
LANGUAGES = {"de": "german", "ru": "russian", "ar": "arabic", "hi": "hindi", "th": None, "zh": None}
ALPHAS = (0.3, 0.5, 0.7)
TIMED_QUESTIONS, TURN = 400, 20


class TestCollection:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.language = LANGUAGES.get(folder.name.rpartition("-")[2], "english")
        corpus, queries = (self._lines(name) for name in ("corpus", "queries"))
        self.texts = [f"{line.get('title', '')} {line['text']}".strip() for line in corpus]
        self.questions = [line["text"] for line in queries]
        rows = {line["id"]: row for row, line in enumerate(corpus)}
        grades: dict[str, dict[int, float]] = {line["id"]: {} for line in queries}
        for line in (folder / "qrels.tsv").read_text().splitlines():
            query, document, grade = line.split("\t")
            if query in grades and document in rows and float(grade) > 0:
                grades[query][rows[document]] = float(grade)
        self.grades = list(grades.values())

    def _lines(self, name: str) -> list[dict[str, str]]:
        return list(map(json.loads, (self.folder / f"{name}.jsonl").read_bytes().splitlines()))

    def ndcg(self, found: Sequence[list[int]], part: slice = slice(None)) -> float:
        def gain(grades: Sequence[float]) -> float:
            return sum(grade / math.log2(rank + 2) for rank, grade in enumerate(grades[:K]))

        return statistics.mean(
            gain([grades.get(row, 0) for row in rows]) / gain(sorted(grades.values())[::-1])
            for rows, grades in list(zip(found, self.grades, strict=True))[part]
            if grades
        )

    def embeddings(self) -> dict[str, tuple[Any, Any]]:
        import packaged_model

        models = {"WordLlama": (*map(packaged_model.embed, (self.texts, self.questions)),)}
        stored = [self.folder / f"{name}-mpnet-f16.npy" for name in ("corpus", "queries")]
        if stored[0].exists():
            models["mpnet"] = (*map(np.load, stored),)
        return models  # type: ignore[return-value]

    def store(self, folder: Path, vectors: Any) -> Collection:
        language = "german" if self.language == "german" else None
        store = Collection(folder, language=language)
        store.upsert(range(len(self.texts)), vectors, self.texts)
        store.consolidate()
        return store


def milliseconds_in_turns(contenders: dict[str, Ask], questions: list[str]) -> dict[str, float]:
    """Give each one's median. Its first turn, on other questions, is not counted."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for start in range(0, len(questions), TURN):
        for name, ask in contenders.items():
            times[name] += [seconds(partial(ask, text)) for text in questions[start : start + TURN]]
    return {name: 1e3 * statistics.median(taken[TURN:]) for name, taken in times.items()}


def words_bytes(store: Collection) -> int:
    view = handle_of(store).store.current()
    assert view.words is not None
    return len(view.words.current(view.commit).save(view.index.ids()))


def compare_keywords(test: TestCollection, home: Path) -> list[str]:
    with test.store(home / "words", np.random.default_rng(0).random((len(test.texts), 4))) as store:
        contenders = {
            "lvqstore": keyword_contenders.asking(store),
            "tantivy": keyword_contenders.with_tantivy(test.texts, test.language, home / "tantivy"),
        }
        if test.language is not None:
            contenders["bm25s"] = keyword_contenders.with_bm25s(test.texts, test.language)
        times = milliseconds_in_turns(contenders, test.questions[:TIMED_QUESTIONS])
        cells = [
            f"{test.ndcg(list(map(ask, test.questions))):.3f} ({times[name]:.2f})"
            for name, ask in contenders.items()
        ]
        size = words_bytes(store) / sum(len(text.encode()) for text in test.texts)
    return [test.folder.name, *[*cells, "-"][:3], f"{size:.2f}"]


def fuse_ranks(by_vector: list[int], by_text: list[int]) -> list[int]:
    """Reciprocal rank fusion, with its usual constant."""
    totals: dict[int, float] = {}
    for rank, row in (*enumerate(by_text, 1), *enumerate(by_vector, 1)):
        totals[row] = totals.get(row, 0) + 1 / (60 + rank)
    return sorted(totals, key=lambda row: -totals[row])


def compare_fusions(
    test: TestCollection, vectors: Any, queries: Any, home: Path
) -> list[list[float]]:
    """Give nDCG on the even questions, which the default was chosen on, and on the odd ones."""
    with test.store(home, vectors) as store:

        def found(**how: Any) -> list[list[int]]:
            return [
                [int(hit.id) for hit in store.search(**{"vector": vector, "text": text} | how)]
                for vector, text in zip(queries, test.questions, strict=True)
            ]

        sides = [found(text=None, k=2 * K), found(vector=None, k=2 * K)]
        by_ranks = list(map(fuse_ranks, *sides))
        ways = [*sides, found(), *(found(alpha=alpha) for alpha in ALPHAS), by_ranks]
    return [[test.ndcg(way, slice(half, None, 2)) for way in ways] for half in (0, 1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--only", choices=["keywords", "fusion"])
    arguments = parser.parse_args()
    by_keywords, by_fusion = [], {}
    for test in map(TestCollection, arguments.folders):
        with tempfile.TemporaryDirectory() as home:
            if arguments.only != "fusion":
                by_keywords.append(compare_keywords(test, Path(home)))
            for model, embedded in (
                {} if arguments.only == "keywords" else test.embeddings()
            ).items():
                name = f"{test.folder.name}, {model}"
                by_fusion[name] = compare_fusions(test, *embedded, Path(home, model))
    if by_keywords:
        header = ["nDCG@10 (ms)", "lvqstore", "Tantivy", "bm25s", "our index over the text"]
        report("keywords", header, by_keywords)
    if by_fusion:
        by_fusion["mean"] = np.mean(list(by_fusion.values()), axis=0).tolist()
        header = [
            "nDCG@10",
            "vectors",
            "keywords",
            "hybrid",
            *(f"alpha={a}" for a in ALPHAS),
            "by ranks",
        ]
        for half, table in enumerate(("fusion-learn", "fusion")):
            rows = [[name, *(f"{x:.3f}" for x in both[half])] for name, both in by_fusion.items()]
            report(table, header, rows)


if __name__ == "__main__":
    main()
