"""Keyword and hybrid search on test collections: nDCG@10, and the time to ask and to index.

A collection is a folder with corpus.jsonl and queries.jsonl (`id`, `text`, perhaps `title`) and
qrels.tsv (query, document, grade). It may have corpus-MODEL-f16.npy and queries-MODEL-f16.npy,
and a second set of queries whose files start with `rare-`. The examples' model is always used too,
so put `examples` on PYTHONPATH.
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
MODELS = {"minilm": "MiniLM", "multi": "multilingual MiniLM", "e5": "E5", "qa": "QA MiniLM"}
PASSAGE, ROUNDS = 1_000, 15
TIMED_QUESTIONS, TURN = 400, 20


class TestCollection:
    def __init__(self, folder: Path, prefix: str = "") -> None:
        self.folder, self._prefix = folder, prefix
        self.language = LANGUAGES.get(folder.name.rpartition("-")[2], "english")
        corpus, queries = (self._lines(name) for name in ("corpus", f"{prefix}queries"))
        self.texts = [f"{line.get('title', '')} {line['text']}".strip() for line in corpus]
        self.questions = [line["text"] for line in queries]
        rows = {line["id"]: row for row, line in enumerate(corpus)}
        grades: dict[str, dict[int, float]] = {line["id"]: {} for line in queries}
        for line in (folder / f"{prefix}qrels.tsv").read_text().splitlines():
            query, document, grade = line.split("\t")
            if query in grades and document in rows and float(grade) > 0:
                grades[query][rows[document]] = float(grade)
        self.grades = list(grades.values())

    def _lines(self, name: str) -> list[dict[str, str]]:
        return list(map(json.loads, (self.folder / f"{name}.jsonl").read_bytes().splitlines()))

    def ndcg(self, found: Sequence[list[int]]) -> float:
        def gain(grades: Sequence[float]) -> float:
            return sum(grade / math.log2(rank + 2) for rank, grade in enumerate(grades[:K]))

        return statistics.mean(
            gain([grades.get(row, 0) for row in rows]) / gain(sorted(grades.values())[::-1])
            for rows, grades in zip(found, self.grades, strict=True)
            if grades
        )

    def embeddings(self) -> dict[str, tuple[Any, Any]]:
        import packaged_model

        models = {"WordLlama": (*map(packaged_model.embed, (self.texts, self.questions)),)}
        for file in sorted(self.folder.glob(f"{self._prefix}queries-*-f16.npy")):
            name = file.name.split("-")[-2]
            corpus = np.load(self.folder / f"corpus-{name}-f16.npy")
            models[MODELS.get(name, name)] = corpus, np.load(file)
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


def compare_fusions(test: TestCollection, vectors: Any, queries: Any, home: Path) -> list[float]:
    """Give the nDCG of each side, of reciprocal rank fusion, and of ours."""
    with test.store(home, vectors) as store:

        def found(**how: Any) -> list[list[int]]:
            return [
                [int(hit.id) for hit in store.search(**{"vector": vector, "text": text} | how)]
                for vector, text in zip(queries, test.questions, strict=True)
            ]

        sides = [found(text=None, k=2 * K), found(vector=None, k=2 * K)]
        return list(map(test.ndcg, [*sides, list(map(fuse_ranks, *sides)), found()]))


def report_fusions(folders: list[Path]) -> None:
    """The examples' model is weak, so it gets only its worst row and its best."""

    def gain(name: str) -> float:
        return scores[name][-1] - max(scores[name][:2])

    scores = {}
    for prefix, kind in (("", ""), ("rare-", ", one rare word")):
        for folder in (f for f in folders if (f / f"{prefix}queries.jsonl").exists()):
            test = TestCollection(folder, prefix)
            for model, embedded in test.embeddings().items():
                with tempfile.TemporaryDirectory() as home:
                    name = f"{folder.name}{kind}, {model}"
                    scores[name] = compare_fusions(test, *embedded, Path(home))
    weak = sorted((name for name in scores if name.endswith("WordLlama")), key=gain)
    names = [*(name for name in scores if name not in weak), weak[0], weak[-1]]
    rows = [[name, *(f"{x:.3f}" for x in scores[name]), f"{gain(name):+.3f}"] for name in names]
    header = ["nDCG@10", "vectors", "keywords", "by ranks", "hybrid", "hybrid less the better side"]
    report("fusion", header, rows)


def seconds_to_index(texts: list[str]) -> float:
    """In a new store, which has met no word. Its first search indexes the texts."""
    with Collection() as store:
        store.upsert(range(len(texts)), np.ones((len(texts), 1)), texts)
        with handle_of(store).store.excluding_tasks():
            return seconds(partial(store.search, text="a"))


def report_indexing(tests: list[TestCollection]) -> None:
    """Each gives as many characters as the shortest has."""
    wholes = {test.folder.name: " ".join(test.texts) for test in tests}
    size = min(map(len, wholes.values()))
    times: dict[str, list[float]] = {name: [] for name in wholes}
    for _ in range(ROUNDS):
        for name, whole in wholes.items():
            passages = [whole[at : min(size, at + PASSAGE)] for at in range(0, size, PASSAGE)]
            times[name].append(seconds_to_index(passages))
    medians = [f"{1e3 * statistics.median(taken):.1f}" for taken in times.values()]
    report("indexing", ["", *times], [[f"ms to index {size:,} characters", *medians]])


def report_keywords(tests: list[TestCollection]) -> None:
    rows = []
    for test in tests:
        with tempfile.TemporaryDirectory() as home:
            rows.append(compare_keywords(test, Path(home)))
    header = ["nDCG@10 (ms)", "lvqstore", "Tantivy", "bm25s", "our index over the text"]
    report("keywords", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--only", choices=["keywords", "indexing", "fusion"])
    arguments = parser.parse_args()
    if arguments.only in (None, "keywords"):
        report_keywords(list(map(TestCollection, arguments.folders)))
    if arguments.only in (None, "indexing"):
        report_indexing(list(map(TestCollection, arguments.folders)))
    if arguments.only in (None, "fusion"):
        report_fusions(arguments.folders)


if __name__ == "__main__":
    main()
