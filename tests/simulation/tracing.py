"""An account of what a run does, for reading a failure. It is off unless `shown` is in force."""

import logging
import reprlib
import sys
from contextlib import contextmanager
from functools import wraps

from lvqstore import Collection

_logger = logging.getLogger("simulation")
_short = reprlib.Repr()
_short.maxlist, _short.maxother = 8, 40


def trace(clock, message, *values):
    _logger.debug(f"%7.3f  {message}", clock.now(), *values)


@contextmanager
def shown():
    handler = logging.StreamHandler(sys.stdout)
    try:
        _logger.addHandler(handler)
        _logger.setLevel(logging.DEBUG)
        yield
    finally:
        _logger.setLevel(logging.NOTSET)
        _logger.removeHandler(handler)


class TracedCollection(Collection):
    def __getattribute__(self, name):
        found = super().__getattribute__(name)
        if name.startswith("_") or not (callable(found) and _logger.isEnabledFor(logging.DEBUG)):
            return found

        @wraps(found)
        def call(*arguments, **options):
            given = [*map(_short.repr, arguments)]
            given += (f"{key}={_short.repr(value)}" for key, value in options.items())
            _logger.debug("%s%s(%s)", " " * 13, name, " ".join(", ".join(given).split()))
            return found(*arguments, **options)

        return call
