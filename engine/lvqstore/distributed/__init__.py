"""One collection across the machines of a Ray cluster."""

from importlib.util import find_spec

if find_spec("ray") is None:
    raise ImportError("lvqstore.distributed needs Ray: install lvqstore with its [ray] extra")

from lvqstore._errors import ShardUnavailableError
from lvqstore.distributed._sharded import ShardedCollection

__all__ = ["ShardUnavailableError", "ShardedCollection"]
