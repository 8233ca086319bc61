"""Build the benchmark data sets from Debian's texts and public models: `make bench-data`.

    python -m benchmarks.make_datasets [NAME ...] [--embeddings FOLDER]

Each set is benchmarks/data/NAME/{base,query,learn,truth}.npy: float32 rows; 2,000 queries to report
on; 1,000 other queries to tune on; the exact top 100 of each reporting query. Where there are any,
texts.txt and labels.npy hold one entry per base row. Rows are shuffled with a fixed seed.

Two sets have real questions for queries, 300 to tune on and the rest to report on. No package holds
them, so they are read from the embeddings folder: CONTRIBUTING.md says what its files are.
"""

import argparse
import gzip
import importlib.util
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.datasets import DATA, exact_top

QUERIES, LEARN, LEARN_QUESTIONS = 2000, 1000, 300


class Rows(NamedTuple):
    vectors: np.ndarray
    texts: list[str] | None = None
    labels: np.ndarray | None = None
    questions: np.ndarray | None = None


def package_dir(name: str) -> Path:
    spec = importlib.util.find_spec(name)
    if spec is None or spec.origin is None:
        sys.exit(f"{name} is not installed: run `make bench-data`")
    return Path(spec.origin).parent


def unit(x: np.ndarray) -> np.ndarray:
    return np.asarray(x / np.linalg.norm(x, axis=1, keepdims=True), np.float32)


def glosses() -> tuple[list[str], np.ndarray]:
    """WordNet's definitions, each with its lexicographer file (45 topics) as a label."""
    texts, labels = [], []
    for part in ("noun", "verb", "adj", "adv"):
        for line in Path(f"/usr/share/wordnet/data.{part}").read_text().splitlines():
            if not line.startswith(" "):
                head, gloss = line.split(" | ", 1)
                fields = head.split()
                texts.append(f"{fields[4].replace('_', ' ')}: {gloss.strip()}")
                labels.append(int(fields[1]))
    return texts, np.array(labels)


def minilm(texts: list[str]) -> np.ndarray:
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    download = partial(hf_hub_download, "Xenova/all-MiniLM-L6-v2")
    tokenizer = Tokenizer.from_file(download("tokenizer.json"))
    tokenizer.enable_truncation(128)
    tokenizer.enable_padding()
    model = onnxruntime.InferenceSession(download("onnx/model.onnx"))
    out = np.empty((len(texts), 384), np.float32)
    by_length = np.argsort([len(t) for t in texts])
    for rows in np.array_split(by_length, len(texts) // 64 + 1):
        batch = tokenizer.encode_batch([texts[i] for i in rows])
        ids = np.array([e.ids for e in batch])
        mask = np.array([e.attention_mask for e in batch])
        feed = {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids}
        out[rows] = (model.run(None, feed)[0] * mask[..., None]).sum(axis=1)
    return unit(out)


def gloss_vectors() -> np.ndarray:
    """Embedding takes ten minutes on two cores, so its result is kept."""
    cache = DATA / "wordnet-minilm-f16.npy"
    if not cache.exists():
        np.save(cache, minilm(glosses()[0]).astype(np.float16))
    return unit(np.load(cache).astype(np.float32))


def gloss_384() -> Rows:
    """Transformer embeddings (all-MiniLM-L6-v2) of real text; cosine."""
    return Rows(gloss_vectors(), *glosses())


def gloss_1536() -> Rows:
    """Derived, to stand in for wide models: four consecutive glosses side by side; cosine."""
    x = gloss_vectors()
    return Rows(unit(np.hstack([np.roll(x, -i, axis=0) for i in range(4)])), *glosses())


def stored(file: Path) -> np.ndarray:
    if not file.is_file():
        sys.exit(f"{file} is missing: name the folder that has it, with EMBEDDINGS or --embeddings")
    return unit(np.load(file).astype(np.float32))


def questions_384(folder: Path) -> Rows:
    """The glosses, asked real questions (WikiQA's and XQuAD's) that are unlike them; cosine."""
    questions = stored(folder / "questions-minilm-f16.npy")
    return Rows(gloss_vectors(), *glosses(), questions)


def wikiqa_768(folder: Path) -> Rows:
    """WikiQA's sentences and questions, embedded by all-mpnet-base-v2; cosine."""
    folder /= "retrieval/wikiqa"
    corpus, questions = (stored(folder / f"{part}-mpnet-f16.npy") for part in ("corpus", "queries"))
    return Rows(corpus, questions=questions)


def passages() -> Iterator[tuple[str, int]]:
    """Runs of 12 words from a dictionary (0), the Linux manual (1) and WordNet (2)."""
    manual = sorted(Path("/usr/share/doc").glob("linux-doc-*/Documentation/**/*.gz"))
    for label, files in enumerate([[Path("/usr/share/dictd/gcide.dict.dz")], manual]):
        for file in files:
            if file.is_file():
                text = gzip.decompress(file.read_bytes()).decode(errors="ignore")
                words = re.findall(r"[A-Za-z][a-z]+", text.replace("[1913 Webster]", ""))
                for start in range(0, len(words) - 12, 8):
                    yield " ".join(words[start : start + 12]), label
    yield from ((text, 2) for text in glosses()[0])


def word_llama() -> Any:
    from wordllama import WordLlama

    return WordLlama.load(cache_dir=package_dir("wordllama"), disable_download=True)


def text_256() -> Rows:
    """One million static embeddings (WordLlama) of real text; cosine."""
    found = dict(passages())
    texts = list(found)[: 1_000_000 + QUERIES + LEARN]
    return Rows(unit(word_llama().embed(texts)), texts, np.array([found[t] for t in texts]))


def fashion_784() -> Rows:
    """Fashion-MNIST (Zalando Research): raw pixels in ten classes; Euclidean."""

    def read(kind: str, header: int) -> np.ndarray:
        files = sorted(Path("/usr/share/datasets/fashion-mnist").glob(f"*-{kind}-*.gz"))
        parts = [
            np.frombuffer(gzip.decompress(f.read_bytes()), np.uint8, offset=header) for f in files
        ]
        return np.concatenate(parts)

    return Rows(read("images", 16).reshape(-1, 784).astype(np.float32), None, read("labels", 8))


SETS: dict[str, Callable[[], Rows]] = {
    "gloss-384": gloss_384,
    "gloss-1536": gloss_1536,
    "fashion-784": fashion_784,
    "text-256": text_256,
}
WITH_QUESTIONS = {"questions-384": questions_384, "wikiqa-768": wikiqa_768}


def write(folder: Path, rows: Rows) -> None:
    random = np.random.default_rng(0)
    base = random.permutation(len(rows.vectors))
    if rows.questions is None:
        asked, base = np.split(base, [QUERIES + LEARN])
        query, learn = np.split(rows.vectors[asked], [QUERIES])
    else:
        learn, query = np.split(random.permutation(rows.questions), [LEARN_QUESTIONS])
    folder.mkdir(exist_ok=True)
    for name, vectors in (("query", query), ("learn", learn), ("base", rows.vectors[base])):
        np.save(folder / f"{name}.npy", vectors)
    if rows.labels is not None:
        np.save(folder / "labels.npy", rows.labels[base])
    if rows.texts is not None:
        (folder / "texts.txt").write_text("".join(rows.texts[i] + "\n" for i in base))
    np.save(folder / "truth.npy", exact_top(rows.vectors[base], query, 100))
    print(f"{folder.name}: {len(base):,} x {rows.vectors.shape[1]}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--embeddings", type=Path, default=DATA)
    arguments = parser.parse_args()
    makers = SETS | {n: partial(make, arguments.embeddings) for n, make in WITH_QUESTIONS.items()}
    if not set(arguments.sets) <= set(makers):
        parser.error(f"the sets are {', '.join(makers)}")
    DATA.mkdir(exist_ok=True)
    for name in arguments.sets:
        if not (DATA / name / "truth.npy").exists():  # It is written last.
            write(DATA / name, makers[name]())


if __name__ == "__main__":
    main()
