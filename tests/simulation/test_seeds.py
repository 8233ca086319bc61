"""A minute of the simulator's seeds. `make simulate` plays a million steps."""

from pathlib import Path

import pytest

from lvqstore import Collection
from simulation import runs, steps, tracing

pytestmark = pytest.mark.posix("a limit on the size of files")


FOUND = sorted((Path(__file__).parent / "found").iterdir())


@pytest.mark.parametrize("seed", range(60))
def test_run_passes(seed):
    if failure := runs.play(*steps.from_seed(seed)).failure:
        raise AssertionError(f"shorten it with `make simulate FIRST={seed} RUNS=1`") from failure


@pytest.mark.parametrize("file", FOUND, ids=lambda file: file.stem)
def test_steps_that_once_found_a_fault_pass(file):
    if failure := runs.play(*steps.from_text(file.read_text())).failure:
        raise failure


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_run_replays_exactly(seed):
    first, second = (runs.play(*steps.from_seed(seed)) for _ in range(2))
    assert first == second
    assert first.counts["task LINK"] > 0


def test_fault_is_found_and_its_steps_are_shortened(monkeypatch, capsys):
    count = Collection.count
    monkeypatch.setattr(Collection, "count", lambda *arguments: min(1, count(*arguments)))
    for shape, listed in map(steps.from_seed, range(20)):
        if (outcome := runs.play(shape, listed)).failure:
            break
    assert outcome.kind == "count gave a wrong answer"
    fewer = runs.shortened(shape, listed, outcome)
    assert len(fewer) <= 5 < outcome.steps
    with tracing.shown():
        again = runs.play(*steps.from_text(steps.to_text(shape, fewer)))
    assert (again.kind, "where the model has" in str(again.failure)) == (outcome.kind, True)
    assert "  count({" in capsys.readouterr().out
