"""All that a long simulation must meet at least once, by the names that the world counts."""

from lvqstore._upkeep import Task
from simulation.steps import CALLS, LIVES, SCHEDULE

_FAULTS = ("crash", "crash with the folder's lock", "crash in a save", "full disk", "stall")
_FAULTS += ("damaged snapshot", "old snapshot", "missing snapshot", "crash in a move")
_OUTCOMES = ("open", "open read-only", "restored", "call failed on a full disk")
_OUTCOMES += ("rest with a graph", "rest with a guide", "warnings and logged failures")
_OUTCOMES += ("neighbours sought by walks", "neighbours sought by scans", "move run again")
_TASKS = tuple(f"task {task.name}" for task in Task if task is not Task.WAIT)
_EXPECTED = {*CALLS, *LIVES, *SCHEDULE, *_FAULTS, *_OUTCOMES, *_TASKS}


def missing_from(counts):
    return sorted(name for name in _EXPECTED if not counts[name])
