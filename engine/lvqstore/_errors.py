"""The errors lvqstore raises. The native module looks some of them up here by name."""


class LVQStoreError(Exception):
    """The base of every lvqstore error."""


class InvalidArgumentError(LVQStoreError, ValueError):
    """The input was refused, and nothing changed."""


class StorageError(LVQStoreError, OSError):
    """The file system failed or refused: a full disk, a missing path, a read-only store."""


class LockTimeoutError(StorageError):
    """Another writer held the store for longer than the timeout."""


class ShardUnavailableError(StorageError):
    """A shard stayed down for longer than the timeout, or its folder is missing."""


class CorruptionError(LVQStoreError):
    """A file is damaged, or is not what it should be."""


class SnapshotDamageError(CorruptionError):
    """Part of a mapped snapshot proved damaged on first use. The engine repairs this itself."""


class FormatVersionError(LVQStoreError):
    """A file was written by a newer lvqstore."""


class ClosedError(LVQStoreError):
    """The collection was used after `close()`."""
