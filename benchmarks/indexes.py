"""Recall against queries a second, build time and memory, beside other indexes."""

import argparse
import json
import math
from functools import partial
from pathlib import Path

import numpy as np

import lvqstore
from benchmarks import curves, datasets
from benchmarks.contenders import CONTENDERS, Contender
from benchmarks.measure import figure, in_fresh_process, report, resident_megabytes, seconds

TARGETS = (0.90, 0.95, 0.99)


def cache_path(dataset: str, name: str) -> Path:
    return datasets.DATA / "built" / f"{Path(dataset).name}.{CONTENDERS[name].built_as or name}"


def build(dataset: str, name: str) -> dict[str, float]:
    data = datasets.load(dataset)
    contender = CONTENDERS[name](data.base.shape[1], data.metric)
    before = resident_megabytes()
    if contender.starts_from:
        contender.load(cache_path(dataset, contender.starts_from))
    cost = {"seconds": seconds(partial(contender.build, data.base))}
    cost["megabytes"] = resident_megabytes() - before
    contender.save(cache_path(dataset, name))
    return cost


def built(dataset: str, name: str, *, reuse: bool) -> dict[str, float]:
    """Build in a process of its own, so that memory is the index's alone."""
    record = Path(f"{cache_path(dataset, name)}.json")
    if not ((reuse or CONTENDERS[name].built_as) and record.exists()):
        print(f"building {name} on {dataset}", flush=True)
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text(json.dumps(in_fresh_process(build, dataset, name)))
    return dict(json.loads(record.read_text()))


def why_not(name: str) -> str | None:
    return CONTENDERS[name](256, "l2").why_not()


def runnable(names: list[str]) -> list[str]:
    reasons = {name: in_fresh_process(why_not, name) for name in names}
    for name, reason in reasons.items():
        if reason is not None:
            print(f"{name} cannot run here: {reason}", flush=True)
    return [name for name in names if reasons[name] is None]


def one_at_a_time(contender: Contender, queries: np.ndarray, window: int) -> None:
    for row in range(len(queries)):
        contender.search(queries[row : row + 1], 10, window, 1)


def vectors_scored(contender: Contender, queries: np.ndarray, recalls: dict[int, float]) -> float:
    """How many lvqstore scores for a query at recall 0.95."""
    counts = []
    for window in recalls:
        before = contender.index._core.stats().scored
        contender.search(queries, 10, window, 1)
        counts.append((contender.index._core.stats().scored - before) / len(queries))
    return float(np.interp(0.95, list(recalls.values()), counts))


def plot(title: str, name: str, lines: dict[str, list[curves.Point]]) -> None:
    canvas, (axes,) = figure()
    for label, curve in lines.items():
        axes.plot([p.recall for p in curve], [p.rate for p in curve], ".-", label=label)
    axes.set(title=name, xlabel="10-recall@10", ylabel="queries a second", yscale="log")
    axes.set_xlim(0.85, 1)
    axes.legend(fontsize="small")
    canvas.savefig(datasets.RESULTS / f"{title}-{name}.png")


def compare(dataset: str, names: list[str], reuse: list[str], rounds: int, title: str) -> None:
    """Ratios are to the last of the names."""
    costs = {name: built(dataset, name, reuse=name in reuse) for name in names}
    data = datasets.load(dataset)
    searches: dict[tuple[str, str], curves.Search] = {}
    recalls = {}
    for name in names:
        contender = CONTENDERS[name](data.base.shape[1], data.metric)
        contender.load(cache_path(dataset, name))
        searches[name, "batch"] = partial(contender.search, data.query, 10, threads=1)
        searches[name, "two"] = partial(contender.search, data.query, 10, threads=2)
        searches[name, "single"] = partial(one_at_a_time, contender, data.query)
        found = curves.recalls_up_to(searches[name, "batch"], data.truth, TARGETS[-1])
        recalls[name, "batch"] = curves.around(found, *TARGETS)
        recalls[name, "two"] = recalls[name, "single"] = curves.around(found, 0.95)
        if name == "lvqstore":
            scored = vectors_scored(contender, data.query, recalls[name, "single"])
            print(f"lvqstore scores {scored:,.0f} vectors a query at recall 0.95", flush=True)
    lines = curves.time_curves(searches, recalls, len(data.query), rounds)

    def cell(name: str, mode: str, target: float) -> str:
        rate = curves.rate_at(lines[name, mode], target)
        if math.isnan(rate):
            return "not reached"
        return f"{rate:,.0f} ({rate / curves.rate_at(lines[names[-1], mode], target):.1f}x)"

    report(
        f"{title}-{data.name}-{lvqstore.simd_level()}",
        [data.name, *map(str, TARGETS), "0.95, two threads", "0.95, singly", "build s", "MB"],
        [
            [name, *(cell(name, "batch", target) for target in TARGETS)]
            + [cell(name, mode, 0.95) for mode in ("two", "single")]
            + [f"{costs[name]['seconds']:.1f}", f"{costs[name]['megabytes']:,.0f}"]
            for name in names
        ],
    )
    plot(title, data.name, {name: lines[name, "batch"] for name in names if name != "turned-over"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["gloss-384"], help="names, .npy or .fvecs")
    parser.add_argument("--peers", nargs="*", default=[], choices=list(CONTENDERS)[3:])
    parser.add_argument("--baseline", default="hnswlib", choices=list(CONTENDERS)[2:])
    parser.add_argument("--reuse-peers", action="store_true", help="keep their earlier builds")
    parser.add_argument("--reuse-all", action="store_true", help="keep ours too")
    parser.add_argument("--turnover", action="store_true", help="also after replacing every row")
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--name", default="indexes", help="of the table")
    arguments = parser.parse_args()
    peers = [*(p for p in runnable(arguments.peers) if p != arguments.baseline), arguments.baseline]
    names = ["lvqstore", *(["turned-over"] if arguments.turnover else []), *peers]
    reuse = names if arguments.reuse_all else peers if arguments.reuse_peers else []
    for dataset in arguments.sets:
        compare(dataset, names, reuse, arguments.rounds, arguments.name)


if __name__ == "__main__":
    main()
