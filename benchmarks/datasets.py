"""Loads a data set by name, or a user's own `.npy` or `.fvecs` file."""

import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

DATA = Path(__file__).parent / "data"
RESULTS = Path(__file__).parent / "results"
NAMES = ("gloss-384", "questions-384", "wikiqa-768", "gloss-1536", "fashion-784", "text-256")
# For inner products: gloss-384's rows, stretched to log-normal lengths with this deviation.
UNEQUAL = {"lengths-0.2": 0.2, "lengths-0.5": 0.5}


@dataclass
class Dataset:
    """Tune on `learn`, report on `query`. Under cosine, all rows have unit length."""

    name: str
    metric: str
    base: np.ndarray
    query: np.ndarray
    learn: np.ndarray
    is_whole: bool = True

    @cached_property
    def truth(self) -> np.ndarray:
        stored = DATA / self.name / "truth.npy"
        if self.name in NAMES and self.is_whole:
            return np.asarray(np.load(stored))
        return exact_top(self.base, self.query, 100, self.metric)

    @cached_property
    def labels(self) -> np.ndarray:
        """A topic per row. Without ten real ones, the nearest of 40 rows stands in."""
        stored = DATA / self.name / "labels.npy"
        if stored.exists() and (labels := np.load(stored)).max() >= 9:
            return np.asarray(labels[: len(self.base)])
        return exact_top(self.base[:40], self.base, 1)[:, 0]

    @cached_property
    def texts(self) -> list[str]:
        """A set that has none borrows WordNet's definitions."""
        own = DATA / self.name / "texts.txt"
        file = own if own.exists() else DATA / "gloss-384/texts.txt"
        return file.read_text().split("\n")[: len(self.base)]


def load(source: str, size: int | None = None) -> Dataset:
    """`size` keeps only that many base rows. They are shuffled, so these are a fair sample."""
    data = _load(source)
    if size is not None and size < len(data.base):
        data.base, data.is_whole = data.base[:size].copy(), False
    return data


def _load(source: str) -> Dataset:
    """A file's vectors are compared by Euclidean distance, and some are held out as queries."""
    if source in UNEQUAL:
        data = _load("gloss-384")
        data.base *= np.random.default_rng(0).lognormal(0, UNEQUAL[source], (len(data.base), 1))
        return Dataset(source, "dot", data.base, data.query, data.learn)
    if source in NAMES:
        if not (DATA / source / "truth.npy").exists():
            sys.exit(f"{source} is not built yet: run `make bench-data SETS={source}`")
        parts = (np.load(DATA / source / f"{part}.npy") for part in ("base", "query", "learn"))
        return Dataset(source, "l2" if source == "fashion-784" else "cosine", *parts)
    rows = _read(Path(source))
    held = min(1_000, len(rows) // 10)
    query, learn, base = np.split(np.random.default_rng(0).permutation(rows), [held, 2 * held])
    return Dataset(Path(source).name, "l2", base, query, learn)


def _read(path: Path) -> np.ndarray:
    if not path.is_file() or path.suffix.lower() not in (".npy", ".fvecs"):
        sys.exit(f"{path} is neither a .npy or .fvecs file nor one of {', '.join(NAMES)}")
    if path.suffix.lower() == ".npy":
        try:
            rows = np.load(path)
        except (ValueError, EOFError) as error:
            sys.exit(f"{path} is not a whole .npy file of numbers: {error}")
    else:  # Each row is its dimension as an int32, then its floats.
        words = np.fromfile(path, "<i4")
        width = int(words[0]) + 1 if len(words) else 0
        if width < 2 or len(words) % width or (words[::width] != width - 1).any():
            sys.exit(f"{path} does not hold whole .fvecs rows of one dimension")
        rows = words.reshape(-1, width)[:, 1:].view("<f4")
    if rows.ndim != 2 or len(rows) < 1_000:
        sys.exit(f"{path} must hold at least 1,000 rows of vectors, not the shape {rows.shape}")
    if rows.dtype.kind not in "fiu":
        sys.exit(f"{path} must hold real numbers, not {rows.dtype}")
    rows = np.ascontiguousarray(rows, np.float32)
    if len(bad := np.flatnonzero(~np.isfinite(rows).all(axis=1))):
        sys.exit(f"row {bad[0]} of {path} has a NaN or an infinity")
    return rows


def exact_top(base: np.ndarray, queries: np.ndarray, k: int, metric: str = "l2") -> np.ndarray:
    """Nearest by Euclidean distance, which orders unit rows as cosine does; or by `dot`."""
    half_norms = 0 if metric == "dot" else 0.5 * np.einsum("ij,ij->i", base, base)
    k = min(k, len(base))
    found = []
    for block in np.array_split(queries, len(queries) // 100 + 1):
        distance = half_norms - block @ base.T
        top = np.argpartition(distance, k - 1, axis=1)[:, :k]
        found.append(np.take_along_axis(top, np.take_along_axis(distance, top, 1).argsort(1), 1))
    return np.vstack(found).astype(np.int32)


def recall(found: np.ndarray | list[list[int]], truth: np.ndarray, k: int = 10) -> float:
    """k-recall@k."""
    pairs = zip(found, truth[:, :k].tolist(), strict=True)
    return float(np.mean([len(set(map(int, row)) & set(best)) / len(best) for row, best in pairs]))
