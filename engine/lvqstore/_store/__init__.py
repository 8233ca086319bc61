"""One open store: its owner, its index as of one commit, and searches, reads, writes, copies."""

from lvqstore._store._choosing import Choice
from lvqstore._store._limits import Limits
from lvqstore._store._open_store import OpenStore
from lvqstore._store._view import Progress, View, no_progress
from lvqstore._store._writes import Transaction

__all__ = ["Choice", "Limits", "OpenStore", "Progress", "Transaction", "View", "no_progress"]
