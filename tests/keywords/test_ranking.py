"""Keyword scores against a plain BM25, through every state of the index of words."""

import math
import pickle
import shutil
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lvqstore import Collection
from lvqstore._cli._check import find_problems
from lvqstore._filters import _matching
from lvqstore._keywords import _analysis
from lvqstore._store import _search
from lvqstore._upkeep import Task
from support import (
    ROOT,
    apart,
    digest,
    embeddings,
    ids_of,
    owner,
    run_tasks,
    save_snapshot,
    view_of,
)

LETTERS = "bcdfghjklmnpqrtvwxz"
WORDS = [f"q{a}{b}{c}q" for a in LETTERS for b in LETTERS for c in LETTERS]  # None has a stem.


def some_words(random, count):
    return [WORDS[n % len(WORDS)] for n in random.zipf(1.2, count)]


class Model:
    def __init__(self, store, seed=0):
        self.store, self.random, self.texts = store, np.random.default_rng(seed), {}

    def upsert(self, ids):
        texts = [some_words(self.random, self.random.integers(0, 40)) for _ in ids]
        vectors = self.random.normal(size=(len(ids), 4))
        self.store.upsert(ids, vectors, map(" ".join, texts), [{"n": n % 100} for n in ids])
        self.texts |= {n: Counter(text) for n, text in zip(ids, texts, strict=True)}

    def delete(self, ids):
        self.store.delete(ids)
        for n in ids:
            self.texts.pop(n, None)

    def scores(self, words):
        lengths = {n: text.total() for n, text in self.texts.items() if text}
        average, scores = sum(lengths.values()) / len(lengths), Counter()
        for word in set(words):
            holders = {n: text[word] for n, text in self.texts.items() if word in text}
            rarity = math.log(1 + (len(lengths) - len(holders) + 0.5) / (len(holders) + 0.5))
            for n, count in holders.items():
                divisor = count + 1.2 * (0.25 + 0.75 * lengths[n] / average)
                scores[n] += rarity * count * 2.2 / divisor
        return scores

    def check(self, store=None, questions=4):
        for _ in range(questions):
            words = some_words(self.random, self.random.integers(1, 9))
            scores = self.scores(words)
            for k, filter, passes in (
                (10, None, lambda n: True),
                (300, None, lambda n: True),
                (10, {"n": 7}, lambda n: n % 100 == 7),
                (3, {"n": {"$lt": 50}}, lambda n: n % 100 < 50),
                (10, lambda metadata: metadata["n"] % 4 == 0, lambda n: n % 4 == 0),
            ):
                hits = (store or self.store).search(text=" ".join(words), k=k, filter=filter)
                wanted = {n: score for n, score in scores.items() if passes(n)}
                best = sorted(wanted.values(), reverse=True)[:k]
                assert [hit.score for hit in hits] == pytest.approx(best, rel=1e-5)
                assert [wanted[int(hit.id)] for hit in hits] == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_scores_are_those_of_a_plain_bm25(folder, either_path, mapping, monkeypatch, seed):
    monkeypatch.setattr(_matching, "_LEAST_LISTED", 0)
    with Collection(folder, sync=False) as store, apart(folder, read_only=True) as reader:
        model = Model(store, seed)
        model.upsert(range(9_000))
        model.check()
        for step in range(8):
            model.upsert(model.random.choice(12_000, 2**step * 5, replace=False).tolist())
            model.delete(model.random.choice(12_000, 3**step).tolist())
            if step % 3 == 1:
                store.consolidate()
            model.check(questions=2)
            if step % 2:
                model.check(reader, questions=2)
    with Collection(folder) as store:
        model.check(store)


def test_scores_hold_through_snapshots_that_keep_deleted_texts(folder, no_upkeep, mapping):
    model = Model(Collection(folder, sync=False))
    for step in range(5):
        model.upsert(range(700 * step, 700 * step + 900))
        model.delete(model.random.choice(700 * step + 900, 99).tolist())
        save_snapshot(model.store)
        if step % 2:
            run_tasks(model.store, Task.REMAP)
        with apart(folder, read_only=True) as reader:
            model.check(reader, questions=2)
            share = view_of(reader).words.current(view_of(reader).commit).deleted_share()
    assert share > 0.1


def test_in_memory_through_compaction_and_pickling(no_upkeep):
    model = Model(store := Collection())
    model.upsert(range(2_000))
    model.check()
    model.delete(range(0, 2_000, 3))
    run_tasks(store, Task.CONSOLIDATE)
    assert (view := view_of(store)).words.current(view.commit).deleted_share() == 0
    model.check()
    model.upsert(range(500))
    model.check(pickle.loads(pickle.dumps(store)))


def test_removals_whose_commits_are_forgotten_still_count(folder, no_upkeep):
    with Collection(folder) as store:
        model = Model(store)
        model.upsert(range(500))
        model.check()
        model.delete(range(100))
        model.upsert(range(90, 120))
        owner(store).connections.run(lambda c: c.execute("DELETE FROM commits WHERE sequence < 4"))
        model.check()


def test_of_equal_texts_the_older_comes_first():
    with Collection() as store:
        store.upsert(range(5_000), embeddings(5_000, 4), ["same old words"] * 5_000)
        assert ids_of(store.search(text="old words same", k=3)) == ["0", "1", "2"]


def test_a_word_repeated_past_what_the_bounds_can_count():
    with Collection() as store:
        texts = ["echo " * 50] * 300 + ["echo " * 70_000] + ["other"] * 300
        store.upsert(range(601), embeddings(601, 4), texts)
        assert ids_of(store.search(text="echo", k=1)) == ["300"]


def test_a_new_process_analyses_no_saved_text(folder, mapping, monkeypatch):
    with Collection(folder) as store:
        (model := Model(store)).upsert(range(500))
    monkeypatch.delattr(_analysis.Analyser, "terms_by_line")
    with Collection(folder, read_only=True) as store:
        model.check(store)


def test_another_analyser_makes_the_index_anew(folder, monkeypatch):
    with Collection(folder) as store:
        (model := Model(store)).upsert(range(500))
    monkeypatch.setattr(_analysis.analyser_for("english"), "name", "later rules")
    with Collection(folder) as store:
        model.check(store)
    assert b"words later rules" in (folder / "index.lvq").read_bytes()


def test_damaged_words_are_never_used(folder, mapping):
    with Collection(folder) as store:
        (model := Model(store)).upsert(range(3_000))
    data = bytearray((folder / "index.lvq").read_bytes())
    data[data.index(b"words rules") + 200] ^= 0x10
    (folder / "index.lvq").write_bytes(data)
    assert "damaged" in find_problems(folder)[0]
    with pytest.warns(RuntimeWarning, match="rebuilding"), Collection(folder) as store:
        store.search(text=" ".join(WORDS[:200]))
    with Collection(folder) as store:
        model.check(store)


def test_deleted_words_leave_the_files(folder):
    with Collection(folder) as store:
        store.upsert(["a", "b"], embeddings(2), ["kept", "zyzzyva"])
        save_snapshot(store)
        assert b"zyzzyva" in (folder / "index.lvq").read_bytes()
        store.delete(["b"])
        store.consolidate()
        assert not any(b"zyzzyva" in file.read_bytes() for file in folder.iterdir())


def test_a_store_of_format_1(folder):
    shutil.copytree(ROOT / "tests/formats/1/store", folder)
    before = digest(folder)
    with Collection(folder, read_only=True) as store:
        assert len(store.search(text="cafe", k=99)) == 37
    assert {name: digest(folder)[name] for name in before} == before
    with Collection(folder) as store:
        store.consolidate()
        tables = "SELECT name FROM sqlite_schema WHERE name LIKE 'words%'"
        assert owner(store).connections.run(lambda c: list(c.execute(tables))) == []
    assert b"words rules" in (folder / "index.lvq").read_bytes()


def test_a_held_view_does_not_miss_texts_that_another_thread_found_removed(
    folder, no_upkeep, monkeypatch
):
    """Each try meets a write that replaces every text; in the third, another thread indexes."""
    reader, writer, turns = Collection(folder), apart(folder), iter(range(3))
    by_text = _search.KeywordSide

    def write():
        writer.upsert(range(5), embeddings(5, 4), ["marker"] * 5)

    def by_text_amid_writes(view, *arguments):
        if next(turns, None) is not None:
            pool.submit(write).result()
            pool.submit(view.words.current, view.commit).result()
        return by_text(view, *arguments)

    write()
    assert reader.stats()["count"] == 5
    monkeypatch.setattr(_search, "KeywordSide", by_text_amid_writes)
    with ThreadPoolExecutor(1) as pool:
        assert len(reader.search(text="marker")) == 5


def test_searches_during_writes_see_whole_commits(folder, graph, mapping, eager_upkeep):
    """Each write replaces all fifty texts that have the word."""
    with Collection(folder, sync=False) as store, ThreadPoolExecutor(3) as pool:

        def write(turn):
            store.upsert(range(50), embeddings(50, 8, turn), [f"marker turn{turn}"] * 50)

        write(0)
        writing = pool.submit(lambda: [write(turn) for turn in range(1, 150)])

        def search():
            while not writing.done():
                hits = store.search(text="marker", k=99)
                assert len(hits) == 50
                assert len({hit.text for hit in hits}) == 1
                assert hits[0].score == pytest.approx(math.log(1 + 0.5 / 50.5), rel=1e-5)

        for job in [pool.submit(search), pool.submit(search), writing]:
            job.result()
