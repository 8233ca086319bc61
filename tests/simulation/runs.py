"""Plays a list of steps; and shortens a list that fails."""

import gc
import logging
import os
import random
import re
import tempfile
import warnings
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from lvqstore import _process
from lvqstore._system import _tally, _waiting
from simulation import actions, progress
from simulation.steps import CALLS, FAULTS, SCHEDULE
from simulation.tracing import trace
from simulation.world import World

_MOST_MISSED = {"walks": 0.05, "scans": 0.01}  # The lowest `target_recall` in a run is 0.95.
_MISSED_BY_CHANCE = 3
_IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


class Outcome(NamedTuple):
    steps: int  # That were begun.
    counts: Counter
    ratios: dict
    failure: Exception | None

    @property
    def kind(self):
        """The failure without its particulars."""
        return self.failure and re.split("[:\n]", str(self.failure) or repr(self.failure))[0]


class _Complaints(logging.Handler):
    def __init__(self, warned):
        super().__init__()
        self._warned = warned

    def emit(self, record):
        """An error that is not the engine's own comes with its traceback, even at a low level."""
        if record.exc_info or record.levelno >= logging.WARNING:
            self._warned.append(record.exc_info[1] if record.exc_info else record.getMessage())


def play(shape, steps):
    """The last step is always followed by rest."""
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=_IN_MEMORY))).resolve()
        world, taken, failure = World(root, shape), 0, None
        complaints = _isolate(stack, world)
        try:
            world.create_store()
            for taken, step in enumerate(steps, 1):  # noqa: B007
                _take(world, step)
                _check_complaints(world, complaints)
            progress.come_to_rest(world)
            _check_complaints(world, complaints)
            check_recall(world.counts)
        except Exception as error:
            failure = error
        for program in list(world.programs):
            world.end(program)
        return Outcome(taken, +world.counts, world.economy.ratios(), failure)


def check_recall(counts):
    """Of one run's counts, or of the sum of many."""
    for way, share in _MOST_MISSED.items():
        sought, missed = (counts[f"neighbours {what} by {way}"] for what in ("sought", "missed"))
        most = _MISSED_BY_CHANCE + share * sought
        assert missed <= most, f"recall is low: {way} missed {missed} of {sought} neighbours"


def _isolate(stack, world):
    """Keep real time and the collector out of the run. Gives the list of warnings and logs."""
    stack.callback(_process.switch_to, _process.current())
    stack.callback(_waiting.set_clock, _waiting.clock())
    _waiting.set_clock(world.clock)
    _tally.work.clear()
    stack.callback(gc.enable)
    gc.disable()
    complaints = stack.enter_context(warnings.catch_warnings(record=True))
    warnings.simplefilter("always")
    logger, handler = logging.getLogger("lvqstore"), _Complaints(complaints)
    stack.callback(logger.setLevel, logger.level)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    stack.callback(logger.removeHandler, handler)
    return complaints


def _check_complaints(world, complaints):
    while complaints:
        if isinstance(complaint := complaints.pop(), Exception):
            raise AssertionError(f"upkeep raised {type(complaint).__name__}") from complaint
        text = getattr(complaint, "message", complaint)
        assert world.is_disturbed, f"a complaint without a fault: {text}"
        world.counts["warnings and logged failures"] += 1


def _take(world, step):
    program, choose = world.programs[step.process], random.Random(step.choice)
    trace(world.clock, "step: %s", step)
    if program.call is not None and step.action not in SCHEDULE | FAULTS:
        actions.resume(world, program, choose, step.points)
    elif step.action not in CALLS:
        getattr(actions, step.action)(world, program, choose, step.points)
    else:
        if step.is_job:
            world.counts["job"] += 1
            program.then = choose.choice(["close", "exit"]) if program.store is None else "exit"
        world.call(program, step.action, choose, step.points)


def shortened(shape, steps, outcome):
    """Leave out ever smaller stretches of the steps, as long as the run fails in the same way."""
    steps = steps[: outcome.steps]
    size = len(steps) // 2
    while size:
        for start in reversed(range(0, len(steps), size)):
            fewer = steps[:start] + steps[start + size :]
            if len(fewer) < len(steps) and (tried := play(shape, fewer)).kind == outcome.kind:
                steps = fewer[: tried.steps]
        size //= 2
    return steps
