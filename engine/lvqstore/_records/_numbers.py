"""Checks and converts arguments that are numbers or vectors."""

import numbers
import operator
from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lvqstore import _native
from lvqstore._errors import InvalidArgumentError

Floats: TypeAlias = NDArray[np.float32]
Keys: TypeAlias = NDArray[np.int64]

MAX_K = 1_000_000_000
NO_KEYS: Keys = np.empty(0, np.int64)
_FLOAT32 = np.dtype(np.float32)


def integer(name: str, value: Any, low: int, high: int) -> int:
    if type(value) is not int:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise InvalidArgumentError(f"{name} must be an integer, not {value!r}")
        value = operator.index(value)
    if not low <= value <= high:
        raise InvalidArgumentError(f"{name} must be from {low} to {high:,}, not {value}")
    return int(value)


def number(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InvalidArgumentError(f"{name} must be a number, not {value!r}")
    if not low <= float(value) <= high:
        raise InvalidArgumentError(f"{name} must be from {low} to {high}, not {value}")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InvalidArgumentError(f"{name} must be one of {', '.join(options)}; not {value!r}")
    return value


def matrix(vectors: Any, noun: str = "vector") -> Floats:
    """Convert rows of numbers; one flat vector is one row. The native core checks the values."""
    if type(vectors) is list and (quick := _native.float_rows(vectors)) is not None:
        return quick
    if type(vectors) is np.ndarray and vectors.ndim == 2 and _is_native(vectors):
        return vectors
    if isinstance(vectors, Iterable) and not hasattr(vectors, "__len__"):
        vectors = list(vectors)
    try:
        array = np.asarray(vectors)
    except ValueError:
        raise _bad_row(vectors, noun) from None
    if array.dtype == object and array.ndim == 1:  # A pandas column of lists, say.
        rows = array.tolist()
        if all(isinstance(row, Sequence | np.ndarray) for row in rows):
            return matrix(rows, noun)
    if array.dtype.kind not in "fiub":
        raise _bad_row(vectors, noun)
    if array.ndim == 1:
        array = array.reshape(min(1, array.size), array.size)
    if array.ndim != 2:
        raise InvalidArgumentError(f"expected one {noun} per row, not the shape {array.shape}")
    if _is_native(array):
        return array
    with np.errstate(all="ignore"):  # An overflow is reported as an infinity, with its row.
        return array.astype(np.float32, order="C")


def _is_native(array: NDArray[Any]) -> bool:
    return array.dtype == _FLOAT32 and array.flags.c_contiguous and array.flags.aligned


def _bad_row(vectors: Any, noun: str) -> InvalidArgumentError:
    if isinstance(vectors, Sequence | np.ndarray) and not isinstance(vectors, str | bytes):
        for position, row in enumerate(vectors if getattr(vectors, "ndim", 1) else ()):
            is_row = isinstance(row, Sequence) or getattr(row, "ndim", 0) == 1
            if not is_row or not all(isinstance(value, numbers.Real) for value in row):
                return InvalidArgumentError(f"{noun} {position} is not a list of numbers")
            if len(row) != len(vectors[0]):
                return InvalidArgumentError(
                    f"{noun} {position} has {len(row)} dimensions, "
                    f"but {noun} 0 has {len(vectors[0])}"
                )
    return InvalidArgumentError(f"each {noun} must be a list of real numbers")


def integer_ids(ids: Any) -> Keys:
    if isinstance(ids, Iterable) and not isinstance(ids, Sequence) and not hasattr(ids, "dtype"):
        ids = list(ids)
    try:
        array = np.atleast_1d(ids)
    except ValueError:
        raise InvalidArgumentError("ids must be a flat list of integers") from None
    if array.size == 0:
        return NO_KEYS
    if array.ndim != 1 or array.dtype.kind not in "iu" or array.max() > np.iinfo(np.int64).max:
        raise InvalidArgumentError("ids must be a flat list of integers that fit int64")
    return np.require(array, np.int64, ["C", "A"])
