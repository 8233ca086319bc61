"""The native index's options, snapshots and calibration."""

from lvqstore._vectors._calibration import calibrate
from lvqstore._vectors._search_limits import SCAN, Tuning, generous_capacity

__all__ = ["SCAN", "Tuning", "calibrate", "generous_capacity"]
