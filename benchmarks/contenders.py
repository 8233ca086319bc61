"""The indexes under comparison, behind one interface. Ids are row numbers.

Peers get the settings their documentation recommends, and a build window of 200.
"""

import ctypes
import mmap
import tempfile
from abc import ABC, abstractmethod
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import psutil

BUILD_THREADS = 2


class Contender(ABC):
    """The library is imported on construction, so that its memory is not counted as the index's."""

    module: ClassVar[str]
    built_as: ClassVar[str | None] = None  # Another contender, whose saved index this one loads.
    starts_from: ClassVar[str | None] = None  # One whose saved index `build` goes on from.

    def __init__(self, dim: int, metric: str) -> None:
        self.library = import_module(self.module)
        self.dim, self.metric = dim, metric
        self.index: Any = None

    def why_not(self) -> str | None:
        """Say why it cannot run on this machine, if it cannot."""
        return None

    @abstractmethod
    def build(self, base: np.ndarray) -> None: ...

    @abstractmethod
    def load(self, path: Path) -> None: ...

    @abstractmethod
    def search(self, queries: np.ndarray, k: int, window: int, threads: int) -> Any: ...

    def save(self, path: Path) -> None:
        self.index.save(str(path))

    # Those that take part in streams have these too.

    def add(self, vectors: np.ndarray, ids: np.ndarray) -> None:
        raise NotImplementedError

    def delete(self, ids: np.ndarray) -> None:
        self.index.delete(ids.astype(np.uint64))

    def consolidate(self) -> None:
        self.index.consolidate()


class Lvqstore(Contender):
    module = "lvqstore"

    def build(self, base: np.ndarray) -> None:
        self.add(base, np.arange(len(base)))

    def add(self, vectors: np.ndarray, ids: np.ndarray) -> None:
        if self.index is None:
            self.index = self.library.Index(self.dim, metric=self.metric, threads=BUILD_THREADS)
        self.index.add(vectors, ids)

    def load(self, path: Path) -> None:
        self.index = self.library.Index.load(path, threads=BUILD_THREADS)

    def search(self, queries: np.ndarray, k: int, window: int, threads: int) -> Any:
        return self.index.search(queries, k, window=window, threads=threads)[0]


class TurnedOver(Lvqstore):
    """In lvqstore's index, every vector is deleted and added anew, a tenth at a time."""

    starts_from = "lvqstore"

    def build(self, base: np.ndarray) -> None:
        for ids in np.array_split(np.random.default_rng(0).permutation(len(base)), 10):
            self.delete(ids)
            self.consolidate()
            for batch in np.array_split(ids, len(ids) // 100):
                self.add(base[batch], batch)


class Hnswlib(Contender):
    """M = 16. The rows are unit already, so cosine is run as the cheaper inner product."""

    module = "hnswlib"
    ids: Any = None  # By label, in a stream.
    labels: dict[int, int]

    def _empty(self) -> Any:
        return self.library.Index("l2" if self.metric == "l2" else "ip", self.dim)

    def build(self, base: np.ndarray) -> None:
        self.index = self._empty()
        self.index.init_index(len(base), M=16, ef_construction=200)
        self.index.add_items(base, num_threads=BUILD_THREADS)

    def add(self, vectors: np.ndarray, ids: np.ndarray) -> None:
        """Deleted slots are reused. A label is never given twice, as hnswlib requires then."""
        if self.index is None:
            self.index = self._empty()
            self.index.init_index(
                30 * len(ids), M=16, ef_construction=200, allow_replace_deleted=True
            )
            self.ids, self.labels = np.empty(0, np.int64), {}
        labels = np.arange(len(self.ids), len(self.ids) + len(ids))
        self.ids = np.concatenate([self.ids, ids])
        self.labels.update(zip(ids.tolist(), labels.tolist(), strict=True))
        self.index.add_items(vectors, labels, num_threads=BUILD_THREADS, replace_deleted=True)

    def delete(self, ids: np.ndarray) -> None:
        for id_ in ids.tolist():
            self.index.mark_deleted(self.labels.pop(id_))

    def consolidate(self) -> None:
        """It has no such step."""

    def save(self, path: Path) -> None:
        self.index.save_index(str(path))

    def load(self, path: Path) -> None:
        self.index = self._empty()
        self.index.load_index(str(path))

    def search(self, queries: np.ndarray, k: int, window: int, threads: int) -> Any:
        self.index.set_ef(window)
        labels = self.index.knn_query(queries, k, num_threads=threads)[0]
        return labels if self.ids is None else self.ids[labels]


class HnswlibOnHugePages(Hnswlib):
    """Shows what the huge pages that lvqstore asks for are worth. Needs Linux 6.1."""

    built_as = "hnswlib"

    def load(self, path: Path) -> None:
        def huge_pages() -> set[int]:
            """Neighbouring regions merge, so they are compared a huge page at a time."""
            regions = (r.addr.split("-") for r in psutil.Process().memory_maps(grouped=False))
            spans = ((int(start, 16), int(end, 16)) for start, end in regions)
            return {page for start, end in spans for page in range(-(-start // size), end // size)}

        size, collapse = 2**21, 25  # MADV_COLLAPSE
        before = huge_pages()
        super().load(path)
        madvise = ctypes.CDLL(None).madvise
        madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
        moved = [
            not any(madvise(page * size, size, advice) for advice in (mmap.MADV_HUGEPAGE, collapse))
            for page in huge_pages() - before
        ]
        if sum(moved) * size < 0.9 * path.stat().st_size:
            raise OSError("the kernel gave hnswlib no huge pages")


class FaissSq8(Contender):
    module = "faiss"

    def build(self, base: np.ndarray) -> None:
        self.library.omp_set_num_threads(BUILD_THREADS)
        self.index = self.library.index_factory(self.dim, "HNSW16,SQ8")
        self.index.hnsw.efConstruction = 200
        self.index.train(base)
        self.index.add(base)

    def save(self, path: Path) -> None:
        self.library.write_index(self.index, str(path))

    def load(self, path: Path) -> None:
        self.index = self.library.read_index(str(path))

    def search(self, queries: np.ndarray, k: int, window: int, threads: int) -> Any:
        self.library.omp_set_num_threads(threads)
        self.index.hnsw.efSearch = window
        return self.index.search(queries, k)[1]


class Usearch(Contender):
    """M = 16, in the precision that USearch picks for this processor."""

    module = "usearch.index"

    def build(self, base: np.ndarray) -> None:
        metric = "l2sq" if self.metric == "l2" else "ip"
        self.index = self.library.Index(ndim=self.dim, metric=metric, expansion_add=200)
        self.index.add(np.arange(len(base)), base, threads=BUILD_THREADS)

    def load(self, path: Path) -> None:
        self.index = self.library.Index.restore(str(path))

    def search(self, queries: np.ndarray, k: int, window: int, threads: int) -> Any:
        self.index.expansion_search = window
        return self.index.search(queries, k, threads=threads).keys.reshape(len(queries), -1)


class Svs(Contender):
    """The dynamic float32 index, at lvqstore's degree."""

    module = "svs"

    def build(self, base: np.ndarray) -> None:
        self._start(base, np.arange(len(base)), window=200)

    def add(self, vectors: np.ndarray, ids: np.ndarray) -> None:
        """In a stream it has lvqstore's build window too."""
        if self.index is None:
            self._start(vectors, ids, window=100)
        else:
            self.index.num_threads = BUILD_THREADS
            self.index.add(vectors, ids.astype(np.uint64))

    def consolidate(self) -> None:
        self.index.num_threads = BUILD_THREADS
        self.index.consolidate()

    def _start(self, base: np.ndarray, ids: np.ndarray, window: int) -> None:
        svs = self.library
        parameters = svs.VamanaBuildParameters(alpha=1.2, graph_max_degree=47, window_size=window)
        self.index = svs.DynamicVamana.build(
            parameters, base, ids.astype(np.uint64), svs.DistanceType.L2, BUILD_THREADS
        )

    def save(self, path: Path) -> None:
        path.mkdir(exist_ok=True)
        self.index.save(*(str(path / part) for part in ("config", "graph", "data")))

    def load(self, path: Path) -> None:
        svs = self.library
        graph, data = svs.GraphLoader(str(path / "graph")), svs.VectorDataLoader(str(path / "data"))
        self.index = svs.DynamicVamana(str(path / "config"), graph, data)

    def search(self, queries: np.ndarray, k: int, window: int, threads: int) -> Any:
        if self.index.num_threads != threads:
            self.index.num_threads = threads
        self.index.search_window_size = max(k, window)
        return self.index.search(queries, k)[0]


class IntelLvq(Svs):
    """The static index on Turbo LVQ-4x8, at lvqstore's degree and build window."""

    def _compressed(self, floats: Any) -> Any:
        svs = self.library
        return svs.LVQLoader(floats, primary=4, residual=8, strategy=svs.LVQStrategy.Turbo)

    def _saved(self, folder: str) -> Any:
        return self.library.LVQLoader(folder, strategy=self.library.LVQStrategy.Turbo)

    def why_not(self) -> str | None:
        """Elsewhere, the library ends the process."""
        processors = Path("/proc/cpuinfo")
        if processors.exists() and "GenuineIntel" in processors.read_text():
            return None
        return "Intel's library runs LVQ and LeanVec on Intel's processors only"

    def build(self, base: np.ndarray) -> None:
        svs = self.library
        parameters = svs.VamanaBuildParameters(alpha=1.2, graph_max_degree=48, window_size=100)
        with tempfile.TemporaryDirectory() as folder:
            svs.write_vecs(base, file := f"{folder}/base.fvecs")
            loader = self._compressed(svs.VectorDataLoader(file, svs.DataType.float32))
            self.index = svs.Vamana.build(parameters, loader, svs.DistanceType.L2, BUILD_THREADS)

    def load(self, path: Path) -> None:
        graph, data = self.library.GraphLoader(str(path / "graph")), self._saved(str(path / "data"))
        self.index = self.library.Vamana(str(path / "config"), graph, data)


class IntelLeanVec(IntelLvq):
    """Walks on 4-bit codes of a third of the dimensions, and reranks on 8-bit codes of all."""

    def _compressed(self, floats: Any) -> Any:
        kinds = self.library.LeanVecKind
        return self.library.LeanVecLoader(floats, max(128, self.dim // 3), kinds.lvq4, kinds.lvq8)

    def _saved(self, folder: str) -> Any:
        return self.library.LeanVecLoader(folder)


class RabitqHnsw(Contender):
    module = "rabitqlib"
    kind: ClassVar[str] = "HnswIndex"

    def build(self, base: np.ndarray) -> None:
        self.index = getattr(self.library, self.kind)(self.dim, seed=0)
        self.index.add(base, num_threads=BUILD_THREADS)

    def load(self, path: Path) -> None:
        self.index = getattr(self.library, self.kind).load(path)

    def search(self, queries: np.ndarray, k: int, window: int, threads: int) -> Any:
        return self.index.search(queries, k, window, num_threads=threads)[0]


class SymphonyQg(RabitqHnsw):
    """Static: it takes no inserts."""

    kind = "SymqgIndex"


CONTENDERS: dict[str, type[Contender]] = {
    "lvqstore": Lvqstore,
    "turned-over": TurnedOver,
    "hnswlib": Hnswlib,
    "hnswlib-huge-pages": HnswlibOnHugePages,
    "faiss-sq8": FaissSq8,
    "usearch": Usearch,
    "svs": Svs,
    "intel-lvq": IntelLvq,
    "intel-leanvec": IntelLeanVec,
    "rabitq-hnsw": RabitqHnsw,
    "symphonyqg": SymphonyQg,
}
