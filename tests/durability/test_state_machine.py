"""Any sequence of calls agrees with a dict, on the graph path, whichever handle takes each."""

import tempfile

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from lvqstore import Collection
from support import SOAK, apart, core, embeddings, ids_of, true_scores, wait_until

POOL = embeddings(200, 12)
OPENERS = [Collection, apart, Collection]
HANDLES, ROWS, TAGS = st.integers(0, 2), st.integers(0, 199), st.integers(0, 3)


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.handles = [opener(self.folder.name, sync=False) for opener in OPENERS]
        self.model = {}  # id: (row of POOL, tag)

    def teardown(self):
        for handle in self.handles:
            handle.close()
        self.folder.cleanup()

    @rule(handle=HANDLES, seed=st.integers(0, 999), count=st.integers(1, 80))
    def upsert(self, handle, seed, count):
        ids, rows, tags = np.random.default_rng(seed).integers([[150], [200], [4]], size=(3, count))
        self.handles[handle].upsert(ids, POOL[rows], map(str, tags), [{"tag": t} for t in tags])
        self.model.update(zip(map(str, ids), zip(rows, tags, strict=True), strict=True))

    @rule(handle=HANDLES, start=st.integers(0, 150), count=st.integers(0, 100))
    def delete(self, handle, start, count):
        ids = [str(i) for i in range(start, start + count)]
        assert self.handles[handle].delete(ids) == sum(
            self.model.pop(i, None) is not None for i in ids
        )

    @rule(handle=HANDLES, tag=TAGS)
    def delete_by_filter(self, handle, tag):
        kept = {i: record for i, record in self.model.items() if record[1] != tag}
        assert self.handles[handle].delete(filter={"tag": tag}) == len(self.model) - len(kept)
        self.model = kept

    @rule(handle=HANDLES, row=ROWS, k=st.integers(1, 20), least_tag=st.none() | TAGS)
    def search(self, handle, row, k, least_tag):
        filter = None if least_tag is None else {"tag": {"$gte": least_tag}}
        scores = true_scores(POOL, POOL[row], "cosine")[0]
        eligible = {i: scores[r] for i, (r, tag) in self.model.items() if tag >= (least_tag or 0)}
        hits = self.handles[handle].search(POOL[row], k, filter=filter)
        assert len(set(ids_of(hits))) == len(hits)
        best = sorted(eligible.values(), reverse=True)[:k]
        np.testing.assert_allclose([eligible[hit.id] for hit in hits], best, atol=2e-3)
        np.testing.assert_allclose([hit.score for hit in hits], best, atol=2e-3)

    @rule(handle=HANDLES, tag=TAGS)
    def search_by_word(self, handle, tag):
        hits = self.handles[handle].search(text=str(tag), k=200)
        assert sorted(ids_of(hits)) == sorted(
            i for i, record in self.model.items() if record[1] == tag
        )

    @rule(handle=HANDLES)
    def consolidate(self, handle):
        self.handles[handle].consolidate()

    @rule(handle=HANDLES)
    def reopen(self, handle):
        self.handles[handle].close()
        self.handles[handle] = OPENERS[handle](self.folder.name, sync=False)

    @invariant()
    def the_first_handle_agrees(self):
        records = self.handles[0].get()
        assert {r.id: r.metadata["tag"] for r in records} == {
            i: t for i, (_, t) in self.model.items()
        }
        # A write may return unlinked, if another process has the folder's upkeep just then.
        wait_until(lambda: core(self.handles[0]).stats().has_graph or not self.model)
        core(self.handles[0]).check()


def test_the_store_behaves_as_a_dict(graph, eager_upkeep):
    budget = settings(max_examples=300 if SOAK else 20, stateful_step_count=30)
    run_state_machine_as_test(Machine, settings=budget)
