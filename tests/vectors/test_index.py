"""The contract of Index: ids, arguments, snapshots and threads."""

import signal
import struct
import threading

import numpy as np
import pytest

import lvqstore
from lvqstore import Index, InvalidArgumentError
from support import embeddings, run_forked, run_python, true_scores

X = embeddings(600, 16)


@pytest.fixture(params=[2**30, 0], ids=["exact", "graph"])
def index(request):
    return Index(16, metric="l2", exact_below=request.param)


def test_random_writes_agree_with_a_dict(index):
    random, model = np.random.default_rng(0), {}
    for step in range(150):
        ids = random.integers(300, size=random.integers(1, 60)) * 2**40
        if step % 3 == 2:
            assert index.delete(ids) == sum(model.pop(i, None) is not None for i in set(ids))
        else:
            rows = X[random.integers(len(X), size=len(ids))]
            index.add(rows, ids)
            model.update(zip(ids, rows, strict=True))
        if step % 20 == 0:
            index.consolidate()
        index._core.check()
        assert len(index) == len(model)
        found, scores = index.search(X[step], 400)
        assert sorted(found[0, : len(model)]) == sorted(model)
        assert (found[0, len(model) :] == -1).all()
        expected = true_scores([model[i] for i in found[0, : len(model)]], X[step], "l2")
        np.testing.assert_allclose(scores[:, : len(model)], expected, atol=0.02)


def test_empty_input_and_an_empty_index(index):
    index.add([], [])
    index.consolidate()
    assert index.delete([]) == index.delete([5, -1]) == len(index) == 0
    assert index.calibrate(0.9) == 1
    assert index.search(X[:2], 2)[0].tolist() == [[-1, -1], [-1, -1]]
    assert index.search(X[:2], 0)[0].shape == (2, 0)
    assert index.search(X[:0], 3)[1].shape == (0, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda i: i.add(X[:2], [1]), "2 vectors but 1 ids"),
        (lambda i: i.add(X[:2, :5], [1, 2]), "5 dimensions.* 16"),
        (lambda i: i.add(X[:2], [1, -2]), "id -2"),
        (lambda i: i.add(X[:2], [1.5, 2]), "integers"),
        (lambda i: i.add(X[:2], [2**63, 1]), "int64"),
        (lambda i: i.add(X[:2] * [[1], [np.nan]], [1, 2]), "vector 1 contains NaN"),
        (lambda i: i.add(X[:2] * [[1], [1e300]], [1, 2]), "vector 1 .* infinite"),
        (lambda i: i.add(X[:2] * [[1], [1e20]], [1, 2]), "vector 1 .* 1e15"),
        (lambda i: i.add(X[:2] * 1j, [1, 2]), "vector 0 is not a list of numbers"),
        (lambda i: i.add(None, [1]), "real numbers"),
        (lambda i: i.search(X[:1, :3], 1), "query 0 has 3"),
        (lambda i: i.search(X[:1], -1), "k must be"),
        (lambda i: i.search(X[:9], 10**9), "limit"),
        (lambda i: i.search(X[:1], 1, window=0), "window must be"),
        (lambda i: i.reconstruct([7]), "id 7"),
        (lambda i: i.calibrate(98), "target_recall"),
        (lambda i: Index(0), "dimension"),
        (lambda i: Index(32_769), "32,768"),
        (lambda i: Index(3, metric="hamming"), "cosine, dot, l2"),
        (lambda i: Index(3, encoding="pq"), "lvq4x8"),
        (lambda i: Index(3, threads=0), "threads"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(index, call, message):
    with pytest.raises(InvalidArgumentError, match=message):
        call(index)
    assert index._core.stats().slots == 0


def test_the_largest_dimension():
    x = embeddings(20, 32_768)
    index = Index(32_768, encoding="lvq8x8", exact_below=0)
    index.add(x, range(20))
    assert index.search(x, 1, window=4)[0][:, 0].tolist() == list(range(20))


def test_a_loaded_index_answers_the_same_and_goes_on(index, tmp_path):
    index.add(X[:500], range(500))
    index.delete(range(100))
    index.consolidate()
    index.delete(range(100, 150))
    index.save(tmp_path / "index")
    loaded = Index.load(tmp_path / "index")
    assert (loaded.dim, loaded.metric, loaded.encoding, len(loaded)) == (16, "l2", "lvq4x8", 350)
    np.testing.assert_array_equal(loaded.search(X, 5), index.search(X, 5))
    loaded.add(X[500:], range(500, 600))
    loaded.consolidate()
    loaded._core.check()
    assert loaded.search(X[150:], 1)[0][:, 0].tolist() == list(range(150, 600))


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc ^ 0xFFFFFFFF


def test_unusable_snapshots_are_refused_by_cause(index, tmp_path):
    file = tmp_path / "index"
    with pytest.raises(lvqstore.StorageError, match=r"No such file|not found"):
        Index.load(file)
    index.add(X, range(600))
    index.save(file)
    whole = file.read_bytes()
    newer = b"LVQINDEX" + struct.pack("<I", 4)
    for content, error, message in [
        (whole[:-9], lvqstore.CorruptionError, "truncated"),
        (whole[:9000] + b"flip" + whole[9004:], lvqstore.CorruptionError, "checksum"),
        (b"something else", lvqstore.CorruptionError, "not an lvqstore index"),
        (newer + struct.pack("<I", crc32c(newer)), lvqstore.FormatVersionError, "format 4"),
    ]:
        file.write_bytes(content)
        with pytest.raises(error, match=message):
            Index.load(file)


def test_searches_go_on_during_a_long_add_and_do_not_see_it():
    index = Index(16)
    index.add(X[:1], [0])
    adder = threading.Thread(target=index.add, args=(embeddings(20_000, 16), np.arange(20_000)))
    adder.start()
    overlapped = 0
    while adder.is_alive():
        staged = index._core.stats().slots
        found = (index.search(X[0], 2)[0] >= 0).sum()
        if len(index) == 1:
            assert found == 1
            overlapped += 1 < staged < 20_000
    assert overlapped > 0
    assert len(index) == 20_000


@pytest.mark.posix("timer signals")
def test_an_interrupt_cancels_an_add_whole():
    index = Index(16, threads=1)

    def interrupt_once_started(*_):
        if index._core.stats().slots:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGVTALRM, interrupt_once_started)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.01, 0.01)
    with pytest.raises(KeyboardInterrupt):
        index.add(embeddings(200_000, 16), np.arange(200_000))
    assert len(index) == 0 < index._core.stats().deleted < 200_000
    index.add(X, range(600))
    assert index.search(X, 1)[0][:, 0].tolist() == list(range(600))


@pytest.mark.posix("fork")
def test_a_fork_in_the_middle_of_an_add():
    index = Index(16, threads=3, exact_below=0)
    adder = threading.Thread(target=index.add, args=(embeddings(10_000, 16, 1), np.arange(10_000)))
    adder.start()

    def child():
        index.add(X, range(20_000, 20_600))
        index._core.check()
        assert index.search(X, 1)[0][:, 0].tolist() == list(range(20_000, 20_600))

    run_forked(child)
    adder.join()
    assert len(index) == 10_000


def test_exiting_while_daemon_threads_are_in_native_code():
    code = """
        import threading, time, lvqstore, support
        index, x = lvqstore.Index(16), support.embeddings(3000, 16)
        def forever(work):
            while True:
                work()
        for work in (lambda: index.add(x, range(3000)), lambda: index.search(x[0], 3)):
            threading.Thread(target=forever, args=(work,), daemon=True).start()
        time.sleep(0.2)
        print("done")
    """
    assert run_python(code) == "done"


def test_results_that_would_not_fit_are_refused():
    index = Index(2)
    index.add(np.ones((1000, 2)), range(1000))
    with pytest.raises(InvalidArgumentError, match="only 1,000 vectors"):
        index.search([[1, 0]], 10**9)
    with pytest.raises(InvalidArgumentError, match="smaller batches"):
        index.search(np.ones((300_000, 2)), 1000)
    assert index.search([[1, 0]], 10**6)[0].shape == (1, 10**6)
