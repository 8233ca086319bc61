"""Ten million passages from Debian's manuals and dictionaries, with WordLlama's vectors.

A passage is 12 words, and one starts at every eighth. manuals.txt names the packages.
Queries are passages that are held out. All are shuffled, so the first rows are a fair sample.
"""

import gzip
import itertools
import re
import subprocess
import sys
import tarfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks.datasets import DATA
from benchmarks.make_datasets import unit, word_llama

FOLDER = DATA / "manuals-256"
SIZE, QUERIES = 10_000_000, 500
PACKAGES = (Path(__file__).parent / "manuals.txt").read_text().split()

_WORDS, _STRIDE = 12, 8
_BLOCK = 250  # Passages embedded at once. It divides SIZE and QUERIES.
_TEXT_FILE = re.compile(r"(\.(html?|txt|rst|md|pod|xml|tex|dict|info\S*)|/man/.*)(\.[gd]z)?$")
_MARKUP = re.compile(r"<(script|style).*?</\1>|<[^<>]*>|&\w+;|\\f[BIRP]|\[1913 Webster]", re.S)
_WORD = re.compile(r"[A-ZÀ-Þ]?[a-zß-ž]{2,24}")


def queries() -> np.ndarray:
    return np.asarray(np.load(FOLDER / "query.npy"))


class Manuals:
    """Rows are read from the files when they are asked for, so they take no memory of their own."""

    def __init__(self) -> None:
        self._words = np.array((FOLDER / "words.txt").read_text().split(), object)
        self._passages, self._vectors, self._packages = (
            np.load(FOLDER / f"{part}.npy", "r") for part in ("passages", "vectors", "packages")
        )

    def vectors(self, rows: np.ndarray) -> np.ndarray:
        """The file has float16. Scaling to unit length fills all of float32's digits again."""
        return unit(self._vectors[rows].astype(np.float32))

    def texts(self, rows: np.ndarray) -> list[str]:
        return list(map(" ".join, self._words[self._passages[rows]].tolist()))

    def packages(self, rows: np.ndarray) -> list[str]:
        return [PACKAGES[number] for number in self._packages[rows].tolist()]


def _texts_in(package: str) -> Iterator[str]:
    downloads = DATA / "debs"
    if not any(downloads.glob(f"{package}_*")):
        downloads.mkdir(exist_ok=True)
        subprocess.run(["apt-get", "download", "-qq", package], cwd=downloads, check=True)
    command = ["dpkg-deb", "--fsys-tarfile", str(max(downloads.glob(f"{package}_*")))]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE) as unpacker,
        tarfile.open(fileobj=unpacker.stdout, mode="r|") as archive,
    ):
        for member in archive:
            is_text = member.isfile() and _TEXT_FILE.search(member.name)
            if is_text and (file := archive.extractfile(member)):
                data = file.read()
                with suppress(gzip.BadGzipFile, EOFError, zlib.error):
                    data = gzip.decompress(data)
                yield data.decode(errors="ignore")


def _words_in(package: str) -> tuple[list[str], np.ndarray]:
    """Give its vocabulary, and its text as numbers in that. A repeated line counts once."""
    lines = dict.fromkeys(
        line for text in _texts_in(package) for line in _MARKUP.sub(" ", text).splitlines()
    )
    numbers: dict[str, int] = defaultdict(itertools.count().__next__)
    text = np.fromiter(map(numbers.__getitem__, _WORD.findall(" ".join(lines))), np.int32)
    return list(numbers), text


def _passages() -> tuple[list[str], np.ndarray, np.ndarray]:
    """Give the vocabulary, the distinct passages, and the number of each one's package."""
    numbers: dict[str, int] = defaultdict(itertools.count().__next__)
    parts = []
    with ProcessPoolExecutor() as pool:
        for words, text in pool.map(_words_in, PACKAGES):
            starts = np.arange(0, len(text) - _WORDS, _STRIDE)
            renumbered = np.array([numbers[word] for word in words], np.int32)
            parts.append(renumbered[text[starts[:, None] + np.arange(_WORDS)]])
    passages = np.concatenate(parts)
    packages = np.repeat(np.arange(len(parts), dtype=np.int16), list(map(len, parts)))
    hashes = passages @ np.random.default_rng(0).integers(2**62, size=_WORDS)
    distinct = np.sort(np.unique(hashes, return_index=True)[1])
    return list(numbers), passages[distinct], packages[distinct]


def _embedded(words: list[str], passages: np.ndarray) -> Iterator[np.ndarray]:
    """The model averages its tokens' vectors, and no token spans two words. So each word is
    tokenised only once, which is many times quicker. The first rows are checked against the model.
    """
    model = word_llama()
    sums = np.empty((len(words), 256), np.float32)
    for start in range(0, len(words), 1_000):
        tokens = model.tokenize(words[start : start + 1_000])
        ids, used = np.array([t.ids for t in tokens]), np.array([t.attention_mask for t in tokens])
        sums[start : start + 1_000] = np.einsum(
            "wt,wtd->wd", np.float32(used), model.embedding[ids]
        )
    sample = passages[:1_000]
    expected = unit(model.embed([" ".join(words[word] for word in row) for row in sample]))
    np.testing.assert_allclose(unit(sums[sample].sum(axis=1)), expected, atol=1e-3)
    for start in range(0, len(passages), _BLOCK):
        yield unit(sums[passages[start : start + _BLOCK]].sum(axis=1))


def build() -> None:
    words, passages, packages = _passages()
    if len(passages) < QUERIES + SIZE:
        sys.exit(f"the packages have only {len(passages):,} passages: add some to manuals.txt")
    chosen = np.random.default_rng(0).permutation(len(passages))[: QUERIES + SIZE]
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / "words.txt").write_text("\n".join(words))
    np.save(FOLDER / "passages.npy", passages[chosen[QUERIES:]])
    np.save(FOLDER / "packages.npy", packages[chosen[QUERIES:]])
    blocks = _embedded(words, passages[chosen])
    query = np.vstack(list(itertools.islice(blocks, QUERIES // _BLOCK)))
    vectors = np.lib.format.open_memmap(FOLDER / "vectors.npy", "w+", np.float16, (SIZE, 256))
    for start, block in zip(range(0, SIZE, _BLOCK), blocks, strict=True):
        vectors[start : start + _BLOCK] = block
    vectors.flush()
    np.save(FOLDER / "query.npy", query)  # Last, since it marks the set as whole.
    print(f"{FOLDER.name}: {SIZE:,} of {len(passages):,} passages", flush=True)


if __name__ == "__main__" and not (FOLDER / "query.npy").exists():
    build()
