"""Plays the runs of a range of seeds, and prints how often each thing happened.

A failure prints its seed, and saves a shortened list of steps for --replay.
"""

import argparse
import signal
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from tqdm import tqdm

from simulation import census, runs, steps, tracing
from simulation.economy import MULTIPLES

_LEAST_RUNS_FOR_A_CENSUS = 200
_HUNG_SECONDS = 300
_SAVED_IN = Path("build/simulation")


def give_up(*_):
    raise TimeoutError("the run hangs")


def run_seed(seed):
    """Give the outcome, with the kind of its failure in place of that."""
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(_HUNG_SECONDS)
    try:
        outcome = runs.play(*steps.from_seed(seed))
    except Exception as error:
        raise RuntimeError(f"seed {seed} breaks the simulator itself") from error
    finally:
        signal.alarm(0)
    return outcome._replace(failure=outcome.kind)


def replay(file):
    with tracing.shown():
        failure = runs.play(*steps.from_text(file.read_text())).failure
    if failure is None:
        print("Passed.")
    else:
        traceback.print_exception(failure, file=sys.stdout)
    return failure is None


def report_failure(seed):
    shape, listed = steps.from_seed(seed)
    listed = runs.shortened(shape, listed, runs.play(shape, listed))
    _SAVED_IN.mkdir(parents=True, exist_ok=True)
    (file := _SAVED_IN / f"{seed}.jsonl").write_text(steps.to_text(shape, listed))
    replay(file)
    print(f"Seed {seed} fails in {len(listed)} steps. To see them again: --replay {file}")


def play_seeds(seeds, jobs):
    counts, worst = Counter(), dict.fromkeys(MULTIPLES, 0.0)
    with ProcessPoolExecutor(jobs, get_context("fork")) as pool:
        outcomes = zip(seeds, pool.map(run_seed, seeds), strict=True)
        for seed, outcome in tqdm(outcomes, total=len(seeds), unit=" runs", disable=None):
            counts += outcome.counts + Counter(steps=outcome.steps)
            worst = {kind: max(ratio, outcome.ratios[kind]) for kind, ratio in worst.items()}
            if outcome.failure:
                pool.shutdown(cancel_futures=True)
                print(
                    f"After {counts['steps']:,} steps, seed {seed}: {outcome.failure}", flush=True
                )
                report_failure(seed)
                return False
    for name, count in sorted(counts.items()):
        print(f"{count:>12,}  {name}")
    for kind, ratio in worst.items():
        print(f"{kind}: at most {ratio:.2f} times what was called for; {MULTIPLES[kind]} allowed")
    runs.check_recall(counts)
    missing = len(seeds) >= _LEAST_RUNS_FOR_A_CENSUS and census.missing_from(counts)
    print(f"These never happened: {', '.join(missing)}" if missing else "Passed.")
    return not missing


def main():
    parser = argparse.ArgumentParser("python -m simulation", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed; 0 by default")
    each = f"how many seeds, of {steps.STEPS_A_RUN} steps each; 4,000 by default"
    parser.add_argument("--runs", type=int, default=4_000, help=each)
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time; 1 by default")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="trace a saved list instead")
    options = parser.parse_args()
    if options.first < 0 or min(options.runs, options.jobs) < 1:
        parser.error("--first must be at least 0, and --runs and --jobs at least 1")
    if options.replay is not None:
        return replay(options.replay)
    return play_seeds(range(options.first, options.first + options.runs), options.jobs)


if __name__ == "__main__":
    sys.exit(not main())
