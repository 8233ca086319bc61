"""The precisions in which a store can keep its original vectors, and rounding to them."""

import numpy as np

from lvqstore import _native
from lvqstore._records import Floats

KINDS = ("float32", "float16", "int8")  # Each is narrower than the one before.

_FLOAT16 = np.finfo(np.float16)
# A vector whose largest magnitude is in this range loses next to nothing to float16's exponents.
_LEAST_CAST, _BEYOND_CAST = 2.0**-8, 2.0**16


def narrowed(vectors: Floats, kind: str) -> Floats:
    """Give what a store of this kind keeps of finite vectors. Doing it again changes nothing.

    No value passes the limits that the vector kept to.
    """
    if kind == "float16":
        return _as_float16(vectors)
    if kind == "int8":
        _native.unpack_vectors(packed(vectors, kind), kept := np.empty_like(vectors))
        return kept
    return vectors


def packed(vectors: Floats, kind: str) -> list[bytes]:
    """Give the stored form of vectors that are `narrowed` already."""
    return _native.pack_vectors(vectors, kind == "int8")


def _as_float16(vectors: Floats) -> Floats:
    """A vector outside float16's range keeps as many digits, rounded toward zero."""
    with np.errstate(under="ignore"):
        kept = vectors.clip(_FLOAT16.min, _FLOAT16.max).astype(np.float16).astype(np.float32)
        largest = np.abs(vectors).max(axis=1, initial=0)
        if (is_outside := (largest < _LEAST_CAST) | (largest >= _BEYOND_CAST)).any():
            fractions, exponents = np.frexp(vectors[is_outside])
            digits = _FLOAT16.nmant + 1
            kept[is_outside] = np.ldexp(np.trunc(np.ldexp(fractions, digits)), exponents - digits)
    return kept
