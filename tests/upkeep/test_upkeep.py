"""What a store does by itself: consolidating, saving, tuning, re-encoding, staying small."""

import threading
from unittest import mock

import numpy as np
import pytest

from lvqstore import Collection, _native
from lvqstore._upkeep import Task
from lvqstore._vectors import _snapshots
from support import (
    WINDOWS,
    apart,
    core,
    embeddings,
    ids_of,
    owner,
    recall,
    save_snapshot,
    search_all,
    step_upkeep,
    view_of,
    wait_for_upkeep,
    wait_until,
)

X, QUERIES = embeddings(6000, 24), embeddings(250, 24, seed=1)


def test_reopening_loads_the_snapshot_and_applies_later_changes(folder, no_upkeep):
    with Collection(folder) as writer:
        writer.upsert(range(3000), X[:3000])
        writer.consolidate()
        writer.upsert(range(3000, 3010), X[3000:3010])
        writer.delete(range(5))
        with apart(folder, read_only=True) as store:
            assert (store.stats()["count"], store.stats()["unlinked"]) == (3005, 10)
            assert search_all(store, X[3000:3010], 1) == [[str(i)] for i in range(3000, 3010)]
    assert Collection(folder).stats()["unlinked"] == 0


def test_an_idle_store_consolidates_tunes_and_saves(folder, eager_upkeep):
    store = Collection(folder)
    store.upsert(range(6000), X)
    store.delete(range(7))

    def is_saved():
        if not (folder / "index.lvq").exists():
            return False
        index, tuning, *_ = _snapshots.load(folder / "index.lvq", 1)
        return index.stats().slots == 5993 and tuning.settings

    wait_until(is_saved)
    stats = store.stats()
    assert stats["deleted_share"] == 0 < stats["quantization_error"] < 0.01
    assert stats["estimated_recall"] >= 0.98
    assert recall(search_all(store, QUERIES), X, QUERIES, live=range(7, 6000)) >= 0.97
    wait_for_upkeep(store)
    with apart(folder, read_only=True) as again:
        assert again.stats()["estimated_recall"] is not None


def test_a_busy_store_consolidates_by_share(stepped):
    store = Collection()
    store.upsert(range(3000), X[:3000])
    store.delete(range(100))
    step_upkeep(store)
    assert store.stats()["deleted_share"] == pytest.approx(100 / 3000)
    store.delete(range(100, 600))
    step_upkeep(store)
    assert store.stats()["deleted"] == 0


def test_tuning_follows_growth_the_target_and_real_queries(no_upkeep):
    store = Collection(target_recall=0.9)
    store.upsert(range(3000), X[:3000])
    store.consolidate()
    assert 0.9 <= store.stats()["estimated_recall"] <= 1
    store.upsert(range(3000, 6000), X[3000:])
    assert store.stats()["estimated_recall"] is None
    store.reconfigure(target_recall=0.99)
    assert store.stats()["estimated_recall"] >= 0.99
    strange = np.random.default_rng(0).normal(size=(500, 24))
    search_all(store, strange[:250])
    store.consolidate()
    assert view_of(store).tuning.real_queries == 250
    assert recall(search_all(store, strange[250:]), X, strange[250:]) >= 0.98


def test_tuning_is_checked_on_later_queries_and_follows_only_harder_ones(no_upkeep):
    shapeless = np.random.default_rng(0).normal(loc=1, size=(2400, 128))
    base, hard = np.vstack([embeddings(10_000, 128), shapeless[900:]]), shapeless[:900]
    easy, store = embeddings(1400, 128, seed=1), Collection(target_recall=0.9)
    store.upsert(range(len(base)), base)
    search_all(store, easy[:250])
    store.consolidate()
    first = view_of(store).tuning
    search_all(store, easy[250:])
    store.consolidate()
    assert view_of(store).tuning is first
    for _ in range(4):
        assert recall(search_all(store, hard), base, hard) < 0.87
    store.consolidate()
    assert recall(search_all(store, hard), base, hard) >= 0.89


def test_real_queries_never_reach_the_files(folder):
    with Collection(folder) as store:
        store.upsert(range(3000), X[:3000])
        search_all(store, QUERIES)
        store.consolidate()
    assert not any(QUERIES[-1].tobytes() in file.read_bytes() for file in folder.iterdir())


def test_drift_is_mended_in_the_background_while_searches_go_on(folder, eager_upkeep):
    store = Collection(folder, metric="l2")
    store.upsert(range(2500), X[:2500])
    store.consolidate()
    first, fitting = core(store), store.stats()["quantization_error"]
    store.upsert(range(2500), X[2500:5000])
    store.consolidate()
    assert core(store) is first  # The same distribution: nothing to gain.

    moved = X[:2500] + 20 * np.random.default_rng(0).normal(size=24).astype("f4")
    store.upsert(range(2500), moved)
    wait_until(lambda: ids_of(store.search(moved[7], 1)) == ["7"] and core(store) is not first)
    wait_until(lambda: store.stats()["quantization_error"] is not None)
    assert store.stats()["quantization_error"] < 1.2 * fitting


@pytest.mark.parametrize("in_memory", [False, True])
def test_changing_the_encoding_loses_no_concurrent_write(folder, in_memory):
    store = Collection(None if in_memory else folder, encoding="lvq4")
    store.upsert(range(3000), X[:3000], metadatas=[{"n": i} for i in range(3000)])
    change = threading.Thread(target=lambda: store.reconfigure(encoding="lvq8x8", means=8))
    change.start()
    row = 3000
    while change.is_alive() and row < 6000:
        store.upsert([row], X[row : row + 1], metadatas=[{"n": row}])
        store.delete([row - 3000])
        assert ids_of(store.search(X[row], 1, filter={"n": {"$gte": row - 5}})) == [str(row)]
        row += 1
    change.join()
    assert (core(store).options.bits, core(store).stats().means) == ((8, 8), 8)
    assert sorted(map(int, ids_of(store.search(X[0], 9999)))) == list(range(row - 3000, row))


def test_other_handles_follow_a_change_of_encoding(folder, eager_upkeep):
    first, second = Collection(folder), apart(folder)
    first.upsert(range(2500), X[:2500])
    first.reconfigure(encoding="float32")
    wait_until(lambda: second.search(X[3], 1)[0].id == "3" and core(second).options.bits == (32, 0))


def test_disk_and_memory_stay_bounded_without_being_asked(folder, eager_upkeep, graph):
    store = Collection(folder)
    texts = [f"chunk {i} " * 30 for i in range(1000)]
    sizes = []
    for turn in range(50):
        store.upsert(range(1000), X[turn % 3 * 1000 :][:1000], texts)
        sizes.append(store.stats()["disk_bytes"])
        assert core(store).stats().slots <= 4000
    assert max(sizes) < 2**24 + 8e6  # The log's limit, and the data a few times over.
    store.delete(range(1000))
    wait_for_upkeep(store)
    assert store.stats()["index_bytes"] == 0
    assert owner(store).connections.run(
        lambda c: c.execute("SELECT count(*) FROM commits").fetchall()
    ) < [(30,)]
    store.close()
    assert sum(file.stat().st_size for file in folder.iterdir()) < 2.5e6


def test_a_snapshot_of_deleted_vectors_is_replaced_after_a_busy_consolidation(folder, stepped):
    store = Collection(folder)
    store.upsert(range(3000), X[:3000])
    store.delete(range(3000))
    save_snapshot(store)
    assert Task.CONSOLIDATE in step_upkeep(store)
    step_upkeep(store, idle_times=2)
    assert _snapshots.load(folder / "index.lvq", 1)[0].stats().slots == 0


def test_free_pages_go_back_to_the_system(folder, eager_upkeep):
    with Collection(folder, keywords=False) as store:
        store.upsert(range(200), X[:200], ["x" * 100_000] * 200)
        store.delete(range(199))
        wait_for_upkeep(store)
    assert (folder / "records.sqlite").stat().st_size < 2e6


@pytest.mark.parametrize("how", ["delete", "replace", "clear"])
def test_deleted_text_is_gone_from_the_files_after_consolidate(store, folder, how):
    secret = [f"zq{i}xylophonic" for i in range(300)]
    store.upsert(
        range(600), X[:600], secret + ["kept"] * 300, [{"m": s} for s in secret + ["-"] * 300]
    )
    store.consolidate()
    [packed] = _native.pack_vectors(X[5:6], False)
    assert any(packed in file.read_bytes() for file in folder.iterdir())
    if how == "replace":
        store.upsert(range(300), X[600:900])
    else:
        store.clear() if how == "clear" else store.delete(range(300))
    store.consolidate()
    for file in folder.iterdir():
        assert b"xylophon" not in file.read_bytes()
        assert packed not in file.read_bytes()


def test_a_background_error_surfaces_and_then_clears(folder, stepped, caplog):
    store = Collection(folder)
    store.upsert(["a"], X[:1])
    store.search(X[0])
    with mock.patch("os.replace" if not WINDOWS else "os.fsync", side_effect=ZeroDivisionError):
        for _ in range(3):
            assert Task.SAVE not in step_upkeep(store, idle_times=2)
    assert "ZeroDivisionError" in store.stats()["background_error"]
    assert "upkeep failed" in caplog.text
    assert Task.SAVE in step_upkeep(store, idle_times=30)
    assert store.stats()["background_error"] is None
