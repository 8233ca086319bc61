"""Checks that costly work stays within a multiple of what the writes called for."""

from collections import Counter

from lvqstore._upkeep._plan import publishing_step

LINKED, ANALYSED, LEARNT, SAVED = "vectors linked", "texts analysed", "things learnt", "snapshots"
PASSES = "consolidations"
MULTIPLES = {LINKED: 1.5, ANALYSED: 1.5, LEARNT: 2, SAVED: 2, PASSES: 2}
_LEARNT_AT_ONCE = 3  # The means, the guide and the search settings.
_DELETED_SHARE = 0.2  # Of a store. So many deletions call for a consolidation amid writes.
_STALE_SHARE = 0.3  # Of a store. So much change calls for learning those again.


class Economy:
    def __init__(self, limits):
        self.done, self.called_for = Counter(), Counter({LEARNT: _LEARNT_AT_ONCE})
        self._limits, self._filtered = limits, set()
        self._bursts_end = dict.fromkeys([SAVED, PASSES], -1.0)  # When a write would start another.

    def note_pause(self):
        """A handle closes, or a call wants the work finished. That ends a burst of writes."""
        self._bursts_end = dict.fromkeys(self._bursts_end, -1.0)

    def note_filter(self, fields):
        """The first filter on a field calls for a snapshot with its column."""
        self.called_for[SAVED] += bool(set(fields) - self._filtered)
        self._filtered.update(fields)

    def note_write(self, before, after, now):
        """A write calls for linking and analysing its own records.

        A burst of them calls for a snapshot and a consolidation; a large one, for several.
        """
        old, new = set(before.records.values()), set(after.records.values())
        added, removed, changed = len(new - old), len(old - new), len(new ^ old)
        updated = sum(before.labels.get(s) != after.labels.get(s) for s in old & new)
        size = max(len(new), self._limits.exact_below)
        self.called_for.update({LINKED: added, ANALYSED: added + updated})
        self.called_for[SAVED] += added / publishing_step(self._limits, size)
        self.called_for[SAVED] += updated / max(len(new), self._limits.least_published)
        self.called_for[PASSES] += min(1, removed / max(1, len(new)) / _DELETED_SHARE)
        for kind, amount in ((SAVED, changed + updated), (PASSES, removed)):
            if amount:
                self.called_for[kind] += now >= self._bursts_end[kind]
                self._bursts_end[kind] = now + self._limits.idle_seconds
        self.called_for[LEARNT] += _LEARNT_AT_ONCE * min(1, changed / size / _STALE_SHARE)

    def note_upheaval(self, records, kinds=tuple(MULTIPLES)):
        """A change of options, or a fault, calls for doing some kinds of work once more in full."""
        whole = {LINKED: records, ANALYSED: records, LEARNT: _LEARNT_AT_ONCE, SAVED: 1, PASSES: 1}
        self.called_for.update({kind: whole[kind] for kind in kinds})

    def ratios(self):
        return {kind: self.done[kind] / max(1, self.called_for[kind]) for kind in MULTIPLES}

    def check(self):
        for kind, ratio in self.ratios().items():
            assert ratio <= MULTIPLES[kind], (
                f"too many {kind}: {self.done[kind]}, for {self.called_for[kind]:.0f} called for"
            )
