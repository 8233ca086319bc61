"""A folder, the programs on it, and the model. It runs strands, and checks each call's answer."""

import resource
from collections import Counter
from contextlib import closing, contextmanager

from lvqstore import Collection, LockTimeoutError, StorageError, _process
from lvqstore._storage import _commits, _entry_table, _store_folder
from lvqstore._system import _tally
from lvqstore._upkeep import Task
from simulation import calls, turns
from simulation.economy import ANALYSED, LEARNT, LINKED, PASSES, SAVED, Economy
from simulation.model import Catalogue, State
from simulation.moving import Target
from simulation.program import Program
from simulation.space import Space
from simulation.steps import LONG_CALLS, READS, TO_THE_END
from simulation.strands import Clock, Strand
from simulation.tracing import trace

MOST_POINTS = 3_000  # That a call or a tick may pass, not counting its waits.
_TIMEOUT = 30  # The handles' default.
_LEARNING = (Task.REENCODE, Task.LEARN_GUIDE, Task.MEASURE_DRIFT, Task.CALIBRATE)
_SETTINGS = {"encoding": "lvq4x8", "means": 1, "keywords": True, "language": "english"}
_SETTINGS |= {"keyword_fields": [], "alpha": None, "originals": "float32"}


@contextmanager
def files_limited_to(size):
    """A write past this place in any file fails, as on a full disk. None sets no limit."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        if size is not None:
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def _agreeing(name, call, states, result):
    """Give the latest of the states that the result agrees with."""
    complaints = []
    for state in reversed(states):
        try:
            call.check(state, result)
        except AssertionError as complaint:
            complaints.append(complaint)
        else:
            complaints.clear()  # They refer to this frame, and that cycle would keep a handle open.
            return state
    raise AssertionError(f"{name} gave a wrong answer: {complaints[0]}") from complaints[0]


class World:
    def __init__(self, root, shape):
        self.root, self.folder, self.shape, self.clock = root, root / "store", shape, Clock()
        self.snapshot = self.folder / _store_folder.SNAPSHOT
        self.catalogue = Catalogue(shape.dim, shape.drifts)
        self.history = [State({}, {}, _SETTINGS, {})]
        self.space, self.economy = Space(self), Economy(shape.limits)
        self.counts = Counter()  # Of what has happened: actions, faults and tasks.
        self.backups = []  # Each is a folder and its state.
        self.old_snapshots = []
        self.damaged = None  # The version of a snapshot whose damage no process need have met.
        self.is_disturbed = False  # By a fault or a restore, after which warnings are in order.
        self.disk_limit, self.disk_full_for = None, 0  # Bytes; and turns of strands.
        self._disk_failed_at = -1.0
        self._folders = 0
        self.programs = [self._new_program() for _ in range(shape.processes)]
        self.targets = [Target(self) for _ in self.programs]  # Of moves. They outlive a program.

    def create_store(self):
        _process.switch_to(self.programs[0].process)
        Collection(self.folder, metric=self.shape.metric, sync=False).close()

    def _new_program(self):
        return Program(self.folder, self.shape.limits, self.clock)

    def new_folder(self):
        self._folders += 1
        return self.root / f"copy-{self._folders}"

    @property
    def records(self):
        return len(self.history[-1].records)

    @property
    def is_restoring(self):
        return any(p.call and p.call.name == "restore" for p in self.programs)

    def disturb(self, event, *, spoils_snapshot=True):
        """After a fault or a restore, everything may have to be done once more.

        With the snapshot spoilt, each process may do so; otherwise one, and those that only read.
        """
        trace(self.clock, "  %s", event)
        self.counts[event] += 1
        self.is_disturbed = True
        readers = sum(p.store is not None and not p.is_writable for p in self.programs)
        for _ in range(len(self.programs) if spoils_snapshot else 1 + readers):
            self.economy.note_upheaval(max(self.records, self.shape.ids // 2))

    def end(self, program):
        """Replace a program that has exited or crashed by a new one."""
        with files_limited_to(0):
            program.vanish()
        self.programs[self.programs.index(program)] = self._new_program()

    def start(self, program, name, work, points, on_pause=None):
        assert program.call is None, "a fault that starts a call belongs in FAULTS_THAT_CALL"
        program.call, program.on_pause = Strand(name, work, self.clock, self.root), on_pause
        self.counts[name] += 1
        self.resume(program, program.call, points)

    def tick(self, program, points=TO_THE_END):
        if program.upkeep is None and program.process.upkeeps:
            if program.call is not None and program.call.name == "exit":
                return
            program.upkeep = Strand("tick", program.tick, self.clock, self.root)
            with turns.adopting(self, program):
                self.resume(program, program.upkeep, points)
        elif program.upkeep is not None:
            self.resume(program, program.upkeep, points)

    def call(self, program, name, choose, points, **options):
        """Start one of `calls`. A write takes effect in the model when its commit is seen."""
        options |= {"program": program} if name == "move" else {}
        call = getattr(calls, name)(self, choose, **options)
        first, changed = len(self.history) - 1, []
        to_write = name not in (*READS, "read_all", "backup", "move")
        read_only = not to_write and choose.random() < 0.4
        is_opening = program.store is None

        def work():
            return call.run(program.open(read_only=read_only, to_write=to_write))

        @contextmanager
        def on_pause(strand):
            is_pending = call.change is not None and not changed
            before = is_pending and self._last_write()
            yield
            has_returned = strand.is_done and strand.error is None
            if is_pending and (has_returned or self._last_write() != before):
                changed.append(self.history[-1])
                self._commit(name, call.change(self.history[-1]))
            if has_returned:
                state = _agreeing(name, call, changed or self.history[first:], strand.result)
                call.then(state, strand.result)
                self._allow_for_call(program, name, is_opening)
                if name == "upsert":
                    rows = len(call.change(state).serials() - state.serials())
                    turns.check_pace(program.view, rows, self.clock.now() - strand.began)

        if is_opening:
            self.counts["open read-only" if read_only else "open"] += 1
        self.start(program, name, work, points, on_pause)

    def _last_write(self):
        def read(connection):
            [restores] = connection.execute("PRAGMA schema_version")
            return _commits.head(connection).token, _entry_table.write_count(connection), restores

        return self.read(read)

    def read(self, work, *arguments):
        """Read the database, as none of the programs."""
        with closing(_store_folder.connect(self.folder, read_only=True)) as connections:
            return connections.read(work, *arguments)

    def _commit(self, name, state):
        before = self.history[-1]
        trace(self.clock, "  %s has committed: %d records", name, len(state.records))
        self.history.append(state)
        self.space.note(state)
        self.economy.note_write(before, state, self.clock.now())
        if name == "restore":
            self.disturb("restored")
        elif name == "reconfigure":
            self.economy.note_upheaval(self.records)

    def _allow_for_call(self, program, name, is_opening):
        view, called_for = program.view, self.economy.called_for
        if name == "consolidate":
            relearns = self.history[-1].settings["means"] > 1
            self.economy.note_upheaval(
                self.records, [LEARNT, SAVED, PASSES, *[LINKED, ANALYSED] * relearns]
            )
        elif name == "many_searches":
            self.economy.note_upheaval(self.records, [LEARNT, SAVED])
        elif name in ("keyword", "hybrid", "label_as_word"):
            self._allow_for_words(view)
            program.searched_view = view
        if is_opening and not program.is_writable:  # It links for itself what nobody else does.
            called_for[LINKED] += view.index.stats().unlinked

    def _allow_for_words(self, view):
        """A search indexes the texts that its snapshot lacks; so does the move to the next one."""
        lacking = view.commit.last_key - view.saved.words_key
        lacking += view.commit.updates - view.saved.commit.updates
        records = max(self.records, view.commit.records)  # The model may not have seen the commit.
        self.economy.called_for[ANALYSED] += min(records, lacking)

    def resume(self, program, strand, points):
        """Run a strand for so many points, and check it if it ends."""
        _process.switch_to(program.process)
        self.clock.time += 0.001
        self.counts["turns of strands"] += 1
        if self.disk_full_for:
            self.disk_full_for, self._disk_failed_at = self.disk_full_for - 1, self.clock.now()
        limit = self.disk_limit if self._disk_failed_at == self.clock.now() else None
        watch = program.on_pause if strand is program.call else None
        strand.may_link |= program.holds_folder or not any(p.holds_folder for p in self.programs)
        with watch(strand) if watch else files_limited_to(None):
            with turns.handing_over(program, strand), files_limited_to(limit):
                strand.resume(min(points, MOST_POINTS + 1))
            self._count_work(program, strand)
        assert strand.points <= MOST_POINTS, f"{strand.name} does not end"
        if strand.is_done:
            self._finish(program, strand, points)

    def _count_work(self, program, strand):
        work, done = _tally.work, self.economy.done
        if strand.name == "move":
            work.clear()
        if +work or strand is program.call:
            outcome = "ends" if strand.is_done else "waits" if strand.is_waiting else "is paused"
            place = self.programs.index(program)
            trace(
                self.clock, "  process %d: %s %s %s", place, strand.name, outcome, dict(+work) or ""
            )
        if program.searched_view and program.view is not program.searched_view:
            program.searched_view = None
            if program.view is not None:
                self._allow_for_words(program.view)
        done.update({LINKED: work.pop(LINKED, 0), ANALYSED: work.pop(ANALYSED, 0)})
        done[LEARNT] += sum(work[task.name] for task in _LEARNING)
        if program.view is None or not program.view.connections.read_only:  # A reader's is its own.
            done[PASSES] += work[Task.CONSOLIDATE.name]
        if strand.name in ("tick", "upsert") and work[Task.LINK.name]:
            assert strand.may_link, "a process links while another holds the folder"
        if strand.name in ("close", "exit", *LONG_CALLS):
            self.economy.note_pause()
        if work[Task.RECORD.name]:
            is_unhurried = strand.name in ("tick", *LONG_CALLS) and program.is_writable
            self.space.check_recording(is_closing=not is_unhurried)
        done[SAVED] += strand.renamed.count(str(self.snapshot))
        self.counts.update({f"task {name}": count for name, count in work.items()})
        if work[Task.REENCODE.name] and self.shape.drifts:
            self.economy.note_upheaval(self.records, [LINKED, ANALYSED])
        work.clear()
        strand.renamed.clear()

    def _finish(self, program, strand, points):
        error, strand.error, strand.result = strand.error, None, None
        if error is not None:
            is_full = isinstance(error, StorageError) and self._disk_failed_at >= strand.began
            has_waited = self.clock.now() - strand.began >= _TIMEOUT
            if not (is_full or (isinstance(error, LockTimeoutError) and has_waited)):
                raise AssertionError(f"{strand.name} raised {type(error).__name__}") from error
            self.counts["call failed on a full disk" if is_full else "call timed out"] += 1
            error.__traceback__ = None
        if strand is program.upkeep:
            program.upkeep = None
            return
        action, program.call, program.on_pause, program.then = program.then, None, None, None
        if program.has_exited:
            self.end(program)
        elif action is not None:
            self.start(program, action, getattr(program, action), points)
