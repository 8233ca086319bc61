"""Embedded stores through their own APIs, each set up as its docs advise for speed.

Each then has a graph over 8-bit codes, reranks with the originals, and indexes the fields that are
filtered on. The other setups are for comparing sizes. A search reads every hit's text and metadata.
"""

import datetime
import enum
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from benchmarks.measure import wait_until_linked
from lvqstore import Collection

K = 10

Equals = tuple[str, int] | None  # A filter: a field, and its value.


class Setup(enum.Enum):
    FAST = "set up for speed"
    DEFAULT = "defaults"
    SMALL = "narrowest originals"


class Batch(NamedTuple):
    rows: list[int]
    vectors: np.ndarray
    texts: list[str]
    metadatas: list[dict[str, Any]]


class Rival(Protocol):
    efforts: Sequence[int]

    def __init__(
        self, folder: Path, first: Batch, indexed: Sequence[str], setup: Setup
    ) -> None: ...
    def add(self, batch: Batch) -> None: ...
    def finish(self) -> None:
        """Return once all is indexed, and on disk."""

    def search(self, vector: np.ndarray, effort: int, equals: Equals) -> list[int]: ...


class Lvqstore:
    """At its defaults. Unlike the others, it makes each write durable and indexes the words."""

    efforts: Sequence[int] = (0,)

    def __init__(self, folder: Path, first: Batch, indexed: Sequence[str], setup: Setup) -> None:
        self.store = Collection(folder, originals="int8" if setup is Setup.SMALL else None)

    def add(self, batch: Batch) -> None:
        self.store.upsert(*batch)

    def finish(self) -> None:
        wait_until_linked(self.store)

    def search(self, vector: np.ndarray, effort: int, equals: Equals) -> list[int]:
        hits = self.store.search(vector, K, filter=equals and {equals[0]: equals[1]})
        return [int(hit.id) for hit in hits if hit.text and hit.metadata["source"]]


class QdrantEdge:
    efforts: Sequence[int] = (
        10,
        12,
        16,
        20,
        24,
        32,
        40,
        48,
        64,
        80,
        100,
        128,
        160,
        200,
        256,
        400,
        800,
    )

    def __init__(self, folder: Path, first: Batch, indexed: Sequence[str], setup: Setup) -> None:
        import qdrant_edge

        edge: Any = qdrant_edge
        self._edge, self.operation = edge, edge.UpdateOperation
        folder.mkdir()
        narrow = edge.VectorStorageDatatype.Turbo8 if setup is Setup.SMALL else None
        codes = edge.ScalarQuantizationConfig(edge.ScalarType.Int8, always_ram=True)
        config = edge.EdgeConfig(
            vectors=edge.EdgeVectorParams(
                first.vectors.shape[1], edge.Distance.Cosine, datatype=narrow
            ),
            quantization_config=codes if setup is Setup.FAST else None,
        )
        self.shard = edge.EdgeShard.create(str(folder), config)
        for field in indexed:
            kind = edge.PayloadSchemaType.Integer
            self.shard.update(self.operation.create_field_index(field, kind))
        rescoring = edge.QuantizationSearchParams(rescore=True, oversampling=1.5)
        self._params = {
            e: edge.SearchParams(hnsw_ef=e, quantization=rescoring) for e in self.efforts
        }

    def add(self, batch: Batch) -> None:
        points = [
            self._edge.Point(row, vector.tolist(), metadata | {"text": text})
            for row, vector, text, metadata in zip(*batch, strict=True)
        ]
        self.shard.update(self.operation.upsert_points(points))

    def finish(self) -> None:
        self.shard.optimize()
        self.shard.flush()

    def search(self, vector: np.ndarray, effort: int, equals: Equals) -> list[int]:
        edge, filter = self._edge, None
        if equals is not None:
            condition = edge.FieldCondition(key=equals[0], match=edge.MatchValue(value=equals[1]))
            filter = edge.Filter(must=[condition])
        request = edge.SearchRequest(
            query=edge.Query.Nearest(vector.tolist()),
            limit=K,
            with_payload=True,
            filter=filter,
            params=self._params[effort],
        )
        hits = self.shard.search(request)
        return [hit.id for hit in hits if (payload := hit.payload)["text"] and payload["source"]]


class Zvec:
    efforts = QdrantEdge.efforts

    def __init__(self, folder: Path, first: Batch, indexed: Sequence[str], setup: Setup) -> None:
        import zvec

        module: Any = zvec
        self._zvec, kinds = module, {int: module.DataType.INT32, str: module.DataType.STRING}
        fields = [
            module.FieldSchema(
                name,
                kinds[type(value)],
                index_param=module.InvertIndexParam() if name in indexed else None,
            )
            for name, value in (first.metadatas[0] | {"text": ""}).items()
        ]
        fast = {"m": 24, "ef_construction": 100, "quantize_type": module.QuantizeType.INT8}
        graph = module.HnswIndexParam(
            metric_type=module.MetricType.COSINE, **(fast if setup is Setup.FAST else {})
        )
        vectors = module.VectorSchema(
            "vector",
            module.DataType.VECTOR_FP16 if setup is Setup.SMALL else module.DataType.VECTOR_FP32,
            dimension=first.vectors.shape[1],
            index_param=graph,
        )
        schema = module.CollectionSchema(name="rival", fields=fields, vectors=[vectors])
        self._collection = module.create_and_open(str(folder), schema)
        self._params = {
            e: module.HnswQueryParam(ef=e, is_using_refiner=setup is Setup.FAST)
            for e in self.efforts
        }

    def add(self, batch: Batch) -> None:
        self._collection.upsert(
            [
                self._zvec.Doc(
                    id=str(row), vectors={"vector": vector}, fields=fields | {"text": text}
                )
                for row, vector, text, fields in zip(*batch, strict=True)
            ]
        )

    def finish(self) -> None:
        self._collection.optimize()
        self._collection.flush()

    def search(self, vector: np.ndarray, effort: int, equals: Equals) -> list[int]:
        query = self._zvec.Query(field_name="vector", vector=vector, param=self._params[effort])
        hits = self._collection.query(query, topk=K, filter=equals and "{} = {}".format(*equals))
        return [int(hit.id) for hit in hits if hit.fields["text"] and hit.fields["source"]]


class LanceDb:
    efforts: Sequence[int] = (20, 32, 48, 64, 100, 160, 256, 400, 800)

    def __init__(self, folder: Path, first: Batch, indexed: Sequence[str], setup: Setup) -> None:
        import lancedb

        self._database, self._indexed, self._setup = lancedb.connect(folder), indexed, setup
        self._table: Any = None
        self._shown = ["id", "text", *first.metadatas[0], "_distance"]

    def add(self, batch: Batch) -> None:
        import pyarrow

        columns = {name: [each[name] for each in batch.metadatas] for name in batch.metadatas[0]}
        values = batch.vectors.astype("f2" if self._setup is Setup.SMALL else "f4", copy=False)
        vectors = pyarrow.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
        rows = pyarrow.table({"id": batch.rows, "vector": vectors, "text": batch.texts, **columns})
        if self._table is None:
            self._table = self._database.create_table("rival", rows)
        else:
            self._table.add(rows)

    def finish(self) -> None:
        from lancedb.index import Bitmap, HnswSq, IvfPq

        self._table.optimize(cleanup_older_than=datetime.timedelta(0))
        if self._setup is Setup.FAST:
            self._table.create_index("vector", config=HnswSq("cosine", ef_construction=100))
        else:
            self._table.create_index("vector", config=IvfPq("cosine"))
        for field in self._indexed:
            self._table.create_index(field, config=Bitmap())

    def search(self, vector: np.ndarray, effort: int, equals: Equals) -> list[int]:
        query = self._table.search(vector).distance_type("cosine").ef(effort).refine_factor(2)
        if equals is not None:
            query = query.where("{} = {}".format(*equals), prefilter=True)
        hits = query.limit(K).select(self._shown).to_list()
        return [hit["id"] for hit in hits if hit["text"] and hit["source"]]


RIVALS: dict[str, type[Rival]] = {
    "lvqstore": Lvqstore,
    "qdrant-edge": QdrantEdge,
    "zvec": Zvec,
    "lancedb": LanceDb,
}
