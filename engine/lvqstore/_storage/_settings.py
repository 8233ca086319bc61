"""The settings table: the options that a store remembers, and a few values of its own state."""

import json
import re
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, cast

from lvqstore import _native
from lvqstore._errors import CorruptionError, InvalidArgumentError
from lvqstore._keywords import DEFAULT_LANGUAGE, LANGUAGES, stemmer_version
from lvqstore._records import _numbers, as_list
from lvqstore._storage._sqlite import Connection
from lvqstore._system import _warnings
from lvqstore._vectors import _index_options, _originals

HOW_TO_MOVE = (
    "To change a vector store's model, embed it anew with "
    "LVQVectorStore.from_store(old, ..., embed_again=True)"
)
_HINTS = {  # For the options that reconfigure() cannot change, or that the command can too.
    "dim": f". {HOW_TO_MOVE}",
    "metric": "",
    "originals": ", or change it with reconfigure() or `lvqstore rebuild --originals`",
}
_NO_WIDENING = "The digits that narrow originals left out are gone: add the vectors to a new store"


@dataclass(frozen=True)
class Settings:
    dim: int | None = None  # Fixed by the first write.
    metric: str = "cosine"
    encoding: str = "lvq4x8"
    means: int = 1
    target_recall: float = 0.98
    keywords: bool = True
    language: str = DEFAULT_LANGUAGE
    embedding_model: str | None = None
    keyword_fields: tuple[str, ...] = ()
    alpha: float | None = None
    originals: str = "float32"

    def changed(self, changes: dict[str, Any]) -> "Settings":
        """An encoding that is the default for the old originals becomes that for the new."""
        if self.encoding == _default_encoding(self.originals):
            originals = changes.get("originals", self.originals)
            changes = {"encoding": _default_encoding(originals)} | changes
        return replace(self, **changes)

    @property
    def words(self) -> tuple[str, set[str]] | None:
        """All that decides a record's terms; None without keywords."""
        return (self.language, set(self.keyword_fields)) if self.keywords else None

    def index_options(
        self, dim: int, exact_below: int = _index_options.EXACT_BELOW
    ) -> _native.Options:
        return _index_options.native_options(
            dim, self.metric, self.encoding, self.means, exact_below=exact_below
        )

    def describes(self, index: _native.Index) -> bool:
        options = index.options
        return (_index_options.encoding_name(options), options.means) == (self.encoding, self.means)


def _default_encoding(originals: str) -> str:
    """Codes that are finer than int8 originals would add nothing."""
    return "lvq4x4" if originals == "int8" else Settings.encoding


def checked(**given: Any) -> dict[str, Any]:
    """Check options, and drop those left out."""
    checks: dict[str, Any] = {
        "dim": lambda value: _numbers.integer("dim", value, 1, _index_options.MAX_DIM),
        "metric": lambda value: _numbers.choice("metric", value, _index_options.METRICS),
        "encoding": lambda value: _numbers.choice("encoding", value, _index_options.ENCODINGS),
        "means": lambda value: _numbers.integer("means", value, 1, _index_options.MAX_MEANS),
        "target_recall": lambda value: _numbers.number("target_recall", value, 0.5, 1),
        "keywords": bool,
        "language": _checked_language,
        "embedding_model": lambda value: str(value).encode(errors="replace").decode(),
        "keyword_fields": _checked_fields,
        "alpha": _checked_alpha,
        "originals": lambda value: _numbers.choice("originals", value, _originals.KINDS),
    }
    return {name: checks[name](value) for name, value in given.items() if value is not None}


def _checked_language(value: Any) -> str:
    try:
        return _numbers.choice("language", value, LANGUAGES)
    except InvalidArgumentError as error:
        hint = "Chinese, Japanese, Korean and Thai need no setting"
        raise InvalidArgumentError(f"with PyStemmer {stemmer_version()}, {error}. {hint}") from None


def _checked_fields(value: Any) -> tuple[str, ...]:
    names = as_list("keyword_fields", value)
    for name in names:
        if not isinstance(name, str) or (name.startswith("$") and name not in ("$id", "$source")):
            raise InvalidArgumentError(
                f"keyword_fields takes keys of the metadata, $id and $source; not {name!r:.80}"
            )
    return tuple(dict.fromkeys(map(str, names)))


def _checked_alpha(value: Any) -> float | None:
    if not isinstance(value, str):
        return _numbers.number("alpha", value, 0, 1)
    if value != "auto":
        raise InvalidArgumentError(f'alpha must be from 0 to 1, or "auto"; not {value!r:.80}')
    return None


def warn_of_missing_stemmer(stored: Settings) -> None:
    if stored.language not in LANGUAGES:
        _warnings.warn(
            f"PyStemmer {stemmer_version()} has no stemmer for this store's language, "
            f"{stored.language}, so a word finds only its exact spelling; upgrade PyStemmer"
        )


def warn_of_no_vectors(folder: object) -> None:
    _warnings.warn(f"there is no store of vectors at {folder} yet; it reads as empty")


def require_agreement(stored: Settings, given: dict[str, Any]) -> None:
    for name, value in given.items():
        held = getattr(stored, name)
        is_same = set(held) == set(value) if name == "keyword_fields" else held == value
        if name != "embedding_model" and held is not None and not is_same:
            shown = "auto" if value is None else value
            hint = _HINTS.get(name, ", or change it with reconfigure()")
            if name == "originals" and _widens(held, value):
                hint = f". {_NO_WIDENING}"
            raise InvalidArgumentError(
                f"the store has {name}={held!r}, but {name}={shown!r} was given; "
                f"leave the option out{hint}"
            )


def refuse_widening(stored: Settings, changes: dict[str, Any]) -> None:
    if _widens(stored.originals, wanted := changes.get("originals", stored.originals)):
        raise InvalidArgumentError(
            f"originals={stored.originals!r} cannot be widened to {wanted!r}. {_NO_WIDENING}"
        )


def _widens(old: str, new: str) -> bool:
    return _originals.KINDS.index(new) < _originals.KINDS.index(old)


def mismatch_of_models(stored: str | None, used: str | None) -> str | None:
    """Give the warning, if both are known and they differ."""
    if not (stored and used) or stored == used:
        return None
    return (
        f"this store was embedded by {stored!r}, but is used with {used!r}; "
        f"vectors of different models do not compare. {HOW_TO_MOVE}"
    )


def require_width(dim: int | None, width: int, noun: str = "vector") -> None:
    if dim not in (None, width):
        raise InvalidArgumentError(
            f"{noun} 0 has {width} dimensions, but the stored vectors have {dim}. {HOW_TO_MOVE}"
        )


def read(connection: Connection) -> Settings:
    stored = dict(connection.execute("SELECT name, value FROM settings"))
    language = stored.get("language", DEFAULT_LANGUAGE)  # Format 1 has none.
    # Another version of PyStemmer may have languages that this one lacks.
    is_a_name = isinstance(language, str) and re.fullmatch("[a-z_]+", language)
    stored["language"] = None if is_a_name else language
    try:
        stored["keyword_fields"] = json.loads(stored.get("keyword_fields", "[]"))
        stored = {"alpha": None, "originals": None} | stored  # Format 3 added these.
        given = checked(**{field.name: stored[field.name] for field in fields(Settings)})
        return Settings(**{"language": language} | given)
    except (KeyError, TypeError, ValueError) as error:
        raise CorruptionError(f"the store's settings are damaged: {error}") from None


def write(connection: Connection, settings: Settings) -> None:
    for name, value in asdict(settings).items():
        write_value(connection, name, json.dumps(value) if name == "keyword_fields" else value)


def read_value(connection: Connection, name: str) -> Any:
    """Read one value by name; None if there is none."""
    rows = list(connection.execute("SELECT value FROM settings WHERE name = ?", (name,)))
    return rows[0][0] if rows else None


def write_value(connection: Connection, name: str, value: Any) -> None:
    connection.execute("REPLACE INTO settings VALUES (?, ?)", (name, value))


def snapshot_sequence(connection: Connection) -> int | None:
    """Give the sequence of the commit that the snapshot file holds; None if there is no file."""
    return cast(int | None, read_value(connection, "snapshot"))


def scrubbed_count(connection: Connection) -> int:
    """Give how many records had been removed when the files were last rewritten."""
    return int(read_value(connection, "scrubbed") or 0)


def is_undecided(connection: Connection) -> bool:
    """True in a folder that a side store made, until it is opened with options or given a vector.

    Also in one whose collection was deleted.
    """
    return bool(read_value(connection, "undecided")) and read_value(connection, "dim") is None


def set_undecided(connection: Connection, undecided: bool) -> None:
    write_value(connection, "undecided", undecided)
