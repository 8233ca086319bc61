"""Times `update`, `group_by`, `search_many` and `distinct` against what they replace."""

import argparse
import statistics
import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import keep_from_learning, report, seconds, take_turns, wait_until_linked
from benchmarks.records import CHUNKS_PER_FILE, Records
from benchmarks.rival_contenders import Batch, QdrantEdge, Setup
from lvqstore import Collection

_UPDATED, _BATCH, _QUERIES, _K = 10_000, 1_000, 100, 10

Line = tuple[str, str, str, str]  # What, ours, the other, and the result.


class Bench:
    def __init__(self, records: Records, folder: Path) -> None:
        self.records, self.folder, self.base = records, folder, records.data.base
        self.queries = records.data.query[:_QUERIES]
        # A file's chunks are unrelated in these records. A cluster's are as alike as can be.
        random = np.random.default_rng(0)
        centres = self.base[random.choice(len(self.base), len(self.base) // CHUNKS_PER_FILE, False)]
        self.clusters = (self.base @ centres.T).argmax(axis=1)
        self.store = Collection(folder / "ours")
        keep_from_learning(self.store)
        for batch in self.batches():
            self.store.upsert(*batch)
        self.store.consolidate()

    def metadata(self, row: int) -> dict[str, Any]:
        return self.records.metadata(row) | {"cluster": int(self.clusters[row]), "readers": [0]}

    def batch(self, rows: list[int]) -> Batch:
        texts, metadatas = map(self.records.text, rows), map(self.metadata, rows)
        return Batch(rows, self.base[rows], list(texts), list(metadatas))

    def batches(self) -> Iterator[Batch]:
        for start in range(0, len(self.base), _BATCH):
            yield self.batch(list(range(start, min(start + _BATCH, len(self.base)))))

    def loop(self, k: int, **options: Any) -> list[list[Any]]:
        return [self.store.search(query, k, **options) for query in self.queries]

    def grouping(self) -> Iterator[Line]:
        orders = np.argsort(-(self.queries @ self.base.T), axis=1)
        files = np.arange(len(self.base)) // CHUNKS_PER_FILE
        for field, groups in (("source", files), ("cluster", self.clusters)):
            for size in (1, 3):
                grouped = partial(self.loop, _K, group_by=field, group_size=size)
                truths = [_grouped(order, groups, size) for order in orders]
                found = [{int(hit.id) for hit in hits} for hits in grouped()]
                recall = np.mean([len(a & b) / len(b) for a, b in zip(found, truths, strict=True)])
                times = take_turns({"ours": grouped, "plain": partial(self.loop, _K * size)}, 31)
                yield (
                    f"{_K} groups of {size} by {field}, and a plain search for {_K * size}",
                    *(f"{each / _QUERIES * 1e6:,.0f} µs" for each in times.values()),  # type: ignore[misc]
                    f"{times['ours'] / times['plain']:.2f}x the time; recall {recall:.3f}",
                )

    def batching(self) -> Iterator[Line]:
        for name, filter in (("", None), (" with a 1% filter", {"bucket": 7})):
            many = partial(self.store.search_many, self.queries, _K, filter=filter)
            times = take_turns({"ours": many, "loop": partial(self.loop, _K, filter=filter)}, 61)
            yield _faster(f"`search_many` of {_QUERIES}{name}, and a loop", *times.values())

    def listing(self) -> Iterator[Line]:
        def read_all() -> Counter[str]:
            return Counter(record.metadata["source"] for record in self.store.iterate())

        assert dict(self.store.distinct("source")) == read_all()
        times = take_turns({"ours": partial(self.store.distinct, "source"), "all": read_all}, 15)
        yield _faster("`distinct`, and reading all records", *times.values())

    def updating(self) -> Iterator[Line]:
        """The records lie all over the store. Each write is durable, and a filter then sees it."""
        rows = np.random.default_rng(0).choice(len(self.base), _UPDATED, False).tolist()
        ids, vectors, texts, metadatas = self.batch(rows)
        readers, rival = count(1), _QdrantEdge(self)

        def update() -> None:
            self.store.update(ids, metadata={"readers": [reader := next(readers)]})
            assert self.store.count({"readers": {"$contains": reader}}) == _UPDATED

        def upsert() -> None:
            changed = [each | {"readers": [next(readers)]} for each in metadatas]
            self.store.upsert(ids, vectors, texts, changed)
            wait_until_linked(self.store)

        jobs = {"ours": update, "upsert": upsert, "rival": lambda: rival.update(ids, next(readers))}
        taken: dict[str, list[float]] = {name: [] for name in jobs}
        for _ in range(5):
            for name, job in jobs.items():
                taken[name].append(seconds(job))
                self.store.consolidate()  # So that no job is timed beside the upkeep of the last.
        ours, again, theirs = (statistics.median(each) for each in taken.values())
        yield _faster(f"`update` of {_UPDATED:,}, and upserting until linked", ours, again)
        yield _faster("The same, and Qdrant Edge's `set_payload` with a flush", ours, theirs)


class _QdrantEdge(QdrantEdge):
    """With the same records, and an index on the field that changes."""

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench.folder / "qdrant", next(bench.batches()), ["readers"], Setup.FAST)
        for batch in bench.batches():
            self.add(batch)
        self.finish()

    def update(self, ids: list[Any], reader: int) -> None:
        self.shard.update(self.operation.set_payload(ids, {"readers": [reader]}))
        self.shard.flush()


def _grouped(order: Any, groups: Any, size: int) -> set[int]:
    """Group an exact ranking."""
    ranked = groups[order]
    firsts = np.sort(np.unique(ranked, return_index=True)[1])[:_K]
    return {row for group in ranked[firsts] for row in order[ranked == group][:size].tolist()}


def _faster(what: str, ours: float, other: float) -> Line:
    return what, f"{ours * 1e3:,.1f} ms", f"{other * 1e3:,.1f} ms", f"{other / ours:.1f}x as fast"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", nargs="?", default="questions-384", help="a data set")
    parser.add_argument("--size", type=int, default=100_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Records(arguments.size, source=arguments.source), Path(folder))
        lines = [*bench.grouping(), *bench.batching(), *bench.listing(), *bench.updating()]
        bench.store.close()
    report(f"calls-{arguments.source}", ["", "the call", "the other", "result"], lines)


if __name__ == "__main__":
    main()
