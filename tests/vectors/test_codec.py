"""The codec against a numpy model of the paper's equations (section 2.3)."""

import numpy as np
import pytest

from lvqstore import Index, _native
from support import ENCODINGS, METRICS, embeddings, run_python, true_scores

BITS = {"lvq4x8": (4, 8), "lvq4x4": (4, 4), "lvq4": (4, 0), "lvq8": (8, 0), "lvq8x8": (8, 8)}
AWKWARD = [1, 3, 97, 129, 1000]


def scalar_quantize(x, low, high, bits):
    step = (high - low) / (2**bits - 1)
    level = np.floor(np.divide(x - low, step, out=np.zeros_like(x), where=step > 0) + 0.5)
    return step * level + low, step


def model(x, centres, first_bits, second_bits):
    """Give the decoded vectors, and the step of their finest level."""
    centred = x - centres
    low, high = centred.min(1, keepdims=True), centred.max(1, keepdims=True)
    first, step = scalar_quantize(centred, low, high, first_bits)
    if not second_bits:
        return centres + first, step
    second, fine = scalar_quantize(centred - first, -step / 2, step / 2, second_bits)
    return centres + first + second, fine


def assert_matches_model(decoded, x, centres, encoding):
    expected, step = model(x.astype(float), centres, *BITS[encoding])
    rounding = 1e-6 * float(np.abs(x).max())
    assert (np.abs(decoded - x) <= step / 2 + rounding).all()
    # A value on the border between two levels may round either way, but is as far from both. A
    # vector's least and greatest are always on a border of the second level.
    assert (np.abs(np.abs(decoded - x) - np.abs(expected - x)) <= rounding).all()
    assert (np.abs(decoded - expected) <= rounding).mean() > 0.98 - 2 / x.shape[1]
    assert np.square(decoded - x).mean() == pytest.approx(
        np.square(expected - x).mean(), rel=0.01, abs=rounding**2 / 10
    )


@pytest.mark.parametrize("dim", AWKWARD)
@pytest.mark.parametrize("encoding", BITS)
def test_reconstruction_follows_the_definition(encoding, dim):
    x = embeddings(300, dim)
    index = Index(dim, metric="l2", encoding=encoding, exact_below=0)
    index.add(x, range(300))
    assert_matches_model(index.reconstruct(range(300)), x, x.mean(0, dtype=float), encoding)


@pytest.mark.parametrize("encoding", BITS)
def test_each_vector_is_coded_against_its_nearest_mean(encoding):
    random = np.random.default_rng(0)
    owner = np.arange(400) % 4
    x = (50 * random.normal(size=(4, 97))[owner] + random.normal(size=(400, 97))).astype("f4")
    index = Index(97, metric="l2", encoding=encoding, means=4, exact_below=0)
    index.add(x, range(400))
    centres = np.array([x[owner == m].mean(0, dtype=float) for m in range(4)])[owner]
    assert_matches_model(index.reconstruct(range(400)), x, centres, encoding)


def test_the_reported_error_is_the_first_levels():
    x = embeddings(300, 97)
    index = Index(97, metric="l2", exact_below=0)
    index.add(x, range(300))
    first, _ = model(x.astype(float), x.mean(0, dtype=float), 4, 0)
    expected = np.square(first - x).sum(1).mean()
    assert index._core.quantization_error(x) == pytest.approx(expected, rel=1e-3)


def test_float32_is_lossless():
    x = embeddings(50, 97)
    index = Index(97, metric="dot", encoding="float32", exact_below=0)
    index.add(x, range(50))
    assert (index.reconstruct(range(50)) == x).all()


@pytest.mark.parametrize("dim", AWKWARD)
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_scores_are_those_of_the_decoded_vectors(encoding, metric, dim):
    x, queries = embeddings(120, dim), embeddings(5, dim, seed=1)
    index = Index(dim, metric=metric, encoding=encoding, means=3, exact_below=0)
    index.add(x, range(120))
    ids, scores = index.search(queries, 5)
    expected = true_scores(index.reconstruct(range(120)), queries, metric)
    tolerance = {"rtol": 1e-4, "atol": 1e-5 * np.abs(expected).max()}
    np.testing.assert_allclose(scores, np.take_along_axis(expected, ids, 1), **tolerance)
    np.testing.assert_allclose(scores, -np.sort(-expected)[:, :5], **tolerance)


def test_a_snapshot_of_each_simd_level_answers_alike_at_every_other(tmp_path):
    code = """
        import sys, pathlib, lvqstore, support
        print(lvqstore.simd_level())
        folder, x = pathlib.Path(sys.argv[1]), support.embeddings(400, 129)
        for encoding in support.ENCODINGS:
            index = lvqstore.Index(129, encoding=encoding, means=2, exact_below=0)
            index.add(x, range(400))
            index.save(folder / f"{lvqstore.simd_level()}-{encoding}")
        for file in folder.iterdir():
            ids, _ = lvqstore.Index.load(file).search(x, 1, window=16)
            assert ids[:, 0].tolist() == list(range(400)), file
    """
    levels = _native.simd_levels()
    for level in levels + levels[:-1]:
        assert run_python(code, tmp_path, LVQSTORE_SIMD=level) == level


def test_an_unknown_simd_level_is_refused():
    code = """
        import lvqstore
        try:
            lvqstore.Index(3)
        except lvqstore.InvalidArgumentError as error:
            print(error)
    """
    assert "'mmx', but this processor runs scalar" in run_python(code, LVQSTORE_SIMD="mmx")
