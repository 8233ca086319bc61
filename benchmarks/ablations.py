"""The paper's ablations: encodings, means, stale means, and the bits of each level."""

import argparse
from functools import partial
from typing import Any

import numpy as np

from benchmarks import curves, datasets
from benchmarks.measure import figure, report
from benchmarks.streams import far_topics
from lvqstore import Index

TARGETS = (0.95, 0.99)
FIRST_BITS, SECOND_BITS = (2, 3, 4, 5, 6, 8), (0, 1, 2, 3, 4, 8)


def build(data: datasets.Dataset, mean_of: np.ndarray | None = None, **options: Any) -> Index:
    index = Index(data.base.shape[1], metric=data.metric, **options)
    if mean_of is not None:  # A sample of one vector makes it the mean; l2 leaves it unscaled.
        index = Index(data.base.shape[1], metric="l2")
        index._core.train(mean_of.mean(axis=0, keepdims=True))
    index.add(data.base, np.arange(len(data.base)))
    return index


def search(index: Index, queries: np.ndarray, window: int) -> Any:
    return index.search(queries, 10, window=window, threads=1)[0]


def compare_variants(data: datasets.Dataset) -> None:
    size = len(data.base)
    variants = {"lvq4x8": build(data)}
    variants |= {
        e: build(data, encoding=e) for e in ("lvq4x4", "lvq4", "lvq8", "lvq8x8", "float32")
    }
    variants |= {f"{m} means": build(data, means=m) for m in (10, 100, 256)}
    variants |= {
        f"mean of {p}%": build(data, data.base[: size * p // 100]) for p in (1, 5, 10, 100)
    }
    variants["stale mean"] = build(data, data.base[far_topics(data.base, data.labels)])
    searches = {name: partial(search, index, data.query) for name, index in variants.items()}
    recalls = {
        n: curves.recalls_up_to(s, data.truth, TARGETS[-1], 240) for n, s in searches.items()
    }
    rates = {}
    for target in TARGETS:
        reached = {
            n: curves.around(r, target) for n, r in recalls.items() if max(r.values()) >= target
        }
        lines = curves.time_curves({n: searches[n] for n in reached}, reached, len(data.query), 5)
        rates[target] = {name: curves.rate_at(line, target) for name, line in lines.items()}

    def relative(name: str, target: float) -> float:
        return rates[target].get(name, 0) / rates[target]["lvq4x8"]

    report(
        f"ablations-{data.name}",
        [
            data.name,
            *(f"speed at {target}" for target in TARGETS),
            "first-level error",
            "bytes a vector",
        ],
        [
            [
                name,
                *(
                    f"{relative(name, t):.2f}"
                    if name in rates[t]
                    else f"tops at {max(recalls[name].values()):.3f}"
                    for t in TARGETS
                ),
                f"{index._core.quantization_error(data.learn):.3g}",
                f"{index._core.stats().bytes / size:,.0f}",
            ]
            for name, index in variants.items()
        ],
    )
    canvas, (axes,) = figure()
    axes.barh(list(variants), [relative(name, TARGETS[0]) for name in variants])
    axes.set(title=data.name, xlabel=f"queries a second at recall {TARGETS[0]}, lvq4x8 = 1")
    axes.invert_yaxis()
    canvas.savefig(datasets.RESULTS / f"ablations-{data.name}.png")


def quantized(x: np.ndarray, low: Any, high: Any, bits: int) -> tuple[np.ndarray, np.ndarray]:
    step = np.maximum(high - low, 1e-30) / (2**bits - 1)
    return low + step * np.floor((x - low) / step + 0.5), step


def window_for(
    target: float, index: Index, reranked_by: np.ndarray, data: datasets.Dataset
) -> float:
    """Walk the index, and rerank the whole window, as the paper does."""
    queries, previous = data.query[:500], None
    for window in (w for w in curves.WINDOWS if 10 <= w <= 240):
        found = index.search(queries, window, window=window)[0]
        gaps = np.array(
            [np.square(reranked_by[row] - q).sum(1) for row, q in zip(found, queries, strict=True)]
        )
        recall = datasets.recall(
            np.take_along_axis(found, gaps.argsort(1)[:, :10], 1), data.truth[:500]
        )
        if recall >= target:
            low_recall, low_window = previous or (0, window)
            return float(np.interp(target, [low_recall, recall], [low_window, window]))
        if previous and window > 60 and recall - previous[0] < 0.002:
            break
        previous = recall, window
    return np.nan


def heat_map(data: datasets.Dataset, target: float = 0.95) -> None:
    """The window that LVQ-B1xB2 needs, over float32's; simulated on float32 indexes."""

    def index_of(rows: np.ndarray) -> Index:
        index = Index(rows.shape[1], metric="l2", encoding="float32", degree=24)
        index.add(rows, np.arange(len(rows)))
        return index

    mean = data.base.mean(axis=0)
    centred = data.base - mean
    baseline = window_for(target, index_of(data.base), data.base, data)
    ratios = np.zeros((len(FIRST_BITS), len(SECOND_BITS)))
    for row, first_bits in enumerate(FIRST_BITS):
        bounds = centred.min(1, keepdims=True), centred.max(1, keepdims=True)
        first, step = quantized(centred, *bounds, first_bits)
        index = index_of(mean + first)
        for column, bits in enumerate(SECOND_BITS):
            second = quantized(centred - first, -step / 2, step / 2, bits)[0] if bits else 0
            ratios[row, column] = window_for(target, index, mean + first + second, data) / baseline
    cells = [["-" if np.isnan(ratio) else f"{ratio:.2f}" for ratio in line] for line in ratios]
    report(
        f"windows-{data.name}",
        [f"B1 \\ B2 (float32 needs {baseline:.0f})", *map(str, SECOND_BITS)],
        [[bits, *line] for bits, line in zip(FIRST_BITS, cells, strict=True)],
    )
    canvas, (axes,) = figure()
    axes.grid(False, which="both")
    axes.imshow(np.log(ratios), cmap="YlOrRd", aspect="auto")
    for row, column in np.ndindex(ratios.shape):
        axes.text(column, row, cells[row][column], ha="center", va="center")
    axes.set_xticks(range(len(SECOND_BITS)), SECOND_BITS)
    axes.set_yticks(range(len(FIRST_BITS)), FIRST_BITS)
    axes.set(title=f"window for recall {target}, float32 = 1", xlabel="B2", ylabel="B1")
    canvas.savefig(datasets.RESULTS / f"windows-{data.name}.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["gloss-384"], help="names, .npy or .fvecs")
    parser.add_argument("--size", type=int, default=30_000, help="rows to use")
    parser.add_argument("--no-heat-map", action="store_true")
    arguments = parser.parse_args()
    for source in arguments.sets:
        compare_variants(datasets.load(source, arguments.size))
        if not arguments.no_heat_map:
            heat_map(datasets.load(source, arguments.size // 2))


if __name__ == "__main__":
    main()
