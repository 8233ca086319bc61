"""The time and the memory that importing Parquet takes, for a file and one ten times as large."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import datasets
from benchmarks.measure import in_fresh_process, report, sampling_memory
from lvqstore._cli import main as command
from lvqstore._store import View


def write(source: str, size: int, file: Path) -> None:
    """All rows are in one row group."""
    data = datasets.load(source, size)
    vectors = pa.FixedSizeListArray.from_arrays(data.base.ravel(), data.base.shape[1])
    columns = {"id": range(size), "vector": vectors, "text": data.texts, "topic": data.labels}
    pq.write_table(pa.table(columns), file, row_group_size=size)


def load(file: Path, folder: Path) -> list[str]:
    """The index is first touched once all rows are stored."""
    start, apply, stored = time.perf_counter(), View.apply, list[float]()

    def noted(view: View, after: int, head: Any, *others: Any) -> None:
        if head.records and not stored:
            stored.extend([time.perf_counter() - start, max(samples)])
        apply(view, after, head, *others)

    with sampling_memory() as samples, patch.object(View, "apply", noted):
        if command(["import", str(folder), str(file)]):
            raise RuntimeError("the import failed")
    snapshot = (folder / "index.lvq").stat().st_size / 1e6
    return [f"{n:,.0f}" for n in (*stored, time.perf_counter() - start, max(samples), snapshot)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", nargs="?", default="text-256")
    parser.add_argument("--size", type=int, default=100_000, help="rows of the smaller file")
    arguments, rows = parser.parse_args(), []
    for size in (arguments.size, 10 * arguments.size):
        with tempfile.TemporaryDirectory() as home:
            in_fresh_process(write, arguments.set, size, file := Path(home, "rows.parquet"))
            costs = in_fresh_process(load, file, Path(home, "store"))
            rows.append([f"{size:,}", f"{file.stat().st_size / 1e6:,.0f}", *costs])
    header = ["file MB", "until stored: s", "peak MB", "until indexed: s", "peak MB", "snapshot MB"]
    report("parquet", [arguments.set, *header], rows)


if __name__ == "__main__":
    main()
