"""The names, defaults and limits of a native index's options."""

from lvqstore import _native
from lvqstore._records import _numbers
from lvqstore._system import _platform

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
    exact_below: int = EXACT_BELOW,
) -> _native.Options:
    return _native.Options(
        _numbers.integer("the dimension", dim, 1, MAX_DIM),
        METRICS.index(_numbers.choice("metric", metric, METRICS)),
        *ENCODINGS[_numbers.choice("encoding", encoding, ENCODINGS)],
        _numbers.integer("means", means, 1, MAX_MEANS),
        _numbers.integer("degree", degree, 4, 255),
        _numbers.integer("build_window", build_window, 1, 4_096),
        _numbers.integer("exact_below", exact_below, 0, 2**30),
    )


def encoding_name(options: _native.Options) -> str:
    return next(name for name, bits in ENCODINGS.items() if bits == options.bits)


def thread_count(threads: int | None) -> int:
    """Check `threads`; None means the CPUs this process may use, within its container's quota."""
    if threads is not None:
        return _numbers.integer("threads", threads, 1, 1_024)
    return _platform.usable_cpus()
