"""The paper's streams, and two harsher ones, with fresh ground truth at every step."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from benchmarks import curves, datasets
from benchmarks.contenders import CONTENDERS, Contender, Lvqstore
from benchmarks.measure import figure, report, resident_megabytes, seconds

STEPS = 100
CONSOLIDATE_EVERY = 5
HELD_OUT = 2_000
PEERS = ["hnswlib", "svs"]

# (added, deleted). A stream yields first the batches that fill the index, then one per step.
Step: TypeAlias = tuple[np.ndarray, np.ndarray]
NONE = np.empty(0, np.int64)


class Stream:
    """The rows in play, and queries held out from them so that their topics are known."""

    def __init__(self, data: datasets.Dataset) -> None:
        self.queries, self.base = np.split(data.base, [min(HELD_OUT, len(data.base) // 10)])
        self.query_topics, self.topics = np.split(data.labels, [len(self.queries)])
        self.live = np.zeros(len(self.base), bool)
        self.resting = self.live.copy()  # Deleted since the last consolidation: SVS refuses these.
        self.random = np.random.default_rng(0)
        self._ranking = datasets.exact_top(self.base, self.queries, 500)

    def pick(self, among: np.ndarray, count: int) -> np.ndarray:
        return self.random.permutation(np.flatnonzero(among))[:count]

    def absent_by_topic(self, count: int) -> np.ndarray:
        """Absent rows, taken from one random topic after another."""
        absent = self.pick(~self.live & ~self.resting, len(self.live))
        turn = self.random.permutation(self.topics.max() + 1)
        return np.asarray(absent[np.argsort(turn[self.topics[absent]], kind="stable")][:count])

    def truth(self) -> np.ndarray:
        alive = self.live[self._ranking]
        top = np.take_along_axis(self._ranking, np.argsort(~alive, axis=1, stable=True)[:, :10], 1)
        if (short := alive.sum(axis=1) < 10).any():
            rows = np.flatnonzero(self.live)
            top[short] = rows[datasets.exact_top(self.base[rows], self.queries[short], 10)]
        return top

    def recall(self, found: np.ndarray, truth: np.ndarray) -> float:
        """Queries are weighted to follow the topics that the index holds now."""
        share = np.bincount(self.topics[self.live], minlength=self.topics.max() + 1) / np.maximum(
            1, np.bincount(self.topics)
        )
        hits = (found.astype(np.int64)[:, :, None] == truth[:, None, :]).any(axis=2).mean(axis=1)
        return float(np.average(hits, weights=share[np.minimum(self.query_topics, len(share) - 1)]))


def iid(stream: Stream, share: float = 0.01) -> Iterator[Step]:
    size = int(0.7 * len(stream.live))
    yield stream.pick(~stream.live, size), NONE
    for _ in range(STEPS):
        count = int(share * size)
        yield stream.pick(~stream.live & ~stream.resting, count), stream.pick(stream.live, count)


def far_topics(base: np.ndarray, topics: np.ndarray) -> np.ndarray:
    """5% of the rows: the topic farthest from the others, then the topics nearest to it."""
    present, compact = np.unique(topics, return_inverse=True)
    centres = np.array([base[topics == topic].mean(axis=0) for topic in present])
    gaps = np.square(centres[:, None] - centres).sum(axis=2)
    return np.argsort(gaps[gaps.sum(axis=1).argmax()][compact], kind="stable")[: len(base) // 20]


def shift(stream: Stream) -> Iterator[Step]:
    size = int(0.7 * len(stream.live))
    yield far_topics(stream.base, stream.topics), NONE
    ramp = stream.absent_by_topic(size - int(stream.live.sum()))
    for batch in np.array_split(ramp, 32):
        yield batch, NONE
    for _ in range(STEPS):
        yield stream.absent_by_topic(size // 100), stream.pick(stream.live, size // 100)


def topics(stream: Stream) -> Iterator[Step]:
    """Every fifth step deletes a whole topic; the one deleted before it comes back."""
    yield np.arange(len(stream.live)), NONE
    for step in range(STEPS):
        if step % CONSOLIDATE_EVERY == 2:
            topic = stream.random.choice(np.unique(stream.topics[stream.live]))
            yield np.flatnonzero(~stream.live), np.flatnonzero(stream.topics == topic)
        else:
            yield NONE, NONE


STREAMS: dict[str, Callable[[Stream], Iterator[Step]]] = {
    "iid": iid,
    "shift": shift,
    "topics": topics,
    "turnover": partial(iid, share=0.1),  # As many insertions as ten times the content.
}


def apply(contender: Contender, base: np.ndarray, added: np.ndarray, deleted: np.ndarray) -> float:
    """Give the seconds that adding took."""
    if len(deleted):
        contender.delete(deleted)
    return seconds(partial(contender.add, base[added], added)) if len(added) else 0.0


def run(data: datasets.Dataset, name: str, peers: list[str]) -> None:
    stream = Stream(data)
    compared = ["lvqstore", *peers] if name in ("iid", "shift") else ["lvqstore"]
    contenders = {label: CONTENDERS[label](data.base.shape[1], data.metric) for label in compared}
    logs: dict[str, dict[str, list[float]]] = {
        label: {"recall": [], "queries/s": [], "add s": [], "consolidate s": []}
        for label in compared
    }
    windows: dict[str, int] = {}
    memory = []

    def search(label: str, window: int) -> Any:
        return contenders[label].search(stream.queries, 10, window, 1)

    def measure() -> None:
        truth = stream.truth()
        for label, log in logs.items():
            if label not in windows:
                fits = (w for w in curves.WINDOWS if stream.recall(search(label, w), truth) >= 0.9)
                windows[label] = next(fits)
            found: list[Any] = []
            taken = seconds(lambda: found.append(search(label, windows[label])))  # noqa: B023
            log["queries/s"].append(len(truth) / taken)
            log["recall"].append(stream.recall(found[0], truth))

    step = 0
    for added, deleted in STREAMS[name](stream):
        is_steady = step > 0 or len(deleted) > 0 or len(added) == 0
        if is_steady and step == 0:
            measure()
        costs = {label: apply(c, stream.base, added, deleted) for label, c in contenders.items()}
        stream.live[deleted], stream.live[added] = False, True
        if is_steady:
            step += 1
            stream.resting[deleted] = name != "turnover"
            for label, contender in contenders.items():
                logs[label]["add s"].append(costs[label])
                if step % CONSOLIDATE_EVERY == 0:
                    logs[label]["consolidate s"].append(seconds(contender.consolidate))
            if step % CONSOLIDATE_EVERY == 0:
                stream.resting[:] = False
                memory.append(resident_megabytes())
            measure()

    rows = np.flatnonzero(stream.live)
    fresh = contenders["fresh lvqstore"] = Lvqstore(data.base.shape[1], data.metric)
    fresh.add(stream.base[rows], rows)
    truth = stream.truth()
    final = curves.rates_at(0.95, {label: partial(search, label) for label in contenders}, truth)
    table = [
        [
            label,
            windows[label],
            f"{log['recall'][0]:.3f}",
            f"{min(log['recall']):.3f} to {max(log['recall']):.3f}",
            f"{np.std(log['recall']):.4f}",
            f"{np.median(log['queries/s']):,.0f}",
            f"{sum(log['add s']):.1f}",
            f"{sum(log['consolidate s']):.1f}",
            f"{final[label]:,.0f}",
        ]
        for label, log in logs.items()
    ]
    control = stream.recall(search("fresh lvqstore", windows["lvqstore"]), truth)
    table.append(
        [
            "built afresh at the end",
            windows["lvqstore"],
            f"{control:.3f}",
            *["-"] * 5,
            f"{final['fresh lvqstore']:,.0f}",
        ]
    )
    header = ["window", "first recall", "range", "deviation", "queries/s", "add s", "consolidate s"]
    report(f"stream-{name}-{data.name}", [name, *header, "queries/s at 0.95, at the end"], table)
    print(f"last recall {logs['lvqstore']['recall'][-1]:.3f}")
    print(f"process MB after the first and last consolidation: {memory[0]:.0f}, {memory[-1]:.0f}")
    plot(f"stream-{name}-{data.name}", logs)


def plot(name: str, logs: dict[str, dict[str, list[float]]]) -> None:
    canvas, panels = figure(2, 2)
    for axes, measure in zip(panels, logs["lvqstore"], strict=True):
        for label, log in logs.items():
            axes.plot(np.linspace(0, STEPS, len(log[measure])), log[measure], label=label)
        axes.set(xlabel="step", ylabel=measure)
    panels[0].legend()
    canvas.suptitle(f"{name}, at fixed windows")
    canvas.savefig(datasets.RESULTS / f"{name}.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["gloss-384"], help="names, .npy or .fvecs")
    parser.add_argument("--size", type=int, default=32_000, help="rows to use")
    parser.add_argument("--streams", nargs="*", default=list(STREAMS), choices=list(STREAMS))
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS)
    arguments = parser.parse_args()
    for source in arguments.sets:
        for name in arguments.streams:
            run(datasets.load(source, arguments.size), name, arguments.peers)


if __name__ == "__main__":
    main()
