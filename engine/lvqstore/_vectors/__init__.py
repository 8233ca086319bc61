"""The native index's options, snapshots and calibration."""

from lvqstore._vectors._calibration import calibrate
from lvqstore._vectors._search_limits import SCAN, Tuning, generous_capacity
from lvqstore._vectors._snapshots import Roster, Snapshot

__all__ = ["SCAN", "Roster", "Snapshot", "Tuning", "calibrate", "generous_capacity"]
