"""Checks that calls end when all get their turns, and that a folder left alone comes to rest."""

import random

from lvqstore._cli._check import find_problems
from lvqstore._collection import handle_of
from lvqstore._storage import _commits
from lvqstore._system import _files
from simulation.steps import TO_THE_END

_MOST_ROUNDS = 500
_MOST_SECONDS_TO_REST = 60  # A task that has failed twice is tried again after 30.
_SECONDS_AT_REST = 1.5  # An idle process looks at the folder once a second.


def run_all(world, seconds=0.0):
    """Let time pass, give each process a tick, and run every strand to its end, in turns."""
    world.clock.time += seconds
    for program in world.programs if seconds else ():
        world.tick(program)
    for _ in range(_MOST_ROUNDS):
        if not any(program.strands for program in world.programs):
            return
        for program in list(world.programs):
            world.tick(program)
            if program.call is not None:
                world.resume(program, program.call, TO_THE_END)
    names = [strand.name for program in world.programs for strand in program.strands]
    raise AssertionError(f"these wait for ever: {', '.join(names)}")


def come_to_rest(world):
    """Faults and writes stop. Readers must rest alone; and then, with a worker, the folder."""
    world.counts["rest"] += 1
    world.disk_full_for = 0
    run_all(world)
    _wait_for_rest(world)
    if not any(program.is_writable for program in world.programs):
        _open_worker(world)
        _wait_for_rest(world)
    for program in world.programs:
        if program.store is not None:
            _check_view(world, program)
    if world.damaged is None or world.damaged != _files.version(world.snapshot):
        assert not (problems := find_problems(world.folder)), f"check fails: {problems}"
    world.space.check_at_rest()
    world.economy.check()


def _wait_for_rest(world):
    began = busy_at = world.clock.now()
    while world.clock.now() < busy_at + _SECONDS_AT_REST:
        assert world.clock.now() < began + _MOST_SECONDS_TO_REST, "the folder never comes to rest"
        snapshot = _files.version(world.snapshot)
        run_all(world, seconds=0.5)
        has_saved = snapshot != _files.version(world.snapshot)  # The idle have yet to see that.
        if has_saved or not all(program.is_at_rest for program in world.programs):
            busy_at = world.clock.now()
    for program in world.programs:
        assert not program.holds_folder, "a process at rest holds the folder's lock"
        for store, upkeep in program.process.upkeeps.items():
            stats = store.view.index.stats()
            assert (stats.unlinked, stats.deleted, upkeep.error) == (0, 0, None), (
                f"work is left at rest: {stats.unlinked=}, {stats.deleted=}, {upkeep.error=}"
            )


def _open_worker(world):
    """Programs that ended in good order must have left it no more than a negligible share."""
    world.start(world.programs[0], "exit", world.programs[0].exit, TO_THE_END)
    run_all(world)
    worker = world.programs[0]
    world.start(worker, "open", worker.open, TO_THE_END)
    run_all(world)
    view = handle_of(worker.store).store.view
    unread = 0 if view.words is None else view.commit.last_key - view.words.last_key
    left = max(view.index.stats().unlinked, unread)
    most = world.records * world.shape.limits.negligible_share
    assert world.is_disturbed or left <= most, f"programs ended with work undone: {left} records"


def _check_view(world, program):
    store = handle_of(program.store).store
    view, head, version = store.view, store.connections.run(_commits.head), store.snapshot.version()
    assert view.commit == head, "a process at rest is behind"
    # A reader cannot replace a damaged file, and no writer need have met the damage yet.
    has_met_damage = version is not None and world.damaged == version == store.snapshot.examined
    has_refused = has_met_damage and not program.is_writable and view.saved.file != version
    if head.last_key and not has_refused:
        is_mapped = view.mapped_file == version or not store.snapshot.can_map(version)
        assert view.saved.file == version, "a process is not on the snapshot"
        assert is_mapped, "a process keeps the index in its own memory"
        assert view.saved.commit.writes == head.writes, "the snapshot is not current"
        has_words = view.words is None or view.saved.words_key == head.last_key
        assert has_words, "the snapshot lacks words"
        assert view.is_encoded_for(view.settings), "the encoding is not the one asked for"
    stats = view.index.stats()
    world.counts.update(
        {"rest with a graph": stats.has_graph, "rest with a guide": stats.components > 0}
    )
    world.call(program, "read_all", random.Random(0), TO_THE_END)
    run_all(world)
