"""Metadata that is searched by keyword with the text."""

import pickle
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from lvqstore import Collection, InvalidArgumentError
from lvqstore._system import _tally
from support import apart, embeddings, ids_of, owner

X = embeddings(5000, 4)
RECORDS = {
    "untitled": ("owls hunt", {"title": None, "other": "hidden"}),
    "bare": (None, {"title": "Pump manual\udc80"}),
    "listed": ("", {"tags": ["red", 4471, 2.5, None, True, ["deep"], {"key": "inner"}]}),
    "nested": ("text", {"file": {"name": "häuser.pdf"}}),
    "cut": ("京 co-\n", {"title": "東", "tags": ["大", "阪", "op"]}),
    "joined": ("西", {"title": "瓜"}),
    "huge": (None, {"title": "filler " * 5000 + "needle"}),
}
FIELDS = ("title", "tags", "file.name", "$source")


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        *(("owl", ["untitled"]), ("pumps", ["bare"]), ("needle", ["huge"]), ("hauser", ["nested"])),
        *((word, ["listed"]) for word in ("red", "4471", "2.5", "deep", "inner")),
        *((word, []) for word in ("hidden", "none null true key", "東京 京東 大阪 西瓜", "coop")),
        ("東", ["cut"]),
        ("origin", ["untitled"]),
    ],
)
def test_what_is_searched(query, expected):
    store, sources = Collection(keyword_fields=FIELDS), ["origin"] + [None] * (len(RECORDS) - 1)
    texts, metadatas = zip(*RECORDS.values(), strict=True)
    store.upsert(list(RECORDS), X[: len(RECORDS)], texts, metadatas, sources=sources)
    hits = pickle.loads(pickle.dumps(store)).search(text=query)
    assert [(hit.id, hit.text) for hit in hits] == [(i, RECORDS[i][0]) for i in expected]


def test_scores_are_those_of_the_joined_texts(folder):
    texts = [f"w{n % 7} w{n % 11}" if n % 3 else None for n in range(5000)]
    metadatas = [{"title": f"w{n % 13}"} if n % 5 else {} for n in range(5000)]
    joined = [
        f"{t or ''} {m.get('title', '')}".strip() for t, m in zip(texts, metadatas, strict=True)
    ]
    ours, plain = Collection(folder, keyword_fields=["title"]), Collection()
    ours.upsert(range(5000), X, texts, metadatas)
    plain.upsert(range(5000), X, joined, metadatas)
    for store in (ours, plain):
        store.delete(range(0, 5000, 4))
    found = [[(h.id, h.score) for h in s.search(text="w3 w12", k=5000)] for s in (ours, plain)]
    assert found[0] == found[1] != []


def test_fields_are_stored_and_changed_without_work_for_others(folder):
    with Collection(folder) as store, apart(folder, read_only=True) as reader:
        store.upsert(["a"], X[:1], ["text"], [{"title": "owls", "name": "pumps"}])
        assert reader.search(text="owls") == []
        with pytest.raises(InvalidArgumentError, match="reconfigure"):
            Collection(folder, keyword_fields=["title"])
        store.reconfigure(keyword_fields=iter(["title", "name", "title"]))
        analysed = _tally.work["texts analysed"]
        assert ids_of(reader.search(text="owls")) == ["a"]
        assert _tally.work["texts analysed"] == analysed
        with Collection(folder, keyword_fields=("name", "title")) as again:
            assert again.stats()["keyword_fields"] == ["title", "name"]
        store.reconfigure(keyword_fields=())
        assert reader.search(text="owls pumps") == []


def test_a_search_waits_for_the_new_words_that_another_thread_is_loading(
    folder, no_upkeep, monkeypatch
):
    def load_beside_a_search(*arguments):
        searches.append(pool.submit(reader.search, text="owls"))
        wait(searches, timeout=0.2)
        return load(*arguments)

    with Collection(folder) as store, apart(folder, read_only=True) as reader:
        store.upsert(["a"], X[:1], ["text"], [{"title": "owls"}])
        assert reader.search(text="owls") == []
        store.reconfigure(keyword_fields=["title"])
        analysed, searches, load = _tally.work["texts analysed"], [], owner(reader).snapshot.load
        monkeypatch.setattr(owner(reader).snapshot, "load", load_beside_a_search)
        with ThreadPoolExecutor(1) as pool:
            assert ids_of(reader.search(text="owls")) == ids_of(searches[0].result()) == ["a"]
        assert _tally.work["texts analysed"] == analysed


@pytest.mark.parametrize("bad", ["title", [1], ["$text"], 3])
def test_bad_fields_are_refused(folder, bad):
    with pytest.raises(InvalidArgumentError, match="keyword_fields"):
        Collection(folder, keyword_fields=bad)
    assert not folder.exists()
