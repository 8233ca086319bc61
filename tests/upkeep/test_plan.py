"""The plan, as a table of facts and the task that follows. docs/architecture.md has it in words."""

import math
import random

import pytest

from lvqstore._upkeep._facts import Facts, Occasion
from lvqstore._upkeep._plan import Task, plan

AT_REST = Facts(records=100_000, index_bytes=100 * 2**20)
WRITER = {"own_changes": 1}
HOLDER = WRITER | {"holds_lock": True}
READER = {"may_write": False}
IDLE = {"quiet_for": 1}
CLOSING, FINISHING, ERASING = ({"occasion": occasion} for occasion in list(Occasion)[1:])


def linked(count):
    return {"unsaved_changes": count, "unsaved_edits": count, "unsaved_links": count}


CASES = {
    "nothing to do": ({}, None),
    # Who does the work.
    "a writer claims at once": (WRITER | {"unlinked": 1}, Task.CLAIM),
    "and then links": (HOLDER | {"unlinked": 1}, Task.LINK),
    "not while another holds": (WRITER | {"unlinked": 1, "is_held_elsewhere": True}, Task.WAIT),
    "nor ahead of a waiting call": (WRITER | {"unlinked": 1, "is_wanted": True}, Task.WAIT),
    "a worker leaves it to the writer": ({"unlinked": 1, "unattended_for": 1.9}, Task.WAIT),
    "until none attends": ({"unlinked": 1, "unattended_for": 2}, Task.CLAIM),
    "a reader leaves it to the workers": (READER | {"unlinked": 1, "unattended_for": 3}, Task.WAIT),
    "and then links for itself": (READER | {"unlinked": 1, "unattended_for": 4}, Task.LINK),
    "but never saves": (READER | linked(50_000) | {"unattended_for": 9}, None),
    "memory needs no lock": (WRITER | {"unlinked": 1, "is_in_memory": True}, Task.LINK),
    "a snapshot comes first": (HOLDER | {"unlinked": 1, "has_new_snapshot": True}, Task.ADOPT),
    # Keeping the lock.
    "kept until its links are saved": (HOLDER | linked(10), Task.WAIT),
    "released with none": (HOLDER, Task.RELEASE),
    "a worker gives it back": ({"holds_lock": True, "unlinked": 1}, Task.RELEASE),
    "costly work is saved for a caller": (HOLDER | linked(101) | {"is_wanted": True}, Task.SAVE),
    "cheap work is not": (HOLDER | linked(100) | {"is_wanted": True, "unlinked": 9}, Task.RELEASE),
    # Publishing.
    "while followed, by the step": (HOLDER | linked(10_000) | {"is_followed": True}, Task.SAVE),
    "not sooner": (HOLDER | linked(9_999) | {"is_followed": True}, Task.WAIT),
    "the step grows with the store": (
        HOLDER | linked(39_999) | {"is_followed": True, "records": 10**6},
        Task.WAIT,
    ),
    "alone, by a quarter": (HOLDER | linked(25_000) | {"unlinked": 9}, Task.SAVE),
    "and no sooner": (HOLDER | linked(24_999) | {"unlinked": 9}, Task.LINK),
    "when idle": (HOLDER | IDLE | linked(501), Task.SAVE),
    "a small change waits": (HOLDER | linked(500) | {"quiet_for": 100}, Task.WAIT),
    "but not for ever": (HOLDER | linked(1) | {"quiet_for": 101}, Task.SAVE),
    "a lost file, when idle": (HOLDER | IDLE | {"has_news": True}, Task.SAVE),
    "then it is recorded": ({"holds_lock": True, "is_recorded": False}, Task.RECORD),
    "and mapped, when idle": (IDLE | {"could_map_own": True}, Task.REMAP),
    "not while busy": ({"could_map_own": True}, Task.WAIT),
    # The other tasks.
    "many deleted go first": (HOLDER | {"deleted": 20_001, "unlinked": 9}, Task.CONSOLIDATE),
    "fewer follow linking": (HOLDER | IDLE | {"deleted": 20_000, "unlinked": 9}, Task.LINK),
    "once idle": (HOLDER | IDLE | {"deleted": 501}, Task.CONSOLIDATE),
    "the guide precedes links": (HOLDER | {"is_guide_due": True, "unlinked": 9}, Task.LEARN_GUIDE),
    "words keep up": (HOLDER | {"unread_texts": 2_000, "unlinked": 1_999}, Task.INDEX_WORDS),
    "a few wait for idleness": (WRITER | {"unread_texts": 1_000}, Task.WAIT),
    "a wrong encoding": (HOLDER | {"is_encoding_wrong": True, "unlinked": 9}, Task.REENCODE),
    "means, when idle": (
        HOLDER | IDLE | {"are_means_due": True, "tuned_for": 0},
        Task.MEASURE_DRIFT,
    ),
    "tuning, when idle": (HOLDER | IDLE | {"has_real_queries": True}, Task.CALIBRATE),
    "seldom when busy": (WRITER | {"is_tuning_stale": True, "tuned_for": 59}, Task.WAIT),
    "but in the end": (HOLDER | {"is_tuning_stale": True, "tuned_for": 60}, Task.CALIBRATE),
    # On a caller's thread.
    "closing links": (CLOSING | {"unlinked": 101}, Task.LINK),
    "not a few in a large index": (CLOSING | {"unlinked": 100}, None),
    "but any in a small one": (CLOSING | {"unlinked": 1, "index_bytes": 2**24}, Task.LINK),
    "closing mends the codes": (CLOSING | {"is_encoding_wrong": True}, Task.REENCODE),
    "a call does all": (FINISHING | {"deleted": 1}, Task.CONSOLIDATE),
    "and no more": (FINISHING, None),
    "erasing trusts no count": (ERASING, Task.CONSOLIDATE),
}


@pytest.mark.parametrize("case", CASES)
def test_the_table(case):
    changes, task = CASES[case]
    assert plan(AT_REST._replace(**changes)) is task


def test_erasing_saves_and_scrubs_unless_it_is_read_only():
    facts, done = AT_REST._replace(**ERASING), {Task.CONSOLIDATE}
    assert (plan(facts, done), plan(facts, done | {Task.SAVE})) == (Task.SAVE, Task.SCRUB)
    assert plan(facts._replace(**READER), done) is None


def test_a_task_that_failed_gives_way_and_is_waited_for():
    facts = AT_REST._replace(**HOLDER, **IDLE, **linked(501), unlinked=9)
    assert plan(facts, {Task.LINK}) is Task.SAVE
    assert plan(facts, {Task.LINK, Task.SAVE}) is Task.RELEASE  # So that another may try.
    assert plan(facts._replace(holds_lock=False), {Task.LINK, Task.SAVE}) is Task.WAIT


CHOICES = {
    bool: [False, False, True],
    int: [0, 0, 0, 1, 600, 30_000],
    float: [0, 1, 2, 4, math.inf],
}


def test_the_lock_is_claimed_only_for_work_and_shared_work_needs_it():
    choose = random.Random(0).choice
    kinds = {name: kind for name, kind in Facts.__annotations__.items() if kind in CHOICES}
    for _ in range(20_000):
        facts = Facts(**{name: choose(CHOICES[kind]) for name, kind in kinds.items()})
        facts = facts._replace(is_in_memory=False, holds_lock=False)
        task = plan(facts)
        if task is Task.CLAIM:
            assert plan(facts._replace(holds_lock=True)) not in (Task.RELEASE, Task.WAIT, None)
        elif facts.may_write:
            assert task in (None, Task.WAIT, Task.ADOPT, Task.REMAP)
        else:
            assert task not in (Task.SAVE, Task.RECORD, Task.SCRUB)
