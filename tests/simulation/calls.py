"""The calls that a simulated program makes, each with what the model says of it.

Each function here takes the world and a seeded `random.Random`, and gives a `Call`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lvqstore import Collection, InvalidArgumentError
from lvqstore._collection import handle_of
from lvqstore.adapters import Entry, KeyValues
from simulation import model
from simulation.model import TAGS, TOPICS, mark_of, metadata_of, text_of

_SPACE, _KEYS = "parents", [f"key {n}" for n in range(12)]
# The farthest that a score may lie from the exact one. The vectors' lengths are from 0.5 to 3.
_TOLERANCE = {"cosine": 0.02, "dot": 0.1, "l2": 0.1}


class Call(NamedTuple):
    run: Callable  # Takes the collection.
    # Takes a state and the result. A write's must agree with the state that it changed; a read's,
    # with any from the call's start to its end.
    agrees: Callable = lambda state, result: True
    change: Callable | None = None  # Gives the state after it.
    then: Callable = lambda state, result: None  # Further checks, with the state that agreed.


def _ids(world, choose, most):
    return [str(n) for n in choose.sample(range(world.shape.ids), choose.randint(1, most))]


def _without(state, is_gone):
    return state._replace(records={i: s for i, s in state.records.items() if not is_gone(i, s)})


def _deleting(run, is_gone):
    def agrees(state, count):
        return count == sum(is_gone(*record) for record in state.records.items())

    return Call(run, agrees, lambda state: _without(state, is_gone))


def _filter(world, choose):
    """Give a filter, and its test of a serial number."""
    tag, least = choose.randrange(TAGS), choose.randrange(len(world.catalogue.vectors) + 1)
    return choose.choice(
        [
            ({"tag": tag}, lambda s: s % TAGS == tag),
            ({"serial": {"$gte": least}}, lambda s: s >= least),
            ({"mark": {"$ne": ""}, "tag": {"$lt": tag}}, lambda s: s % TAGS < tag),
        ]
    )


def _are_stored(state, records):
    serials = [state.records.get(record.id) for record in records]
    return None not in serials and all(
        (record.text, record.metadata) == (text_of(serial), metadata_of(serial))
        for record, serial in zip(records, serials, strict=True)
    )


def upsert(world, choose, most=None):
    ids = _ids(world, choose, most or choose.choice([1, 5, 30, 30, world.shape.ids // 2]))
    serials = world.catalogue.new_serials(len(ids))
    rows = world.catalogue.vectors[serials], map(text_of, serials), map(metadata_of, serials)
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


def clear(world, choose):
    return Call(Collection.clear, change=lambda state: state._replace(records={}))


def put_entries(world, choose):
    keys = choose.sample(_KEYS, 3)
    written = dict(zip(keys, world.catalogue.new_serials(3), strict=True))
    entries = [Entry(key, mark_of(serial).encode()) for key, serial in written.items()]
    return Call(
        lambda store: KeyValues(store).put(_SPACE, entries),
        change=lambda state: state._replace(entries=state.entries | written),
    )


def get_entries(world, choose):
    def agrees(state, entries):
        stored = {key: mark_of(serial).encode() for key, serial in state.entries.items()}
        return {entry.key: entry.value for entry in entries} == stored

    return Call(lambda store: KeyValues(store).entries(_SPACE), agrees)


def get(world, choose, ids=None):
    ids = ids or _ids(world, choose, 20)

    def agrees(state, records):
        return (
            [record.id for record in records] == [id_ for id_ in ids if id_ in state.records]
            and _are_stored(state, records)
            and all(
                (r.vector == world.catalogue.vectors[state.records[r.id]]).all() for r in records
            )
        )

    return Call(lambda store: store.get(ids, vectors=True), agrees)


def count(world, choose):
    filter, passes = _filter(world, choose)
    return Call(
        lambda store: store.count(filter),
        lambda state, count: count == sum(map(passes, state.records.values())),
    )


def _query(world, choose):
    vectors = world.catalogue.vectors
    noise = np.random.default_rng(choose.randrange(2**32)).normal(size=world.shape.dim)
    near = vectors[choose.randrange(len(vectors))] if len(vectors) else 0
    return (near + noise / np.sqrt(25 * len(noise))).astype(np.float32)


def plain(world, choose, filter=None, passes=lambda serial: True):
    """The hits are checked at once. Which of the nearest were found is judged over the run."""
    query, k, metric = _query(world, choose), choose.choice([1, 4, 10]), world.shape.metric

    def agrees(state, hits):
        eligible = sum(map(passes, state.records.values()))
        if not (len({h.id for h in hits}) == len(hits) == min(k, eligible)):
            return False
        serials, scores = [hit.metadata["serial"] for hit in hits], [hit.score for hit in hits]
        errors = np.abs(world.catalogue.scores(serials, query, metric) - scores)
        is_exact = scores == sorted(scores, reverse=True) and all(errors < _TOLERANCE[metric])
        return is_exact and _are_stored(state, hits) and all(map(passes, serials))

    def then(state, hits):
        eligible = [serial for serial in state.records.values() if passes(serial)]
        best = np.argsort(-world.catalogue.scores(eligible, query, metric))[:k]
        found = {hit.metadata["serial"] for hit in hits}
        world.found_nearest += [eligible[place] in found for place in best]

    return Call(lambda store: store.search(query, k, filter=filter), agrees, then=then)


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


def _with_words(search, agrees):
    def run(store):
        try:
            return search(store)
        except InvalidArgumentError as error:
            return error

    def agrees_or_is_refused(state, hits):
        if isinstance(hits, InvalidArgumentError):
            return not state.settings["keywords"]
        return state.settings["keywords"] and _are_stored(state, hits) and agrees(state, hits)

    return Call(run, agrees_or_is_refused)


def keyword(world, choose):
    word = choose.choice(["haus", choose.choice(TOPICS)])
    filter, passes = choose.choice([(None, lambda serial: True), _filter(world, choose)])

    def agrees(state, hits):
        language = state.settings["language"]
        holders = (i for i, s in state.records.items() if model.holds_word(s, word, language))
        return sorted(h.id for h in hits) == sorted(i for i in holders if passes(state.records[i]))

    return _with_words(lambda s: s.search(text=word, k=world.shape.ids, filter=filter), agrees)


def hybrid(world, choose):
    """It asks for one record's own word, which no vector can outweigh."""
    serials, query = list(world.history[-1].records.values()), _query(world, choose)
    serial = choose.choice(serials or [0])

    def agrees(state, hits):
        is_first = bool(hits) and hits[0].metadata["serial"] == serial
        is_full = len({hit.id for hit in hits}) == min(5, len(state.records))
        return is_full and is_first == (serial in state.records.values())

    return _with_words(lambda store: store.search(query, 5, text=mark_of(serial)), agrees)


def reconfigure(world, choose):
    options = {
        "encoding": ["lvq4x8", "lvq4x8", "lvq8", "lvq4", "float32"],
        "means": [1, 1, 32],  # So many that some are learnt from a single vector.
        "target_recall": [0.95, 0.98],
        "keywords": [True, True, False],
        "language": ["english", "german"],
    }
    names = choose.sample(list(options), choose.randint(1, 2))
    changes = {name: choose.choice(options[name]) for name in names}
    return Call(
        lambda store: store.reconfigure(**changes),
        change=lambda state: state._replace(settings=state.settings | changes),
    )


def consolidate(world, choose):
    return Call(Collection.consolidate, then=world.space.begin_erasing())


def read_all(world, choose):
    """For a store in which nothing changes meanwhile."""
    parts = [get(world, None, list(map(str, range(world.shape.ids)))), get_entries(world, None)]

    def agrees(state, results):
        *results, stats = results
        return state.settings.items() <= stats.items() and all(
            part.agrees(state, result) for part, result in zip(parts, results, strict=True)
        )

    return Call(lambda store: [*(part.run(store) for part in parts), store.stats()], agrees)


def backup(world, choose):
    target, check, erased = world.new_folder(), read_all(world, choose), set(world.space.erased)

    def run(store):
        store.backup(target)
        with Collection(target, read_only=True) as copy:
            return check.run(copy)

    def then(state, _):
        world.space.require_absent(erased & world.space.erased, target)
        world.backups.append((target, state))

    return Call(run, check.agrees, then=then)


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
