"""A column's distinct values, each with a code. Those from a snapshot are parsed only on demand."""

import zlib
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lvqstore._records import _metadata, _parsing

MISSING: Any = object()  # Always has code 0.

_PRIME = 2**32 - 5
_PLAIN = frozenset({str, int, float, type(None), type(MISSING)})  # Each is its own identity.


def identity(value: Any) -> Hashable:
    """Equal for equal JSON values: 1 is 1.0, but not true."""
    kind = type(value)
    if kind is bool:
        return bool, value
    if kind is list:
        return list, *map(identity, value)
    if kind is dict:
        return frozenset((key, identity(item)) for key, item in value.items())
    return value  # type: ignore[no-any-return]


def _digest(value: Any) -> int:
    """Equal for equal JSON values, in every process. Part of the snapshot's format."""
    kind = type(value)
    if kind is str:
        return zlib.crc32(value.encode(errors="surrogatepass"))
    if kind is list:
        return zlib.crc32(np.array(list(map(_digest, value)), "<u4").tobytes())
    if kind is dict:
        return sum(_digest(list(pair)) for pair in value.items()) % _PRIME
    return hash(value or 0) % _PRIME


class SavedValues(NamedTuple):
    """The values of codes 1, 2, ..., in the order of their digests."""

    digests: NDArray[np.uint32]
    starts: NDArray[np.int64]  # Of each in `texts`, and of what would follow.
    texts: NDArray[np.uint8]  # JSON, each followed by a comma.

    def parse(self, first: int, last: int) -> list[Any]:
        """Give the values of the codes from `first` to `last`."""
        with _parsing.snapshot_part("filter column"):
            texts = self.texts[self.starts[first - 1] : self.starts[last] - 1]
            values: list[Any] = _metadata.value_of(b"[%b]" % texts.tobytes())
            if len(values) != last + 1 - first:
                raise ValueError("its values do not match their codes")
        return values


_NONE_SAVED = SavedValues(np.zeros(0, np.uint32), np.zeros(1, np.int64), np.zeros(0, np.uint8))


class Values:
    """A code keeps its value for good. Only `to_saved` may run beside other calls."""

    def __init__(self, saved: SavedValues = _NONE_SAVED) -> None:
        self._saved = saved
        self._parsed: list[Any] | None = None if len(saved.digests) else [MISSING]
        self._first_new = 1 + len(saved.digests)
        self._new: list[Any] = []
        self._code_of: dict[Hashable, int] = {MISSING: 0}  # The new, and the saved that were met.

    def __len__(self) -> int:
        return self._first_new + len(self._new)

    def __getitem__(self, code: int) -> Any:
        if code >= self._first_new:
            return self._new[code - self._first_new]
        if self._parsed is not None:
            return self._parsed[code]
        return self._saved.parse(code, code)[0] if code else MISSING

    def since(self, code: int) -> list[Any]:
        """Give the values from this code on."""
        if code >= self._first_new:
            return self._new[code - self._first_new :]
        if self._parsed is None:
            self._parsed = [MISSING, *self._saved.parse(1, self._first_new - 1)]
        return self._parsed[code:] + self._new

    def codes_of(self, values: Sequence[Any], *, adding: bool = False) -> list[int]:
        """A value that is not there gets a new code if `adding`, and otherwise 0."""
        is_plain = _PLAIN.issuperset(map(type, values))
        names = values if is_plain else list(map(identity, values))
        code_of = self._code_of
        codes = list(map(code_of.get, names))
        if None not in codes:
            return codes  # type: ignore[return-value]
        unmet = {n: value for n, value in zip(names, values, strict=True) if n not in code_of}
        if self._first_new > 1:
            self._meet_saved(unmet)
        if adding:
            first = len(self)
            self._new += unmet.values()
            code_of.update(zip(unmet, range(first, len(self)), strict=True))
        return [code_of.get(name, 0) for name in names]

    def _meet_saved(self, unmet: dict[Hashable, Any]) -> None:
        """Move the values that are saved from `unmet` to the known."""
        digests = np.array(list(map(_digest, unmet.values())), np.uint32)
        starts = self._saved.digests.searchsorted(digests, "left").tolist()
        stops = self._saved.digests.searchsorted(digests, "right").tolist()
        for name, start, stop in zip(list(unmet), starts, stops, strict=True):
            for code in range(start + 1, stop + 1):
                if identity(self[code]) == name:
                    self._code_of[name] = code
                    del unmet[name]
                    break

    def to_saved(self, codes: NDArray[np.intp]) -> tuple[SavedValues, NDArray[np.intp]]:
        """Give the values of these ascending codes, none 0; and the codes in their new order."""
        old, new = np.split(codes, [codes.searchsorted(self._first_new)])
        fresh = [self._new[place] for place in (new - self._first_new).tolist()]
        digests = np.concatenate(
            [self._saved.digests[old - 1], np.array(list(map(_digest, fresh)), np.uint32)]
        )
        saved, starts = self._saved.texts.tobytes(), self._saved.starts
        bounds = zip(starts[old - 1].tolist(), starts[old].tolist(), strict=True)
        texts = [saved[start:stop] for start, stop in bounds]
        texts += [_metadata.text_of(value) + b"," for value in fresh]
        order = digests.argsort(kind="stable")
        texts = [texts[place] for place in order.tolist()]
        starts = np.cumsum([0, *map(len, texts)], dtype=np.int64)
        joined = np.frombuffer(b"".join(texts), np.uint8)
        return SavedValues(digests[order], starts, joined), codes[order]
