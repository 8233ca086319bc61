"""Several processes on one folder, played step by step: who does the work, and that it ends."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from unittest import mock

import numpy as np
import pytest

from lvqstore import Collection
from lvqstore._cli._check import find_problems
from lvqstore._keywords import Analyser
from lvqstore._store import _words
from lvqstore._system import _tally, _waiting
from lvqstore._upkeep import TURN_SECONDS, Task
from support import (
    apart,
    core,
    embeddings,
    ids_of,
    owner,
    process_of,
    recall,
    run_forked,
    run_python,
    running_a_task,
    search_all,
    set_limits,
    step_upkeep,
    upkeep,
    view_of,
    wait_until,
    writing,
)

SIZE = 3000
X, QUERIES = embeddings(4 * SIZE, 24), embeddings(60, 24, seed=1)
DEAR = {
    Task.LINK,
    Task.INDEX_WORDS,
    Task.CONSOLIDATE,
    Task.MEASURE_DRIFT,
    Task.CALIBRATE,
    Task.SAVE,
}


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
    assert DEAR - set(upkeep(writer).done) <= {Task.INDEX_WORDS}  # Saving indexes them too.
    assert not DEAR & set(upkeep(worker).done)
    assert DEAR & set(upkeep(reader).done) <= {Task.CALIBRATE}  # On its own queries.
    for store in (writer, worker, reader):
        assert upkeep(store).is_at_rest
        assert (store.stats()["unlinked"], store.stats()["deleted"]) == (0, 0)
        assert view_of(store).mapped_file == view_of(writer).mapped_file is not None


def test_one_keyword_search_does_not_have_a_process_index_every_later_text(stepped, filled):
    writer, reader, analysed = apart(filled), apart(filled, read_only=True), []
    assert reader.search(text="word1")
    for start in range(SIZE, 2 * SIZE, 300):
        write(writer, start, start + 300)
        step_upkeep(writer)
        write(writer, 0, 100)
        before = _tally.work["texts analysed"]
        if Task.ADOPT in step_upkeep(reader):
            analysed.append(_tally.work["texts analysed"] - before)
    assert analysed[0] >= 100
    assert set(analysed[1:]) == {0}


def test_two_versions_of_the_stemmer_do_not_replace_each_others_words_for_ever(
    stepped, filled, monkeypatch
):
    analysers, stores = [Analyser("english"), Analyser("english")], []
    analysers[1].name = analysers[1].name.replace("snowball ", "snowball 0.")

    def turns():
        for place, analyser in enumerate(analysers):
            monkeypatch.setattr(_words, "analyser_for", lambda _, own=analyser: own)
            stores[place:] = stores[place:] or [apart(filled)]
            yield stores[place]

    for _ in range(20):
        for store in turns():
            step_upkeep(store, idle_times=1)
    for store in turns():
        assert ids_of(store.search(text="word7", k=1)) == ["7"]
        settle(store)
    assert [upkeep(store).done[Task.SAVE] for store in stores] == [0, 1]


def test_a_dropped_store_with_a_backlog_takes_turns_with_the_others(stepped, process, tmp_path):
    set_limits(linked_at_once=100, linger_seconds=0)
    store = Collection(tmp_path, sync=False)
    write(store, 0, SIZE)
    done, link = upkeep(store).done, view_of(store).link
    view_of(store).link = lambda most: process.clock.sleep(TURN_SECONDS) or link(most)
    del store
    while process.upkeeps:
        before = done[Task.LINK]
        process.tick()
        assert done[Task.LINK] <= before + 1
    assert (done[Task.LINK] > 10, unlinked_on_opening(tmp_path)) == (True, 0)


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
        assert not upkeep(store).done.keys() & {Task.CALIBRATE, Task.MEASURE_DRIFT, Task.REENCODE}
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


def test_a_read_only_backup_ends_beside_writers_that_come_and_go(no_upkeep, filled, tmp_path):
    with Collection(filled) as store:  # So large that copying it polls.
        store.upsert([0], X[:1], metadatas=[{"padding": "x" * 20_000_000}])
    reader, rows = apart(filled, read_only=True), count(SIZE)

    def come_write_and_go():
        row = next(rows)
        assert row < SIZE + 30, "the backup keeps starting again"
        with apart(filled, sync=False) as store:
            write(store, row, row + 1)

    with ThreadPoolExecutor(1) as pool:  # noqa: SIM117
        with _waiting.cancellable(lambda: pool.submit(come_write_and_go).result()):
            reader.backup(tmp_path / "copy")
    assert find_problems(tmp_path / "copy") == []
    assert Collection(tmp_path / "copy").count() >= SIZE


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


@pytest.mark.posix("fork")
def test_a_forked_child_tends_only_the_stores_that_it_uses(filled, process, eager_upkeep):
    process.background = False
    write(store := Collection(filled), SIZE, SIZE + 100)

    def leave():
        process.exit()
        assert not upkeep(store).done[Task.SAVE]

    def use():
        process.background = True
        wait_until(lambda: store.stats()["unlinked"] == 0)

    run_forked(leave)
    run_forked(use)


def test_short_programs_share_out_a_long_re_encoding(stepped, filled, process):
    with apart(filled, read_only=True) as reader, writing(apart(filled)) as transaction:
        transaction.reconfigure({"encoding": "lvq8"})
        assert core(reader).options.bits == (4, 8)
    first = apart(filled)

    def run_out_of_time():
        if core(first).options.bits == (8, 0):
            process.clock.time = process.limits.exit_seconds + 0.5

    with _waiting.cancellable(run_out_of_time):
        process_of(first).exit()
    second = apart(filled)
    assert (core(second).options.bits, second.stats()["unlinked"]) == ((8, 0), SIZE - 1)
    process_of(second).exit()
    assert (upkeep(second).done[Task.REENCODE], unlinked_on_opening(filled)) == (0, 0)


def test_a_failure_is_forgotten_once_another_process_has_done_the_work(stepped, filled):
    failing, other = apart(filled), apart(filled)
    write(failing, SIZE, SIZE + 100)
    with mock.patch("os.fsync", side_effect=ZeroDivisionError):
        for _ in range(3):
            step_upkeep(failing, idle_times=2)
    assert failing.stats()["background_error"]
    settle(other, failing)
    assert (failing.stats()["background_error"], unlinked_on_opening(filled)) == (None, 0)


def test_two_backups_into_each_others_folder_end(no_upkeep, tmp_path):
    stores, meeting = [Collection(tmp_path / name) for name in "ab"], threading.Barrier(2)

    def back_up(source, target):
        with running_a_task(source):
            assert owner(source).folder_lock.try_acquire()
            meeting.wait()
            source.backup(target.path, overwrite=True)

    for store in stores:
        write(store, 0, 10)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(back_up, stores, stores[::-1], timeout=60))
    assert [store.count() for store in stores] == [10, 10]


def test_a_read_never_indexes_many_texts_while_it_holds_the_view(folder, no_upkeep, monkeypatch):
    reader, writer, starts = Collection(folder), apart(folder), iter(range(100, 400, 100))
    write(writer, 0, 100)
    assert reader.stats()["count"] == 100
    was_held, analyse = [], Analyser.terms_by_line

    def analyse_amid_writes(*arguments):
        was_held.append(_waiting.is_held_here(owner(reader)._view_lock))
        if start := next(starts, None):
            write(writer, start, start + 100)
        return analyse(*arguments)

    monkeypatch.setattr(Analyser, "terms_by_line", analyse_amid_writes)
    assert ids_of(reader.search(text="word399", k=1)) == ["399"]
    assert was_held[:3] == [False] * 3


@pytest.mark.parametrize("is_snapshot_lost", [False, True])
@pytest.mark.parametrize("saving", ["backup", "language", "upkeep"])
def test_a_deleted_vector_does_not_stay_as_a_mean(
    folder, tmp_path, stepped, saving, is_snapshot_lost
):
    def holds_it(path):
        return any(lonely.tobytes() in file.read_bytes() for file in path.iterdir())

    lonely = np.linspace(-9, 9, 24, dtype="f4")
    with Collection(folder, metric="l2", means=8) as store:
        store.upsert(range(SIZE + 1), np.vstack([lonely, 9 + X[:SIZE] / 99]))
        store.consolidate()
        assert holds_it(folder)
        behind = apart(folder)
        store.delete([0])
        assert behind.stats()["count"] == SIZE
        store.consolidate()
        assert not holds_it(folder)
    if is_snapshot_lost:
        (folder / "index.lvq").unlink()
    if saving == "backup":
        behind.backup(folder := tmp_path / "copy")
    elif saving == "language":
        behind.reconfigure(language="german")
    else:
        settle(behind)
    assert ((folder / "index.lvq").exists(), holds_it(folder)) == (True, False)


def test_an_extreme_outlier_leaves_no_trace_in_what_is_learnt():
    errors = []
    for scale in (1, 10**5):
        store = Collection(metric="l2")
        store.upsert(range(2048), np.vstack([scale * X[0], X[1:2048]]))
        errors.append(core(store).quantization_error(X[SIZE:]))
    assert errors[1] == pytest.approx(errors[0], rel=0.01)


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
