"""Does a collection left to itself reach its target recall? Every metric, at k = 1, 10 and 100."""

import argparse
import tempfile
import time

import numpy as np

from benchmarks import datasets
from benchmarks.measure import keep_from_learning, report
from lvqstore import Collection
from lvqstore._collection import handle_of

KS = (1, 10, 100)
_UNTUNED_QUERIES = 500  # Few enough to be answered before the store falls idle and tunes itself.


def wait_until_tuned(collection: Collection) -> None:
    """Wait for the background thread to run out of work."""
    while not handle_of(collection).upkeep.is_at_rest:
        time.sleep(0.05)


def recall_at(collection: Collection, queries: np.ndarray, truth: np.ndarray, k: int) -> str:
    keep_from_learning(collection)
    found = [[int(hit.id) for hit in collection.search(query, k)] for query in queries]
    return f"{datasets.recall(found, truth, k):.3f}"


def recalls(collection: Collection, data: datasets.Dataset, truth: np.ndarray) -> list[str]:
    return [recall_at(collection, data.query, truth, k) for k in KS]


def measure(data: datasets.Dataset, metric: str, by_topic: bool) -> list[str]:
    base, queries = data.base, data.query
    if metric == "cosine":
        base, queries = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (base, queries))
    is_own = (metric == "l2") == (data.metric == "l2") and metric != "dot"
    truth = data.truth if is_own else datasets.exact_top(base, queries, 100, metric)
    order = np.argsort(data.labels, kind="stable") if by_topic else np.arange(len(base))
    with (
        tempfile.TemporaryDirectory() as folder,
        Collection(folder, metric=metric, sync=False) as store,
    ):
        for rows in np.array_split(order, len(order) // (50 if by_topic else 5_000) + 1):
            store.upsert(rows, data.base[rows])
        untuned = recall_at(store, data.query[:_UNTUNED_QUERIES], truth[:_UNTUNED_QUERIES], 10)
        wait_until_tuned(store)
        estimated = f"{store.stats()['estimated_recall']:.3f}"
        return [untuned, estimated, *recalls(store, data, truth)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["gloss-384"], help="names, .npy or .fvecs")
    parser.add_argument("--size", type=int, help="rows to use")
    parser.add_argument("--metrics", nargs="*", default=["cosine", "dot", "l2"], help="or own")
    parser.add_argument("--shuffled", action="store_true", help="not 50 at a time, by topic")
    arguments = parser.parse_args()
    rows = []
    for source in arguments.sets:
        data = datasets.load(source, arguments.size)
        for metric in (data.metric if m == "own" else m for m in arguments.metrics):
            rows.append([f"{data.name}, {metric}", *measure(data, metric, not arguments.shuffled)])
    header = ["recall", "before tuning, k = 10", "estimated", *(f"k = {k}" for k in KS)]
    report("recall" + "-shuffled" * arguments.shuffled, header, rows)


if __name__ == "__main__":
    main()
