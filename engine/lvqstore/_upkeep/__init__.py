"""The chores (consolidating, calibrating, saving), when they run, and their thread."""

from lvqstore._upkeep._chores import Chores, RecentQueries
from lvqstore._upkeep._schedule import Upkeep
from lvqstore._upkeep._thread import UpkeepThread

__all__ = ["Chores", "RecentQueries", "Upkeep", "UpkeepThread"]
