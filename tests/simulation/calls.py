"""The calls that a simulated program makes, each with what the model says of it.

Each function here takes the world and a seeded `random.Random`, and gives a `Call`.
"""

from collections import Counter
from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from lvqstore import Collection, InvalidArgumentError
from lvqstore._collection import handle_of
from lvqstore.adapters import Entry, KeyValues
from simulation import model
from simulation.model import SPACE, TAGS, TOPICS, mark_of, metadata_of, text_of

_KEYS = [f"key {n}" for n in range(12)]
# The farthest that a score may lie from the exact one. The vectors' lengths are from 0.5 to 3.
_TOLERANCE = {"cosine": 0.02, "dot": 0.1, "l2": 0.1}


class Call(NamedTuple):
    run: Callable  # Takes the collection.
    # Takes a state and the result, and asserts that they agree. A write's result must agree with
    # the state that it changed; a read's, with any from the call's start to its end.
    check: Callable = lambda state, result: None
    change: Callable | None = None  # Gives the state after it.
    then: Callable = lambda state, result: None  # Further checks, with the state that agreed.


def _require_equal(found, expected, what):
    assert found == expected, f"{what}: {found!r:.200}, where the model has {expected!r:.200}"


def _ids(world, choose, most):
    return [str(n) for n in choose.sample(range(world.shape.ids), choose.randint(1, most))]


def _without(state, is_gone):
    return state._replace(records={i: s for i, s in state.records.items() if not is_gone(i, s)})


def _deleting(run, is_gone):
    def check(state, count):
        _require_equal(count, sum(is_gone(*record) for record in state.records.items()), "deleted")

    return Call(run, check, lambda state: _without(state, is_gone))


def _filter(world, choose):
    """Give a filter, and its test of a serial number."""
    tag, least = choose.randrange(TAGS), choose.randrange(len(world.catalogue.vectors) + 1)
    filter, passes = choose.choice(
        [
            ({"tag": tag}, lambda s: s % TAGS == tag),
            ({"serial": {"$gte": least}}, lambda s: s >= least),
            ({"mark": {"$ne": ""}, "tag": {"$lt": tag}}, lambda s: s % TAGS < tag),
        ]
    )
    world.economy.note_filter(filter)
    return filter, passes


def _require_stored(state, records):
    assert len({record.id for record in records}) == len(records), "an id comes twice"
    for record in records:
        serial = state.records.get(record.id)
        assert serial is not None, f"{record.id} is not stored"
        stored = text_of(serial), state.metadata_of(serial)
        _require_equal((record.text, record.metadata), stored, f"record {record.id}")


def _require_best_first(hits):
    scores = [hit.score for hit in hits]
    assert scores == sorted(scores, reverse=True), f"out of order: {scores}"


def upsert(world, choose, most=None):
    ids = _ids(world, choose, most or choose.choice([1, 5, 30, 30, world.shape.ids // 2]))
    serials = world.catalogue.new_serials(len(ids))
    rows = world.catalogue.vectors[serials], [*map(text_of, serials)], [*map(metadata_of, serials)]
    written = dict(zip(ids, serials, strict=True))
    return Call(
        lambda store: store.upsert(ids, *rows),
        change=lambda state: state._replace(records=state.records | written),
    )


def delete(world, choose):
    ids = set(_ids(world, choose, choose.choice([2, 20, 60])))
    return _deleting(lambda store: store.delete(sorted(ids)), lambda id_, _: id_ in ids)


def delete_by_filter(world, choose):
    tag = choose.randrange(TAGS)
    return _deleting(lambda store: store.delete(filter={"tag": tag}), lambda _, s: s % TAGS == tag)


def _updating(world, choose, choice, is_chosen):
    """It gives the records one new label, or now and then removes theirs."""
    [label] = world.catalogue.new_serials(1) if choose.random() < 0.8 else [None]
    how = {"remove": ["label"]} if label is None else {"metadata": {"label": mark_of(label)}}

    def chosen(state):
        return {serial for id_, serial in state.records.items() if is_chosen(id_, serial)}

    def change(state):
        labels = state.labels | dict.fromkeys(chosen(state), label)
        return state._replace(labels={s: n for s, n in labels.items() if n is not None})

    return Call(
        lambda store: store.update(**choice, **how),
        lambda state, count: _require_equal(count, len(chosen(state)), "updated"),
        change,
    )


def update(world, choose, most=None):
    ids = _ids(world, choose, most or choose.choice([2, 20, 60]))
    return _updating(world, choose, {"ids": ids}, lambda id_, _: id_ in ids)


def update_by_filter(world, choose):
    filter, passes = _filter(world, choose)
    return _updating(world, choose, {"filter": filter}, lambda _, serial: passes(serial))


def clear(world, choose):
    return Call(lambda store: store.clear(), change=lambda state: state._replace(records={}))


def put_entries(world, choose):
    keys = choose.sample(_KEYS, 3)
    written = dict(zip(keys, world.catalogue.new_serials(3), strict=True))
    entries = [Entry(key, mark_of(serial).encode()) for key, serial in written.items()]
    return Call(
        lambda store: KeyValues(store).put(SPACE, entries),
        change=lambda state: state._replace(entries=state.entries | written),
    )


def get_entries(world, choose):
    def check(state, entries):
        stored = {key: mark_of(serial).encode() for key, serial in state.entries.items()}
        _require_equal({entry.key: entry.value for entry in entries}, stored, "entries")

    return Call(lambda store: KeyValues(store).entries(SPACE), check)


def get(world, choose, ids=None):
    ids = ids or _ids(world, choose, 20)

    def check(state, records):
        _require_equal([r.id for r in records], [i for i in ids if i in state.records], "ids")
        _require_stored(state, records)
        for record in records:
            vector = world.catalogue.vectors[state.records[record.id]]
            assert (record.vector == vector).all(), f"{record.id} has another vector"

    return Call(lambda store: store.get(ids, vectors=True), check)


def count(world, choose):
    filter, passes = _filter(world, choose)
    return Call(
        lambda store: store.count(filter),
        lambda state, n: _require_equal(n, sum(map(passes, state.records.values())), "count"),
    )


def iterate(world, choose):
    """Its answer is of no one moment, so it is held against all the states since it began."""
    first = len(world.history) - 1

    def check(_, records):
        states, ids = world.history[first:], {record.id for record in records}
        assert len(ids) == len(records), "an id comes twice"
        for record in records:
            serial = record.metadata["serial"]
            assert any(s.records.get(record.id) == serial for s in states), f"{record.id} is stale"
        throughout = set(states[0].records).intersection(*(state.records for state in states))
        assert throughout <= ids, f"it misses {sorted(throughout - ids)[:5]}"

    return Call(lambda store: list(store.iterate()), check)


def _query(world, choose):
    vectors = world.catalogue.vectors
    noise = np.random.default_rng(choose.randrange(2**32)).normal(size=world.shape.dim)
    near = vectors[choose.randrange(len(vectors))] if len(vectors) else 0
    return (near + noise / np.sqrt(25 * len(noise))).astype(np.float32)


def _require_near(world, state, query, k, passes, hits):
    _require_stored(state, hits)
    _require_equal(len(hits), min(k, sum(map(passes, state.records.values()))), "hits")
    serials, scores = [hit.metadata["serial"] for hit in hits], [hit.score for hit in hits]
    assert all(map(passes, serials)), f"not all of these pass the filter: {serials}"
    _require_best_first(hits)
    errors = np.abs(world.catalogue.scores(serials, query, world.shape.metric) - scores)
    assert all(errors < _TOLERANCE[world.shape.metric]), f"the scores are off by {errors}"


def plain(world, choose, filter=None, passes=lambda serial: True):
    """The hits are checked at once. Which of the nearest were found is judged over the run."""
    query, k, metric = _query(world, choose), choose.choice([1, 4, 10]), world.shape.metric

    def check(state, hits):
        _require_near(world, state, query, k, passes, hits)

    def then(state, hits):
        eligible = [serial for serial in state.records.values() if passes(serial)]
        best = np.argsort(-world.catalogue.scores(eligible, query, metric))[:k]
        found = {hit.metadata["serial"] for hit in hits}
        way = "walks" if walked else "scans"
        world.counts[f"neighbours sought by {way}"] += len(best)
        world.counts[f"neighbours missed by {way}"] += sum(eligible[n] not in found for n in best)

    def run(store):
        nonlocal walked
        owner = handle_of(store).store
        before = (index := owner.view.index).stats().walks
        hits = store.search(query, k, filter=filter)
        walked = owner.view.index.stats().walks > before * (owner.view.index is index)
        return hits

    walked = False
    return Call(run, check, then=then)


def filtered(world, choose):
    return plain(world, choose, *_filter(world, choose))


def by_function(world, choose):
    """The function reads the store. Under one of the store's locks, that could deadlock."""
    tag, stores = choose.randrange(TAGS), []

    def test(value):
        assert not handle_of(stores[0]).store.is_in_use_here(), "a function runs under a lock"
        stores[0].get(["0"])
        return value == tag

    call = plain(world, choose, {"tag": test}, lambda serial: serial % TAGS == tag)
    return call._replace(run=lambda store: stores.append(store) or call.run(store))


def many_searches(world, choose):
    """Enough for the store to calibrate on."""
    queries = [_query(world, choose) for _ in range(200)]
    return Call(lambda store: [store.search(query, 1) for query in queries])


def _with_words(search, check):
    def run(store):
        try:
            return search(store)
        except InvalidArgumentError as error:
            return error

    def check_unless_refused(state, hits):
        is_answered = not isinstance(hits, InvalidArgumentError)
        _require_equal(is_answered, state.settings["keywords"], "keywords are on")
        if is_answered:
            _require_stored(state, hits)
            _require_best_first(hits)
            check(state, hits)

    return Call(run, check_unless_refused)


def keyword(world, choose):
    word = choose.choice(["haus", "titel", choose.choice(TOPICS)])
    filter, passes = choose.choice([(None, lambda serial: True), _filter(world, choose)])

    def check(state, hits):
        holders = (i for i, s in state.records.items() if model.holds_word(s, word, state.settings))
        expected = sorted(i for i in holders if passes(state.records[i]))
        _require_equal(sorted(hit.id for hit in hits), expected, "ids")

    return _with_words(lambda s: s.search(text=word, k=world.shape.ids, filter=filter), check)


def hybrid(world, choose):
    """It asks for one record's own word, which no vector can outweigh at these alphas."""
    serials, query = list(world.history[-1].records.values()), _query(world, choose)
    serial = choose.choice(serials or [0])

    def check(state, hits):
        _require_equal(len(hits), min(5, len(state.records)), "hits")
        is_first = bool(hits) and hits[0].metadata["serial"] == serial
        _require_equal(is_first, serial in state.records.values(), f"{serial} comes first")

    return _with_words(lambda store: store.search(query, 5, text=mark_of(serial)), check)


def _a_label(world, choose):
    """Of a recent state, so that it may have been replaced."""
    return mark_of(choose.choice([*choose.choice(world.history[-5:]).labels.values()] or [10**6]))


def _labelled(state, label):
    return sorted(id_ for id_, s in state.records.items() if state.label_of(s) == label)


def by_label(world, choose):
    label = _a_label(world, choose)
    filter = choose.choice([{"label": label}, lambda record: record.get("label") == label])
    world.economy.note_filter(["label"] * (not callable(filter)))

    def check(state, records):
        _require_equal(sorted(record.id for record in records), _labelled(state, label), "ids")
        _require_stored(state, records)

    return Call(lambda store: store.get(filter=filter), check)


def label_as_word(world, choose):
    label = _a_label(world, choose)

    def check(state, hits):
        expected = _labelled(state, label) if "label" in state.settings["keyword_fields"] else []
        _require_equal(sorted(hit.id for hit in hits), expected, "ids")

    return _with_words(lambda store: store.search(text=label, k=world.shape.ids), check)


def distinct(world, choose):
    filter, passes = choose.choice([(None, lambda serial: True), _filter(world, choose)])
    world.economy.note_filter(["label"])

    def check(state, counted):
        counts = Counter(state.label_of(s) for s in state.records.values() if passes(s))
        del counts[None]
        _require_equal(counted, sorted(counts.items(), key=lambda c: (-c[1], c[0])), "labels")

    return Call(lambda store: store.distinct("label", filter=filter), check)


def grouped(world, choose):
    filter, passes = choose.choice([(None, lambda serial: True), _filter(world, choose)])
    query, k, size = _query(world, choose), choose.choice([2, 6]), choose.choice([1, 3])
    world.economy.note_filter(["label"])

    def check(state, hits):
        _require_stored(state, hits)
        assert all(passes(hit.metadata["serial"]) for hit in hits), "not all pass the filter"
        sizes = Counter(state.label_of(s) or i for i, s in state.records.items() if passes(s))
        runs = groupby(hits, lambda hit: hit.metadata.get("label", hit.id))
        groups = [(name, list(run)) for name, run in runs]
        _require_equal((len(groups), len(dict(groups))), (min(k, len(sizes)),) * 2, "groups")
        _require_best_first([group[0] for _, group in groups])
        for name, group in groups:
            _require_equal(len(group), min(size, sizes[name]), f"hits of {name}")
            _require_best_first(group)

    return Call(
        lambda s: s.search(query, k, filter=filter, group_by="label", group_size=size), check
    )


def batch(world, choose):
    """All its answers must agree with one state."""
    filter, passes = choose.choice([(None, lambda serial: True), _filter(world, choose)])
    queries = [_query(world, choose) for _ in range(4)]

    def check(state, answers):
        for query, hits in zip(queries, answers, strict=True):
            _require_near(world, state, query, 6, passes, hits)

    return Call(lambda store: store.search_many(queries, 6, filter=filter), check)


def reconfigure(world, choose):
    options = {
        "encoding": ["lvq4x8", "lvq4x8", "lvq8", "lvq4", "float32"],
        "means": [1, 1, 32],  # So many that some are learnt from a single vector.
        "originals": ["float16"],  # The catalogue's vectors lose nothing by it.
        "target_recall": [0.95, 0.98],
        "keywords": [True, True, False],
        "language": ["english", "german"],
        "keyword_fields": [[], ["title", "mark", "label"]],
        "alpha": [0.1, 0.3],
    }
    names = choose.sample(list(options), choose.randint(1, 2))
    changes = {name: choose.choice(options[name]) for name in names}
    return Call(
        lambda store: store.reconfigure(**changes),
        change=lambda state: state._replace(settings=state.settings | changes),
    )


def consolidate(world, choose):
    return Call(lambda store: store.consolidate(), then=world.space.begin_erasing())


def read_all(world, choose):
    """For a store in which nothing changes meanwhile."""
    parts = [get(world, None, list(map(str, range(world.shape.ids)))), get_entries(world, None)]

    def check(state, results):
        *results, stats = results
        _require_equal({name: stats[name] for name in state.settings}, state.settings, "settings")
        for part, result in zip(parts, results, strict=True):
            part.check(state, result)

    return Call(lambda store: [*(part.run(store) for part in parts), store.stats()], check)


def backup(world, choose):
    target, whole, erased = world.new_folder(), read_all(world, choose), set(world.space.erased)

    def run(store):
        store.backup(target)
        with Collection(target, read_only=True) as copy:
            return whole.run(copy)

    def then(state, _):
        world.space.require_absent(erased & world.space.erased, target)
        world.backups.append((target, state))

    return Call(run, whole.check, then=then)


def restore(world, choose):
    if not world.backups:
        return backup(world, choose)
    source, state = choose.choice(world.backups)
    world.space.bring_back()

    def run(_):
        with Collection(source, read_only=True) as copy:
            copy.backup(world.folder, overwrite=True)

    def change(_):
        world.space.bring_back()
        return state

    return Call(run, change=change)


def move(world, choose, program):
    first, target = len(world.history) - 1, world.targets[world.programs.index(program)]
    return Call(
        lambda store: target.run(store, program.aside),
        then=lambda _, result: target.check(world.history[first:], *result),
    )
