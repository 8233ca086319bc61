"""Warnings that point at the application's own line."""

import inspect
import warnings

_LIBRARIES = ("lvqstore", "langchain", "llama_index")


def warn(message: str) -> None:
    level, frame = 1, inspect.currentframe()
    while frame is not None and str(frame.f_globals.get("__name__")).startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


class Once:
    """Gives one warning on each topic."""

    def __init__(self) -> None:
        self._warned: set[str] = set()  # Pickles of the adapters hold this name.

    def warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            warn(message)
            self._warned.add(topic)
