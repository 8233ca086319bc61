"""A store in memory as bytes, for pickles and copies: the two files that a folder would hold."""

from contextlib import closing

from lvqstore import _database, _native, _settings, _sqlite
from lvqstore._replica import Replica
from lvqstore._sqlite import Connection
from lvqstore._tuning import Tuning
from lvqstore._view import View


def take(replica: Replica) -> dict[str, bytes]:
    """No chore may run meanwhile: it could forget the commits that lead on from the snapshot."""
    view = replica.current()
    snapshot = view.index.to_bytes(view.tuning.to_bytes())
    database = replica.connections.run(lambda connection: connection.serialize("main"))
    return {"snapshot": snapshot, "database": database}


def restore(replica: Replica, image: dict[str, bytes]) -> None:
    """Replace the contents of a new store in memory."""

    def copy(target: Connection) -> None:
        # Not straight into the target: a deserialised database cannot grow past a gigabyte.
        with closing(_sqlite.connect(None, "", "", _sqlite.BusyWait())) as source:
            source.deserialize("main", image["database"])
            _database.check_format(source, "the pickled collection")
            with target.backup("main", source, "main") as backup:
                backup.step()

    replica.connections.run(copy)
    index, notes = _native.Index.from_bytes(image["snapshot"], replica.threads)
    replica.adopt(View(index, replica.connections.run(_settings.read), Tuning.from_bytes(notes)))
    replica.current()
    replica.on_change()
