"""Several processes on one folder, played step by step: who does the work, and that it ends."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count

import numpy as np
import pytest

from lvqstore import Collection
from lvqstore._cli._check import find_problems
from lvqstore._system import _waiting
from lvqstore._upkeep import Task
from support import (
    apart,
    core,
    embeddings,
    ids_of,
    process_of,
    recall,
    run_forked,
    run_python,
    search_all,
    set_limits,
    step_upkeep,
    upkeep,
    view_of,
)

SIZE = 3000
X, QUERIES = embeddings(4 * SIZE, 24), embeddings(60, 24, seed=1)
DEAR = {Task.LINK, Task.INDEX_WORDS, Task.CONSOLIDATE, Task.JUDGE_MEANS, Task.CALIBRATE, Task.SAVE}


def write(store, start, stop):
    rows = range(start, stop)
    store.upsert(rows, X[start:stop], [f"word{n}" for n in rows], [{"odd": n % 2} for n in rows])


@pytest.fixture
def filled(folder, mapping):
    set_limits(most_scanned=1_000, least_published=250)
    with apart(folder, sync=False) as store:
        write(store, 0, SIZE)
    return folder


def settle(*stores):
    for _ in range(12):
        for store in stores:
            step_upkeep(store, idle_times=1 / len(stores))


def unlinked_on_opening(folder):
    with apart(folder, read_only=True) as store:
        return store.stats()["unlinked"]


def test_the_writer_does_all_the_work_and_the_others_find_each_commit_at_once(stepped, filled):
    writer, worker, reader = apart(filled), apart(filled), apart(filled, read_only=True)
    for end in range(SIZE + 200, 3 * SIZE + 1, 200):
        write(writer, end - 200, end)
        writer.delete(range(end - SIZE - 200, end - SIZE))
        for store in (reader, worker, writer):
            assert ids_of(store.search(X[end - 1], 1, filter={"odd": 1})) == [str(end - 1)]
            assert ids_of(store.search(text=f"word{end - 1}", k=1)) == [str(end - 1)]
            assert store.stats()["unlinked"] <= 1_000
            step_upkeep(store, idle_times=0.1)
        assert recall(search_all(reader, QUERIES), X, QUERIES, live=range(end - SIZE, end)) >= 0.97
    settle(writer, worker, reader)
    assert DEAR & set(upkeep(writer).done) == DEAR
    assert not DEAR & set(upkeep(worker).done)
    assert DEAR & set(upkeep(reader).done) <= {Task.CALIBRATE}  # On its own queries.
    for store in (writer, worker, reader):
        assert upkeep(store).is_at_rest
        assert (store.stats()["unlinked"], store.stats()["deleted"]) == (0, 0)
        assert view_of(store).mapped_file == view_of(writer).mapped_file is not None


def test_a_writer_publishes_seldom_while_nobody_follows(stepped, filled):
    saves = []
    for start in (SIZE, 2 * SIZE):
        writer = apart(filled)
        followers = [apart(filled, read_only=True)] if start > SIZE else []
        for first in range(start, start + SIZE, 100):
            write(writer, first, first + 100)
            for store in (*followers, writer):
                step_upkeep(store)
        saves.append(upkeep(writer).done[Task.SAVE])
        writer.close()
    assert saves[0] <= 3 < 6 <= saves[1]


@pytest.mark.parametrize("has_worker", [False, True])
def test_nothing_stays_unlinked_when_the_writer_dies(stepped, filled, has_worker):
    stores = [apart(filled, read_only=True), *([apart(filled)] if has_worker else [])]
    code = """
        import os, sys, lvqstore, support
        lvqstore.Collection(sys.argv[1]).upsert(range(9000, 9050), support.embeddings(50, 24, 7))
        os._exit(0)
    """
    run_python(code, filled)
    assert [store.stats()["unlinked"] for store in stores] == [50] * len(stores)
    settle(*stores)
    assert [store.stats()["unlinked"] for store in stores] == [0] * len(stores)
    assert [upkeep(store).done[Task.LINK] for store in stores] == ([0, 1] if has_worker else [1])
    assert unlinked_on_opening(filled) == (0 if has_worker else 50)


def test_a_holder_saves_its_work_and_hands_the_lock_to_a_call(stepped, filled):
    holder, caller = apart(filled), apart(filled)
    write(holder, SIZE, SIZE + 100)
    assert Task.LINK in step_upkeep(holder)
    handed_over = []

    def let_the_holder_run():
        with ThreadPoolExecutor(1) as pool:
            handed_over.extend(pool.submit(step_upkeep, holder).result())

    with _waiting.cancellable(let_the_holder_run):
        caller.consolidate()
    assert handed_over[:2] == [Task.SAVE, Task.RELEASE]
    assert not upkeep(caller).done[Task.LINK]


def test_a_writer_waits_for_a_stalled_holder_but_not_for_ever(stepped, filled, process):
    holder, writer = apart(filled), apart(filled)
    write(holder, SIZE, SIZE + 1)
    step_upkeep(holder)
    write(writer, SIZE + 1, SIZE + 900)
    assert process.clock.now() < 0.2
    write(writer, SIZE + 900, SIZE + 1400)
    assert 1 <= process.clock.now() < 1.3
    assert writer.count() == SIZE + 1400


def test_a_run_of_short_programs_does_each_piece_of_work_once(stepped, filled):
    for first in range(SIZE, SIZE + 100, 20):
        store = apart(filled)
        write(store, first, first + 20)
        process_of(store).exit()
        assert core(store).stats().edits == 20
        assert not upkeep(store).done.keys() & {Task.CALIBRATE, Task.JUDGE_MEANS, Task.REENCODE}
        with apart(filled, read_only=True) as opened:
            assert opened.stats()["unlinked"] == 0
            assert view_of(opened).words.last_key == view_of(opened).commit.last_key


def test_exit_keeps_the_words_that_it_had_time_for(stepped, folder, process):
    def run_program(reached):
        """It has the time for one more piece."""
        store, end = apart(folder, sync=False), process.clock.now() + process.limits.exit_seconds
        if not reached:
            store.upsert(range(SIZE), X[:SIZE], ["filler " * 150] * SIZE)

        def run_out_of_time():
            if view_of(store).words.last_key > reached:
                process.clock.time = end + 0.5

        with _waiting.cancellable(run_out_of_time):
            process_of(store).exit()
        with apart(folder, read_only=True) as opened:
            return view_of(opened).words.last_key

    reached = [0]
    for _ in range(4):
        reached.append(run_program(reached[-1]))
    assert reached == sorted(set(reached))
    assert reached[-1] == SIZE


@contextmanager
def endless_writer(folder, reopens):
    done, written = threading.Event(), count(SIZE)

    def keep_writing():
        store = apart(folder, sync=False)
        while not done.is_set():
            row = next(written)
            store.upsert([row], X[row % len(X)][None], [f"word{row}"])
            if reopens:
                store.close()
                store = apart(folder, sync=False)
        store.close()

    thread = threading.Thread(target=keep_writing)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@pytest.mark.parametrize("reopens", [False, True])
def test_long_calls_end_beside_a_writer_that_never_pauses(eager_upkeep, filled, tmp_path, reopens):
    store = apart(filled, sync=False)
    with endless_writer(filled, reopens):
        store.reconfigure(encoding="lvq8", language="german")
        assert core(store).options.bits == (8, 0)
        store.delete(range(500))
        store.consolidate()
        assert store.stats()["deleted"] == 0
        store.backup(tmp_path / "copy")
    assert upkeep(store).done[Task.REENCODE] <= 1
    assert find_problems(filled) == find_problems(tmp_path / "copy") == []
    assert Collection(tmp_path / "copy").count() >= SIZE - 500


def test_a_search_in_the_old_language_does_not_undo_the_new_words(folder, no_upkeep):
    store = Collection(folder, sync=False)
    store.upsert(range(SIZE), X[:SIZE], [f"Häuser {n} " + "und " * 300 for n in range(SIZE)])
    polls, changed = count(), []

    def change_midway():
        if next(polls) == 1:
            thread = threading.Thread(target=lambda: store.reconfigure(language="german"))
            thread.start()
            thread.join()
            changed.append(view_of(store).words.current(view_of(store).commit))

    with _waiting.cancellable(change_midway):
        assert len(store.search(text="haus", k=5)) == 5
    assert changed == [view_of(store).words.current(view_of(store).commit)]


@pytest.mark.parametrize("before", [{"keywords": False}, {"language": "french"}])
def test_only_the_caller_indexes_the_words_of_a_new_language(folder, no_upkeep, before):
    with apart(folder, **before) as store:
        store.upsert(range(SIZE), X[:SIZE], ["Häuser"] * SIZE)
    caller, reader, seen = apart(folder), apart(folder, read_only=True), set()

    def look():
        if reader.stats()["language"] == "german":
            seen.add(view_of(reader).words.last_key)

    with ThreadPoolExecutor(1) as pool, _waiting.cancellable(lambda: pool.submit(look).result()):
        caller.reconfigure(keywords=True, language="german")
    look()
    assert seen == {SIZE} == {view_of(caller).words.last_key}
    assert len(reader.search(text="haus", k=5)) == 5


def fill(folder):
    write(Collection(folder), 0, SIZE)


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_a_worker_that_returns_without_closing_finishes_its_work(folder, method):
    run_forked(fill, folder, context=multiprocessing.get_context(method))
    assert unlinked_on_opening(folder) == 0


def test_a_deleted_vector_does_not_stay_as_a_mean(folder):
    outlier = np.arange(24, dtype="f4") * 999 + 0.123
    with Collection(folder, metric="l2", means=8) as store:
        store.upsert(range(SIZE + 1), np.vstack([outlier, X[:SIZE]]))
        store.consolidate()
        assert outlier.tobytes() in (folder / "index.lvq").read_bytes()
        store.delete([0])
        store.consolidate()
        assert not any(outlier.tobytes() in file.read_bytes() for file in folder.iterdir())


def test_records_that_a_restore_replaced_are_erased(folder, tmp_path):
    def holds_secret():
        return any(b"xylophon" in file.read_bytes() for file in folder.iterdir())

    with Collection(folder) as store, Collection(tmp_path / "other") as other:
        store.upsert(range(500), X[:500], [f"xylophonic {n}" for n in range(500)])
        store.consolidate()
        other.upsert(["kept"], X[:1], ["kept"])
        other.backup(folder, overwrite=True)
        assert holds_secret()
        store.consolidate()
        assert (ids_of(store.get()), holds_secret()) == (["kept"], False)
