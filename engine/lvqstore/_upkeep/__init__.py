"""Upkeep: the plan of what is due, the tasks that do it, and the thread that runs them."""

from lvqstore._upkeep._facts import Occasion
from lvqstore._upkeep._plan import Task
from lvqstore._upkeep._runner import TURN_SECONDS, Upkeep
from lvqstore._upkeep._thread import UpkeepThread

__all__ = ["TURN_SECONDS", "Occasion", "Task", "Upkeep", "UpkeepThread"]
