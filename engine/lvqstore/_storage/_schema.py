"""Creates the tables, checks their version, and upgrades older ones. See docs/format.md."""

import apsw

from lvqstore._errors import CorruptionError, FormatVersionError
from lvqstore._storage import _commits, _settings
from lvqstore._storage._commits import Commit
from lvqstore._storage._settings import Settings
from lvqstore._storage._sqlite import Connection

FORMAT_VERSION = 3
UNPACKED = "unpacked"  # The setting that names the last key whose vector awaits packing anew.
_APPLICATION_ID = int.from_bytes(b"LVQS")

_NEW_IN_2 = """
CREATE TABLE vector_tails (key INTEGER PRIMARY KEY, tail BLOB NOT NULL);
CREATE TABLE entries (
    space NOT NULL, key BLOB NOT NULL, tag, time REAL, follows_record INTEGER NOT NULL,
    value BLOB NOT NULL, UNIQUE (space, key)
);
CREATE INDEX entries_by_tag ON entries (space, tag) WHERE tag IS NOT NULL;
"""

# `removed` comes last, since SQLite would have to skip a long one to read what follows.
_NEW_IN_3 = """
CREATE TABLE commits (
    sequence INTEGER PRIMARY KEY, token INTEGER NOT NULL, last_key INTEGER NOT NULL,
    count INTEGER NOT NULL, updates INTEGER NOT NULL, removed BLOB NOT NULL
);
CREATE TABLE updates (last INTEGER PRIMARY KEY, fields TEXT NOT NULL, keys BLOB NOT NULL);
"""

# Pages of 4 KiB would save about 5% of a search, for a database up to 44% larger.
_SCHEMA = f"""
PRAGMA page_size = 16384;
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
BEGIN;
CREATE TABLE settings (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE records (key INTEGER PRIMARY KEY, id NOT NULL UNIQUE, source, metadata, text, payload);
CREATE INDEX records_by_source ON records (source) WHERE source IS NOT NULL;
CREATE TABLE vectors (key INTEGER PRIMARY KEY, vector BLOB NOT NULL);
{_NEW_IN_2}{_NEW_IN_3}"""


def create(connection: Connection, settings: Settings | None) -> None:
    """Without settings, a later handle decides them."""
    connection.execute(_SCHEMA)
    _settings.write(connection, settings or Settings())
    if settings is None:
        _settings.set_undecided(connection, True)
    _commits.append_commit(connection, Commit(0, 0, 0, 0))
    connection.execute("COMMIT")


def version(connection: Connection) -> int:
    [(number,)] = connection.execute("PRAGMA user_version")
    return int(number)


def check_format(connection: Connection, where: object) -> None:
    [(application,)] = connection.execute("PRAGMA application_id")
    if application != _APPLICATION_ID:
        raise CorruptionError(f"{where} is not an lvqstore database")
    if (number := version(connection)) > FORMAT_VERSION:
        raise FormatVersionError(
            f"{where} has store format {number}, and this lvqstore reads up to {FORMAT_VERSION}"
        )


def upgrade(connection: Connection, where: object) -> None:
    """Begins every write transaction, and commits with it. No record is rewritten."""
    if (number := version(connection)) == FORMAT_VERSION:
        return
    check_format(connection, where)
    if number == 1:
        _upgrade_from_1(connection)
    connection.execute(f"""
        ALTER TABLE commits RENAME TO old_commits; {_NEW_IN_3}
        INSERT INTO commits SELECT sequence, token, last_key, count, 0, removed FROM old_commits;
        DROP TABLE old_commits; PRAGMA user_version = {FORMAT_VERSION}""")


def _upgrade_from_1(connection: Connection) -> None:
    connection.execute(_NEW_IN_2)
    _settings.write_value(connection, UNPACKED, _commits.head(connection).last_key)
    _settings.write(connection, _settings.read(connection))
    connection.execute("DELETE FROM settings WHERE name = 'keywords_stale'")
    if "ENABLE_FTS5" in apsw.compile_options:  # It cannot be dropped otherwise.
        connection.execute("DROP TABLE IF EXISTS words")
