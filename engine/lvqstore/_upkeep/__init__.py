"""Upkeep: the plan of what is due, the tasks that do it, and the thread that runs them."""

from lvqstore._upkeep._plan import Occasion, Task
from lvqstore._upkeep._runner import Upkeep
from lvqstore._upkeep._thread import UpkeepThread

__all__ = ["Occasion", "Task", "Upkeep", "UpkeepThread"]
