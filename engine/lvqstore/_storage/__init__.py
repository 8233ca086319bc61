"""All the SQL: the folder, the connection pool, the schema and its version, the tables."""

from lvqstore._storage._commits import Commit
from lvqstore._storage._connections import Connections, FileChanged
from lvqstore._storage._entry_table import Entry
from lvqstore._storage._settings import Settings
from lvqstore._storage._sqlite import Connection
from lvqstore._storage._store_folder import Location
from lvqstore._storage._transactions import Access, Writer

__all__ = [
    "Access",
    "Commit",
    "Connection",
    "Connections",
    "Entry",
    "FileChanged",
    "Location",
    "Settings",
    "Writer",
]
