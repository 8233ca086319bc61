"""The steps that are not calls: lives, the schedule, and faults.

Each function takes the world, a program, a seeded `random.Random`, and the step's points.
"""

import os

from lvqstore._system import _files
from simulation import progress
from simulation.steps import TO_THE_END

_MOST_STORM_ROUNDS = 1_500


def close(world, program, choose, points):
    world.start(program, "close", program.close, points)


def drop(world, program, choose, points):
    world.counts["drop"] += program.store is not None
    program.store = None
    world.economy.note_pause()


def exit(world, program, choose, points):
    world.start(program, "exit", program.exit, points)


def resume(world, program, choose, points):
    """Of the program's strands, or if it has none, of any program's."""
    programs = [program] if program.strands else world.programs
    if under_way := [(each, strand) for each in programs for strand in each.strands]:
        world.counts["resume"] += 1
        world.resume(*choose.choice(under_way), points)


def tick(world, program, choose, points):
    world.counts["tick"] += 1
    world.clock.time += 0.05
    world.tick(program, points)


def pass_time(world, program, choose, points):
    world.counts["pass_time"] += 1
    for _ in range(choose.choice([1, 2, 5, 14])):
        progress.run_all(world, seconds=0.25)


def rest(world, program, choose, points):
    progress.come_to_rest(world)


def storm(world, program, choose, points):
    names = ["reconfigure", "consolidate", "backup", "keyword", "by_function"]
    _storm(world, program, choose, names, "upsert")


def storm_of_updates(world, program, choose, points):
    world.counts["storm_of_updates"] += 1
    names = [
        "reconfigure",
        "consolidate",
        "backup",
        "label_as_word",
        "distinct",
        "grouped",
        "batch",
    ]
    _storm(world, program, choose, names, "update")


def storm_in_a_move(world, program, choose, points):
    world.counts["storm_in_a_move"] += 1
    # Most of a move's points are its target's upkeep, which the writes cannot affect.
    _storm(world, program, choose, ["move"], choose.choice(["upsert", "update"]), stride=8)


def _storm(world, program, choose, names, write, stride=1):
    """A long call, with a write by another process after every `stride` of its points."""
    writer = choose.choice([other for other in world.programs if other is not program])
    place, ending = world.programs.index(writer), choose.choice([None, "close", "exit"])
    name = choose.choice(names)
    progress.run_all(world)
    world.counts["storm"] += 1
    program = program if program in world.programs else world.programs[place - 1]
    world.call(program, name, choose, 1)
    for _ in range(_MOST_STORM_ROUNDS):
        if program.call is None:
            return
        if (writer := world.programs[place]).call is None:
            writer.then = ending
            world.call(writer, write, choose, TO_THE_END, most=1)
        else:
            world.resume(writer, writer.call, TO_THE_END)
        for other in world.programs:
            world.tick(other)
        world.resume(program, program.call, stride)
    raise AssertionError(f"{name} does not end beside a writer that never pauses")


def crash(world, program, choose, points):
    if program.process.upkeeps:
        event = "crash with the folder's lock" if program.holds_folder else "crash"
        world.disturb(event, spoils_snapshot=False)
        world.end(program)


def _write_and_close_until(world, program, choose, is_reached):
    program.then = "close"
    world.call(program, "upsert", choose, 1)
    while program.call is not None and not program.call.is_waiting and not is_reached():
        world.resume(program, program.call, 1)


def crash_holder(world, program, choose, points):
    if not any(each.holds_folder for each in world.programs):
        _write_and_close_until(world, program, choose, lambda: program.holds_folder)
    for holder in [each for each in world.programs if each.holds_folder]:
        crash(world, holder, choose, points)


def crash_in_save(world, program, choose, points):
    def half_written():
        return set(world.folder.glob(f".*{_files.TEMPORARY_SUFFIX}")) - earlier

    earlier = set()
    earlier = half_written()
    _write_and_close_until(world, program, choose, half_written)
    for file in half_written():
        world.disturb("crash in a save", spoils_snapshot=False)
        world.end(program)
        os.truncate(file, choose.randint(0, file.stat().st_size))


def crash_in_move(world, program, choose, points):
    world.call(program, "move", choose, choose.randint(1, 60))
    if program.call is not None:
        world.counts["crash in a move"] += 1
        crash(world, program, choose, points)


def fill_disk(world, program, choose, points):
    size = world.snapshot.stat().st_size if world.snapshot.exists() else 0
    world.disk_limit = choose.choice([0, size // 2, size, 2**18, 2**20])
    world.disk_full_for = choose.choice([1, 5, 30])
    world.disturb("full disk")


def stall(world, program, choose, points):
    """Time passes while no process runs, as when the machine is suspended."""
    world.clock.time += choose.choice([1.5, 5, 40])
    world.disturb("stall", spoils_snapshot=False)


def _replace_snapshot(world, data):
    """By renaming: the manual forbids writing over one that may be mapped."""
    (temporary := world.root / "planted").write_bytes(data)
    temporary.replace(world.snapshot)
    world.space.bring_back()
    world.damaged = _files.version(world.snapshot)


def damage_snapshot(world, program, choose, points):
    if world.snapshot.exists() and (data := bytearray(world.snapshot.read_bytes())):
        place = choose.randrange(len(data))
        data[place] ^= 1 << choose.randrange(8)
        _replace_snapshot(world, data[:place] if choose.random() < 0.3 else data)
        world.disturb("damaged snapshot")


def age_snapshot(world, program, choose, points):
    """Keep a copy of the snapshot, and put back one that was kept earlier."""
    earlier = choose.choice(world.old_snapshots or [None])
    if world.snapshot.exists():
        world.old_snapshots.append(world.snapshot.read_bytes())
    if earlier is not None:
        _replace_snapshot(world, earlier)
        world.disturb("old snapshot")


def remove_snapshot(world, program, choose, points):
    if world.snapshot.exists():
        world.snapshot.unlink()
        world.disturb("missing snapshot")
