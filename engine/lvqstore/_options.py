"""The names and defaults of an index's options."""

from lvqstore import _native, _platform
from lvqstore._arguments import choice, integer

METRICS = ("cosine", "dot", "l2")  # In the order of the native enum.
ENCODINGS = {
    "lvq4x8": (4, 8),
    "lvq4x4": (4, 4),
    "lvq4": (4, 0),
    "lvq8": (8, 0),
    "lvq8x8": (8, 8),
    "float32": (32, 0),
}

MAX_DIM = 32_768
MAX_MEANS = 4_096
DEGREE = 47  # With its count, a row of edges fills three cache lines.
BUILD_WINDOW = 100
EXACT_BELOW = 2_048


def native_options(
    dim: int,
    metric: str,
    encoding: str,
    means: int,
    degree: int = DEGREE,
    build_window: int = BUILD_WINDOW,
    exact_below: int | None = None,
) -> _native.Options:
    return _native.Options(
        integer("the dimension", dim, 1, MAX_DIM),
        METRICS.index(choice("metric", metric, METRICS)),
        *ENCODINGS[choice("encoding", encoding, ENCODINGS)],
        integer("means", means, 1, MAX_MEANS),
        integer("degree", degree, 4, 255),
        integer("build_window", build_window, 1, 4_096),
        integer("exact_below", EXACT_BELOW if exact_below is None else exact_below, 0, 2**30),
    )


def encoding_name(options: _native.Options) -> str:
    return next(name for name, bits in ENCODINGS.items() if bits == options.bits)


def thread_count(threads: int | None) -> int:
    """Check `threads`; None means the CPUs this process may use, within its container's quota."""
    if threads is not None:
        return integer("threads", threads, 1, 1_024)
    return _platform.usable_cpus()
