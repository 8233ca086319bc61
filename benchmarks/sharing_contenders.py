"""Stores whose folder several processes may share, through their own APIs."""

from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import wait_until_linked
from lvqstore import Collection

K = 10


class Batch(NamedTuple):
    ids: list[int]
    vectors: np.ndarray
    texts: list[str]
    metadatas: list[dict[str, Any]]


class Lvq:
    period = 0.005  # Seconds between a worker's searches: about a fifth of a core when quiet.
    efforts: tuple[int, ...] = (0,)

    def __init__(self, folder: Path, *, read_only: bool = False, effort: int = 0) -> None:
        self.store = Collection(folder, read_only=read_only)

    def add(self, batch: Batch) -> None:
        self.store.upsert(*batch)

    replace = add

    def make_ready(self, queries: np.ndarray) -> None:
        for query in queries:
            self.search(query)
        self.search(queries[0], bucket=0)
        self.store.consolidate()

    def search(
        self, vector: np.ndarray, bucket: int | None = None, text: str | None = None
    ) -> list[int]:
        """Give the hits' `serial` fields."""
        where = None if bucket is None else {"bucket": bucket}
        return [h.metadata["serial"] for h in self.store.search(vector, K, text=text, filter=where)]

    def wait_until_indexed(self) -> None:
        wait_until_linked(self.store)

    def close(self) -> None:
        self.store.close()


class Lance:
    """HNSW over int8 with reranking. It is optimised after 20 writes, as its manual advises."""

    period = 0.1
    efforts: tuple[int, ...] = (32, 48, 64, 100, 150, 250, 400)

    def __init__(self, folder: Path, *, read_only: bool = False, effort: int = 0) -> None:
        import lancedb

        self.database = lancedb.connect(folder, read_consistency_interval=timedelta(0))
        self.table: Any = self.database.open_table("t") if any(folder.iterdir()) else None
        self.effort, self.writes = effort, 0

    def add(self, batch: Batch) -> None:
        if self.table is None:
            self.table = self.database.create_table("t", self._arrow(batch))
        else:
            self.table.add(self._arrow(batch))

    def replace(self, batch: Batch) -> None:
        merging = self.table.merge_insert("id").when_matched_update_all()
        merging.when_not_matched_insert_all().execute(self._arrow(batch))
        self.writes += 1
        if self.writes == 20:
            self.wait_until_indexed()

    def make_ready(self, queries: np.ndarray) -> None:
        from lancedb import index

        graph = index.HnswSq(distance_type="cosine", ef_construction=100)
        configs = {"vector": graph, "id": index.BTree(), "bucket": index.Bitmap()}
        for column, config in (configs | {"text": index.FTS()}).items():
            self.table.create_index(column, config=config)
        self.table.optimize(cleanup_older_than=timedelta(0))

    def search(
        self, vector: np.ndarray, bucket: int | None = None, text: str | None = None
    ) -> list[int]:
        columns = [name for name in self.table.schema.names if name != "vector"]
        if text is None:
            query, columns = self.table.search(vector), [*columns, "_distance"]
        else:
            query = self.table.search(query_type="hybrid").vector(vector).text(text)
        query = query.distance_type("cosine").ef(self.effort).refine_factor(2).limit(K)
        if bucket is not None:
            query = query.where(f"bucket = {bucket}", prefilter=True)
        return [hit["serial"] for hit in query.select(columns).to_list()]

    def wait_until_indexed(self) -> None:
        if self.writes:
            self.table.optimize()
        self.writes = 0

    def close(self) -> None:
        self.table = None

    @staticmethod
    def _arrow(batch: Batch) -> Any:
        import pyarrow as pa

        vectors = pa.FixedSizeListArray.from_arrays(batch.vectors.ravel(), batch.vectors.shape[1])
        fields = {name: [m[name] for m in batch.metadatas] for name in batch.metadatas[0]}
        return pa.table({"id": batch.ids, "vector": vectors, "text": batch.texts} | fields)


STORES: dict[str, type[Lvq | Lance]] = {"lvqstore": Lvq, "lancedb": Lance}
