"""Ctrl-C at the places where a timer seldom finds it."""

import itertools
import linecache
import os
import sys
import warnings

import psutil
import pytest

from lvqstore import Collection, Index
from lvqstore._system import _files, _platform
from lvqstore.adapters import Entry, KeyValues
from support import embeddings, owner

X = embeddings(4, 8)
CALLS = {
    "get": lambda store: store.get(vectors=True),
    "iterate": lambda store: list(store.iterate(filter={"n": 1})),
    "search": lambda store: store.search(X[0], text="owls"),
    "entries": lambda store: KeyValues(store).entries("space"),
    "reconfigure": lambda store: store.reconfigure(means=3 - store.stats()["means"]),
    "clear": lambda store: store.clear(),
}


def interrupt_at(place):
    """Raise at this one of the lines that run in the modules with SQL."""
    lines = itertools.count()

    def trace(frame, event, _):
        if not frame.f_code.co_filename.endswith(("_table.py", "_commits.py", "_settings.py")):
            return None
        # A signal cannot come between a `with` block's end and its exit, but a line event can.
        is_with = linecache.getline(frame.f_code.co_filename, frame.f_lineno).split()[:1] == [
            "with"
        ]
        if event == "line" and not is_with and next(lines) == place:
            raise KeyboardInterrupt
        return trace

    return trace


@pytest.mark.parametrize("call", CALLS)
def test_a_kept_traceback_keeps_no_statement_running(no_upkeep, call):
    """One would hold its connection at an old commit, as long as a notebook showed the error."""
    store = Collection()
    store.upsert(range(4), X, ["owls"] * 4, [{"n": 1}] * 4)
    KeyValues(store).put("space", [Entry("a"), Entry("b")])
    for place in itertools.count():
        try:
            sys.settrace(interrupt_at(place))
            CALLS[call](store)
        except KeyboardInterrupt:
            assert not owner(store).connections.run(lambda c: c.txn_state()), place
        else:
            break
        finally:
            sys.settrace(None)
    assert place > 5


def test_freeing_a_view_runs_no_python_that_could_swallow_it(no_upkeep, folder):
    store, ran = Collection(folder), []
    store.upsert(range(4), X, ["owls"] * 4)
    held = [owner(store).view, *owner(store).connections.pool.members]
    store.close()
    try:
        sys.setprofile(lambda frame, event, _: ran.append(frame) if event == "call" else None)
        held.clear()
    finally:
        sys.setprofile(None)
    assert [frame.f_code.co_name for frame in ran] == []


def interrupt_at_call(place):
    """Raise where a signal is handled: as a function starts, or as a call of C's returns."""
    places = itertools.count()

    def profile(frame, event, _):
        if event in ("call", "c_return") and next(places) == place:
            raise KeyboardInterrupt

    return profile


def raise_and_lower_a_flag(path):
    flags = _platform.Flags(path.parent)
    try:
        flags.is_raised_elsewhere(1)
        flags.set(1, True)
    finally:
        sys.setprofile(None)
        flags.close()


@pytest.mark.posix("descriptors")
@pytest.mark.parametrize(
    "work",
    [
        lambda path: _files.write_whole(path, os.fstat, like=path),
        lambda path: _files.write_for_user(path.with_name("link"), os.fstat),
        Index.load,
        raise_and_lower_a_flag,
    ],
)
def test_a_kept_traceback_keeps_no_file_open(tmp_path, work):
    (index := Index(8)).add(X, range(4))
    (tmp_path / "link").symlink_to(os.devnull)
    process, kept = psutil.Process(), []
    for place in itertools.count():
        index.save(tmp_path / "file")
        before = process.num_fds()
        with warnings.catch_warnings(record=True, action="always") as warned:
            try:
                sys.setprofile(interrupt_at_call(place))
                work(tmp_path / "file")
            except KeyboardInterrupt as interrupt:
                kept.append(interrupt)
            else:
                break
            finally:
                sys.setprofile(None)
        assert process.num_fds() <= before, place
        assert warned == [], place
    assert place > 5
