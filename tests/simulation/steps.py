"""What a seed decides: the shape of a run, and its steps. Neither depends on the engine."""

import json
import random
from typing import NamedTuple

from lvqstore._store import Limits

# How often each action is chosen. Changing a weight changes the run of every seed.
# These are functions in `calls`. Only READS are also made through read-only handles.
WRITES = {"upsert": 60, "delete": 15, "delete_by_filter": 5, "clear": 1, "put_entries": 8}
WRITES |= {"update": 25, "update_by_filter": 8}
READS = {"get": 12, "count": 6, "plain": 25, "filtered": 25, "by_function": 6, "keyword": 20}
READS |= {"hybrid": 12, "iterate": 4, "get_entries": 6, "many_searches": 1}
READS |= {"by_label": 10, "label_as_word": 10, "distinct": 8, "grouped": 10, "batch": 6}
LONG_CALLS = {"reconfigure": 5, "consolidate": 6, "backup": 4, "restore": 2, "move": 6}
CALLS = WRITES | READS | LONG_CALLS
# These are functions in `actions`. Only SCHEDULE and FAULTS can befall a process amid a call.
LIVES = {"close": 10, "drop": 5, "exit": 8, "job": 15}
SCHEDULE = {
    "resume": 150,
    "tick": 80,
    "pass_time": 10,
    "rest": 1,
    "storm": 1,
    "storm_of_updates": 1,
    "storm_in_a_move": 1,
}
FAULTS = {"crash": 4, "fill_disk": 3, "stall": 3}
FAULTS |= {"damage_snapshot": 2, "age_snapshot": 2, "remove_snapshot": 2}
FAULTS_THAT_CALL = {"crash_holder": 3, "crash_in_save": 3, "crash_in_move": 2}

STEPS_A_RUN = 250
TO_THE_END = 10**9


class Step(NamedTuple):
    """Any step can be taken in any state, so any part of a list of them is a run too.

    A call to a process that is busy resumes the call under way; to one without a store, opens it.
    """

    action: str
    process: int
    choice: int  # Seeds the action's own choices, such as which ids to write.
    points: int = TO_THE_END  # After so many, the strand is paused.
    is_job: bool = False  # After this call, the program ends.


class Shape(NamedTuple):
    processes: int
    ids: int  # The store holds up to so many records.
    dim: int
    metric: str
    drifts: bool
    limits: Limits


def from_seed(seed):
    """Each run leaves some actions out, so that the others meet more often. Half have no faults."""
    choose = random.Random(seed)
    limits = Limits(
        exact_below=64,
        least_mapped_bytes=choose.choice([0, 0, 0, 2**30]),
        most_scanned=120,
        least_published=30,
        linked_at_once=24,
        iterated_at_once=40,
        least_busy_texts=20,
        least_trained_at_once=120,
        least_guide_sample=256,
        least_saved_for_a_column=100,
        spare_pages=2,
        quickly_saved_bytes=choose.choice([0, 2**30]),
        negligible_share=0.02,
    )
    has_guide = choose.random() < 0.15
    shape = Shape(
        processes=choose.randint(2, 5),
        ids=500 if has_guide else choose.choice([80, 200, 400]),
        dim=512 if has_guide else 16,
        metric=choose.choice(["cosine", "dot", "l2"]),
        drifts=choose.random() < 0.3,
        limits=limits,
    )
    has_faults, pausing = choose.random() < 0.5, choose.choice([0.05, 0.3, 0.7])
    faults = FAULTS | FAULTS_THAT_CALL if has_faults else {}
    weights = {
        action: weight * choose.choice([1, 1, 1, 3])
        for action, weight in (CALLS | LIVES | SCHEDULE | faults).items()
        if action in ("upsert", "resume") or choose.random() < 0.75
    }

    def step():
        [action] = choose.choices(list(weights), list(weights.values()))
        if is_job := action == "job":
            [action] = choose.choices(list(CALLS), list(CALLS.values()))
        points = int(1 + choose.expovariate(1 / 6)) if choose.random() < pausing else TO_THE_END
        return Step(
            action, choose.randrange(shape.processes), choose.randrange(10**6), points, is_job
        )

    return shape, [step() for _ in range(STEPS_A_RUN)]


def _without_defaults(fields):
    defaults = fields._field_defaults.items()
    return {name: v for name, v in fields._asdict().items() if (name, v) not in defaults}


def to_text(shape, steps):
    """A line of JSON for the shape, and one for each step. No change of weights affects these."""
    head = shape._asdict() | {"limits": _without_defaults(shape.limits)}
    return "".join(f"{json.dumps(line)}\n" for line in (head, *map(_without_defaults, steps)))


def from_text(text):
    head, *steps = map(json.loads, text.splitlines())
    return Shape(**head | {"limits": Limits(**head["limits"])}), [Step(**step) for step in steps]
