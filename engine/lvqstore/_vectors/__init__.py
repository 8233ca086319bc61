"""The native index's options, snapshots and calibration."""

from lvqstore._vectors._calibration import calibrate, falls_short
from lvqstore._vectors._recent_queries import RecentQueries
from lvqstore._vectors._search_limits import SCAN, Tuning, generous_capacity
from lvqstore._vectors._snapshots import Snapshot

__all__ = [
    "SCAN",
    "RecentQueries",
    "Snapshot",
    "Tuning",
    "calibrate",
    "falls_short",
    "generous_capacity",
]
