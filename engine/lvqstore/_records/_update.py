"""A change to records' metadata: checking it, and applying it to one record."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from lvqstore._errors import InvalidArgumentError
from lvqstore._records import _metadata
from lvqstore._records._rows import MAX_FIELD_LENGTH, Stored, as_list, from_stored, to_stored


class Update(NamedTuple):
    """It touches top-level keys only, and takes each literally."""

    values: dict[str, Any]  # Converted.
    removed: list[str]

    @property
    def names(self) -> list[str]:
        return [*self.values, *self.removed]

    def applied(self, id_: Stored, stored: Stored | None) -> Stored | None:
        """Give a record's stored metadata after the change."""
        metadata = _metadata.loads(stored) | self.values
        for name in self.removed:
            metadata.pop(name, None)
        if (text := _metadata.dumps(metadata)) is None:
            return None
        if len(text) > MAX_FIELD_LENGTH:
            raise InvalidArgumentError(
                f"the metadata of {from_stored(id_)!r:.80} would be longer than the limit of "
                f"{MAX_FIELD_LENGTH:,}"
            )
        return to_stored(text)


def check_update(metadata: Mapping[str, Any] | None, remove: Iterable[str] | None) -> Update:
    if metadata is None and remove is None:
        raise InvalidArgumentError("update needs metadata to set, or keys to remove")
    if metadata is not None and not isinstance(metadata, Mapping):
        raise InvalidArgumentError(
            f"metadata must be one dict for all the records, not {metadata!r:.80}"
        )
    values = _metadata.convert(metadata or {}, "metadata")
    _metadata.dumps(values)  # It may refuse them.
    listed = [] if remove is None else as_list("remove", remove)
    removed = list(dict.fromkeys(_metadata.key_text(key, "remove") for key in listed))
    if both := [name for name in removed if name in values]:
        raise InvalidArgumentError(f"the key {both[0]!r:.80} is both set and removed")
    return Update(values, removed)
