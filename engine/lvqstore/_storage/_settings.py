"""The settings table: the options that a store remembers, and a few values of its own state."""

import re
from dataclasses import asdict, dataclass, fields
from typing import Any, cast

from lvqstore import _native
from lvqstore._errors import CorruptionError, InvalidArgumentError
from lvqstore._keywords import DEFAULT_LANGUAGE, LANGUAGES, stemmer_version
from lvqstore._records import _numbers
from lvqstore._storage._sqlite import Connection
from lvqstore._system import _warnings
from lvqstore._vectors import _index_options

CHANGEABLE = ("encoding", "means", "target_recall", "keywords", "language", "embedding_model")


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

    @property
    def words(self) -> str | None:
        """All that decides a record's terms; None without keywords."""
        return self.language if self.keywords else None

    def index_options(
        self, dim: int, exact_below: int = _index_options.EXACT_BELOW
    ) -> _native.Options:
        return _index_options.native_options(
            dim, self.metric, self.encoding, self.means, exact_below=exact_below
        )

    def describes(self, index: _native.Index) -> bool:
        options = index.options
        return (_index_options.encoding_name(options), options.means) == (self.encoding, self.means)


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
    }
    return {name: checks[name](value) for name, value in given.items() if value is not None}


def _checked_language(value: Any) -> str:
    try:
        return _numbers.choice("language", value, LANGUAGES)
    except InvalidArgumentError as error:
        raise InvalidArgumentError(f"with PyStemmer {stemmer_version()}, {error}") from None


def warn_of_missing_stemmer(stored: Settings) -> None:
    if stored.language not in LANGUAGES:
        _warnings.warn(
            f"PyStemmer {stemmer_version()} has no stemmer for this store's language, "
            f"{stored.language}, so a word finds only its exact spelling; upgrade PyStemmer"
        )


def require_agreement(stored: Settings, given: dict[str, Any]) -> None:
    for name, value in given.items():
        held = getattr(stored, name)
        if name != "embedding_model" and held is not None and held != value:
            hint = ", or change it with reconfigure()" if name in CHANGEABLE else ""
            raise InvalidArgumentError(
                f"the store has {name}={held!r}, but {name}={value!r} was given; "
                f"leave the option out{hint}"
            )


def mismatch_of_models(stored: str | None, used: str | None) -> str | None:
    """Give the warning, if both are known and they differ."""
    if not (stored and used) or stored == used:
        return None
    return (
        f"this store was embedded by {stored!r}, but is used with {used!r}; "
        "vectors of different models do not compare"
    )


def read(connection: Connection) -> Settings:
    stored = dict(connection.execute("SELECT name, value FROM settings"))
    language = stored.get("language", DEFAULT_LANGUAGE)  # Format 1 has none.
    # Another version of PyStemmer may have languages that this one lacks.
    is_a_name = isinstance(language, str) and re.fullmatch("[a-z_]+", language)
    stored["language"] = None if is_a_name else language
    try:
        given = checked(**{field.name: stored[field.name] for field in fields(Settings)})
        return Settings(**{"language": language} | given)
    except (KeyError, InvalidArgumentError) as error:
        raise CorruptionError(f"the store's settings are damaged: {error}") from None


def write(connection: Connection, settings: Settings) -> None:
    for name, value in asdict(settings).items():
        write_value(connection, name, value)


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
    """True in a folder that a side store made, until it is given options or a vector."""
    return bool(read_value(connection, "undecided")) and read_value(connection, "dim") is None


def set_undecided(connection: Connection, undecided: bool) -> None:
    write_value(connection, "undecided", undecided)
