"""Fuzzes the parts of a snapshot that Python parses, behind checksums that are right."""

import datetime
import random
import re
import shutil
import warnings
from collections import Counter

from lvqstore import Collection, CorruptionError, _native
from support import SOAK, embeddings, set_limits

X = embeddings(150, 8)
FILTERS = [
    {"n": [3, 4.0, 140]},
    {"n": {"$gte": 95}},
    {"name": {"$lt": "name 020"}},
    {"name": {"$like": "%1_"}},
    {"tags": {"$contains": 3}},
    {"day": {"$lt": datetime.date(2024, 1, 31)}},
]
TOKEN = re.compile(rb'"[^"]*"|[-\d.e]+|true|false|\[[^\[\]]*\]')
ODD_TOKENS = (
    rb'0 1 -1 0.5 1e400 NaN null true "" "<f8" "<i8" "|O" "|u1" "|S1" "V0" [] {} [[]]'.split()
)
ODD_TOKENS += [b"%d" % 2**bits for bits in (31, 32, 63, 64)] + [b"[" * 100_000]


def write(store, rows):
    day = datetime.date(2024, 1, 1)
    metadatas = [
        {"n": n, "name": f"name {n:03}", "tags": [n % 7], "day": day + datetime.timedelta(n)}
        for n in rows
    ]
    store.upsert(rows, X[rows], [f"text {n}" for n in rows], metadatas)


def use(store):
    for filter in FILTERS:
        store.search(X[0], filter=filter)
        store.count(filter)
    for k in (1, 7, 120):
        store.search(X[1], k, text="text 5")
    store.stats()


def mutated(data, choose):
    """Mostly it swaps one token of JSON, and then mends the length of a column's header."""
    start, end = 0, len(data)
    if data[8:9] == b"{":
        start, end = 8, 8 + int.from_bytes(data[:8], "little")
    if choose.random() < 0.6 and (tokens := list(TOKEN.finditer(data[:end], start))):
        token = choose.choice(tokens)
        text = data[start : token.start()] + choose.choice(ODD_TOKENS) + data[token.end() : end]
        if not start:
            return text
        arrays = data[end + -end % 8 :]
        return len(text).to_bytes(8, "little") + text + bytes(-len(text) % 8) + arrays
    place = choose.randrange(len(data))
    rest = b"" if choose.random() < 0.1 else data[place + 1 :]
    return data[:place] + bytes([choose.choice([0, 1, 127, 255, choose.randrange(256)])]) + rest


def with_one_part_mutated(snapshot, choose):
    index, notes, attached, _ = _native.Index.from_bytes(snapshot, 1)
    parts = [[b"notes", notes], *([name, a.read().tobytes()] for name, a in attached.items())]
    part, side = choose.choice(parts), choose.random() < 0.9
    part[side] = mutated(part[side], choose)
    writer = _native.SnapshotWriter(None)
    writer.begin(index, parts[0][1])
    for name, data in parts[1:]:
        writer.attach(name, data)
    return writer.finish()


def test_any_attachment_gives_answers_or_is_called_damaged(tmp_path, graph, no_upkeep):
    set_limits(least_saved_for_a_column=0)
    with Collection(tmp_path / "sound", sync=False) as store:
        write(store, range(140))
        use(store)
    snapshot, outcomes = (tmp_path / "sound/index.lvq").read_bytes(), Counter()
    assert snapshot.count(b'column "') == 4
    for seed in range(20_000 if SOAK else 200):
        folder = shutil.copytree(tmp_path / "sound", tmp_path / f"seed {seed}")
        (folder / "index.lvq").write_bytes(with_one_part_mutated(snapshot, random.Random(seed)))
        with warnings.catch_warnings(record=True, action="always") as warned:
            try:
                with Collection(folder, sync=False) as store:
                    use(store)
                    write(store, range(135, 150))
                    use(store)
                    store.consolidate()
                outcomes["rebuilt" if warned else "answered"] += 1
            except CorruptionError:
                outcomes["refused"] += 1
        assert all("rebuilding the index" in str(each.message) for each in warned), seed
        shutil.rmtree(folder)
    print(dict(outcomes))
    assert outcomes["rebuilt"] > 0 < outcomes["answered"]
