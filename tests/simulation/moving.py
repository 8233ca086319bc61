"""A move of the shared store to a new model. Each run goes on from where the last was cut short."""

from types import SimpleNamespace

import numpy as np

from lvqstore import Collection, InvalidArgumentError, _process
from lvqstore.adapters import KeyValues, Model, Move, Source
from simulation.model import SPACE, mark_of, serials_marked_in, text_of

_BATCH = 25


def _vector_of(text):
    [serial] = serials_marked_in(text.encode())
    return [1.0, serial, serial % 7]


class Target:
    """One process at a time moves into it. Its upkeep is left out of the shared folder's."""

    def __init__(self, world):
        self._world = world
        self._start_anew()

    def _start_anew(self):
        self._folder, self._restores = self._world.new_folder(), self._world.counts["restored"]

    def run(self, store, process):
        """Give what the target held before and holds now, or None for the latter if refused."""
        own = _process.switch_to(process)
        try:
            target = Collection(self._folder, sync=False, threads=1)
        finally:
            _process.switch_to(own)
        with target:
            held, embedded = {record.id: record.text for record in target.get()}, []

            def embed(texts):
                written = {record.text for record in target.get()}
                assert written >= set(embedded), "a kill would cost more than one batch"
                assert written.isdisjoint(texts), "a text is embedded twice"
                embedded.extend(texts)
                return list(map(_vector_of, texts))

            model = Model(None, "new", embed, _BATCH, lambda record: record.text)
            try:
                move = Move(Source.of(store), model, {"collection": target})
            except InvalidArgumentError as error:
                if "gone, emptied or another" not in str(error):
                    raise
                return held, None
            move.into(lambda: SimpleNamespace(collection=target))
            return held, (target.get(vectors=True), KeyValues(target).entries(SPACE))

    def check(self, states, held, moved):
        """A move is of no one moment, so it is held against all the states since it began."""
        world = self._world
        throughout = set(states[0].records).intersection(*(state.records for state in states))
        if moved is None:
            is_restored = world.is_restoring or world.counts["restored"] > self._restores
            assert is_restored or throughout.isdisjoint(held), "a move is refused without cause"
            self._start_anew()
            return
        world.counts["move run again"] += bool(held)
        records, entries = moved
        assert not (lacking := throughout - {r.id for r in records}), f"it misses {lacking}"
        for record in records:
            serial = record.metadata["serial"]
            versions = (s.metadata_of(serial) for s in states if s.records.get(record.id) == serial)
            assert record.metadata in versions, f"{record.id} is stale"
            assert record.text == text_of(serial), f"{record.id} has another text"
            assert np.array_equal(record.vector, _vector_of(record.text)), "another vector"
        stored = ({key: mark_of(n).encode() for key, n in s.entries.items()} for s in states)
        assert {entry.key: entry.value for entry in entries} in stored, "the entries are stale"
