"""A minute of the simulator's seeds. `make simulate` plays a million steps."""

import pytest

from lvqstore import Collection
from simulation import runs, steps

pytestmark = pytest.mark.posix("a limit on the size of files")


# Each of these once found a fault, which they meet for as long as the steps' weights stay the same.
FINDERS = [181, 428, 478, 1200, 1272, 1645, 1774]


@pytest.mark.parametrize("seed", [*range(60), *FINDERS])
def test_run_passes(seed):
    if failure := runs.play(*steps.from_seed(seed)).failure:
        raise AssertionError(f"shorten it with `make simulate FIRST={seed} RUNS=1`") from failure


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_run_replays_exactly(seed):
    first, second = (runs.play(*steps.from_seed(seed)) for _ in range(2))
    assert first == second
    assert first.counts["task LINK"] > 0


def test_fault_is_found_and_its_steps_are_shortened(monkeypatch):
    count = Collection.count
    monkeypatch.setattr(Collection, "count", lambda *arguments: min(3, count(*arguments)))
    for shape, listed in map(steps.from_seed, range(20)):
        if (outcome := runs.play(shape, listed)).failure:
            break
    assert outcome.kind == "count gave a wrong answer"
    fewer = runs.shortened(shape, listed, outcome)
    assert len(fewer) <= 5 < outcome.steps
    assert runs.play(shape, fewer).kind == outcome.kind
