"""Each level's hot loops by `llvm-mca`'s models, for processors that are not at hand.

Each loop is compiled for 384 dimensions and unrolled, so that the count is that of one whole call.
The models know nothing of memory or of clock speeds.
"""

import re
import subprocess
from pathlib import Path

from benchmarks.measure import report

_NATIVE = Path(__file__).parents[1] / "native"
_TURNS = 100

_X86, _ARM = "x86_64-linux-gnu", "aarch64-linux-gnu"
# By level: its target, its table, and its flags as in CMakeLists.txt.
_LEVELS = {
    "avx2": (_X86, "kAvx2Kernels", "-mavx2 -mfma"),
    "avx-vnni": (_X86, "kAvxVnniKernels", "-mavx2 -mfma -mavxvnni"),
    "avx512": (_X86, "kAvx512Kernels", "-mfma -mavx512f -mavx512bw -mavx512vl -mavx512vnni"),
    "neon": (_ARM, "kNeonKernels", ""),
    "neon-dot": (_ARM, "kNeonDotKernels", "-march=armv8.2-a+dotprod"),
}
_PROCESSORS = {
    "icelake-server": ("avx2", "avx512"),
    "alderlake": ("avx2", "avx-vnni"),
    "neoverse-n2": ("neon", "neon-dot"),
}
_CALLS = {
    "walk: four rows": "dots4(query, {codes, 208, 192, rows, 4}, dots)",
    "prune: four rows": "dots7(query, {codes, 384, 384, rows, 4}, dots)",
    "rerank a row": "two_level_dot(wide, codes, codes + 192, 384)",
    "round a row": "round_difference(x, out, x[0], 384, 63, 64, query)",
}
_PROBE = """
#include "simd/{file}.cpp"
extern "C" [[gnu::externally_visible]] auto probe(signed char* query, const unsigned char* codes,
    const unsigned* rows, int* dots, const short* wide, const float* x, float* out) {{
  return lvq::{table}.{call};
}}
"""
_UNROLLING = (
    "-fwhole-program -Dnoinline=always_inline -finline-limit=99999 "
    "--param=large-stack-frame-growth=9999 --param=max-completely-peel-times=999 "
    "--param=max-completely-peeled-insns=99999 --param=max-peel-branches=999"
)


def _run(command: str, given: str) -> str:
    done = subprocess.run(command.split(), input=given, capture_output=True, text=True, cwd=_NATIVE)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def _instructions(level: str, call: str) -> list[str]:
    target, table, flags = _LEVELS[level]
    source = _PROBE.format(file=level.replace("-", "_"), table=table, call=call)
    command = f"{target}-g++ -std=c++20 -O3 -fopenmp-simd -I. {flags} {_UNROLLING} -xc++ -S -o - -"
    body = _run(command, source).split("\nprobe:")[1].split(".cfi_endproc")[0]
    return re.findall(r"^\t([a-z{].*)$", body, re.MULTILINE)


def _cell(processor: str, level: str, call: str) -> str:
    lines = _instructions(level, call)
    if called := re.findall(r"\s(_ZN3lvq\w+)", "\n".join(lines)):
        if all("avx2_" in name for name in called):
            return "avx2's"
        raise SystemExit(f"{called[0]} was not inlined, so it would not be counted")
    command = f"llvm-mca-16 -mtriple={_LEVELS[level][0]} -mcpu={processor} -iterations={_TURNS}"
    [cycles] = re.findall(r"Total Cycles: +(\d+)", _run(command, "\n".join(lines)))
    return f"{len(lines)} ({int(cycles) / _TURNS:.0f})"


def main() -> None:
    rows = [
        [processor, level, *(_cell(processor, level, call) for call in _CALLS.values())]
        for processor, levels in _PROCESSORS.items()
        for level in levels
    ]
    report("instructions", ["instructions (cycles)", "level", *_CALLS], rows)


if __name__ == "__main__":
    main()
