"""The stemmers of whichever PyStemmer is installed. A store may have been made with another."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import Stemmer

INSTALLED = tuple(name for name in Stemmer.algorithms() if "porter" not in name)

# Earlier releases all call themselves 2.0.1, though they stem differently.
_FIRST_TRUTHFUL = (3, 1)
_PACKAGE = re.compile(r"pystemmer-(.+?)(-py[\d.]+)?\.(dist|egg)-info", re.IGNORECASE)


@cache
def version() -> str:
    stated: str = Stemmer.version()
    if tuple(map(int, re.findall(r"\d+", stated))) < _FIRST_TRUTHFUL:
        with suppress(OSError):  # This is far quicker than importing importlib.metadata.
            for name in sorted(os.listdir(os.path.dirname(Stemmer.__file__))):
                if found := _PACKAGE.fullmatch(name):
                    return found[1]
    return stated


def stemmer_of(language: str) -> Callable[[str], str]:
    """One that is not installed leaves words as they are."""
    # With no cache of its own, a stemmer's call runs wholly under the GIL.
    return Stemmer.Stemmer(language, 0).stemWord if language in INSTALLED else str
