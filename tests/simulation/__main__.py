"""Plays the runs of a range of seeds, and prints how often each thing happened.

A failure prints its seed and a shortened list of steps. `--first SEED --runs 1` replays it.
"""

import argparse
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from simulation import census, runs, steps
from simulation.economy import MULTIPLES
from simulation.steps import STEPS_A_RUN

_LEAST_RUNS_FOR_A_CENSUS = 200


def run_seed(seed):
    """Give the outcome, with the kind of its failure in place of that."""
    outcome = runs.play(*steps.from_seed(seed))
    return outcome._replace(failure=outcome.kind)


def report_failure(seed):
    shape, listed = steps.from_seed(seed)
    outcome = runs.play(shape, listed)
    listed = runs.shortened(shape, listed, outcome)
    print(f"Seed {seed} fails. Of {outcome.steps} steps, these are enough:\n{shape}")
    print(*(f"    {step}," for step in listed), sep="\n")
    traceback.print_exception(runs.play(shape, listed).failure, file=sys.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--runs", type=int, default=4_000, help=f"of {STEPS_A_RUN} steps each")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.runs)
    counts, worst = Counter(), dict.fromkeys(MULTIPLES, 0.0)
    with ProcessPoolExecutor(options.jobs, get_context("fork")) as pool:
        for seed, outcome in zip(seeds, pool.map(run_seed, seeds), strict=True):
            counts += outcome.counts + Counter(steps=outcome.steps)
            worst = {kind: max(ratio, outcome.ratios[kind]) for kind, ratio in worst.items()}
            if outcome.failure:
                pool.shutdown(cancel_futures=True)
                print(f"After {counts['steps']:,} steps: {outcome.failure}", flush=True)
                report_failure(seed)
                return 1
    for name, count in sorted(counts.items()):
        print(f"{count:>12,}  {name}")
    for kind, ratio in worst.items():
        print(f"{kind}: at most {ratio:.2f} times what was called for; {MULTIPLES[kind]} allowed")
    if len(seeds) >= _LEAST_RUNS_FOR_A_CENSUS and (missing := census.missing_from(counts)):
        print(f"These never happened: {', '.join(missing)}")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
