"""The benchmarks read a user's own vectors, or say what is wrong with the file."""

import runpy

import numpy as np
import pytest

from support import ROOT, embeddings

read = runpy.run_path(ROOT / "benchmarks/datasets.py")["_read"]
X = embeddings(1_000, 4)


def test_both_formats_give_the_rows(tmp_path):
    np.save(tmp_path / "x.npy", np.asfortranarray(X.astype(">f8")))
    np.hstack([np.full((len(X), 1), 4, "<i4"), X.view("<i4")]).tofile(tmp_path / "x.fvecs")
    assert np.array_equal(read(tmp_path / "x.npy"), X)
    assert np.array_equal(read(tmp_path / "x.fvecs"), X)


@pytest.mark.parametrize(
    ("rows", "length", "message"),
    [
        (X, 0, "not a whole"),
        (X, 500, "not a whole"),
        (X.astype(object), None, "of numbers"),
        (X + 1j, None, "real numbers"),
        (np.insert(X, 5, np.nan, axis=0), None, "row 5"),
    ],
)
def test_a_bad_file_is_named(tmp_path, rows, length, message):
    path = tmp_path / "x.npy"
    np.save(path, rows)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(SystemExit, match=message):
        read(path)
