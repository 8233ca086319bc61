"""Runs the Python blocks of a page in order, in one namespace: `snippets.py PAGE [WORD]`.

Blocks that contain the word are left out.
"""

import re
import sys
from pathlib import Path


def run(page, without=None):
    blocks = re.findall(r"^```python\n(.*?)^```", Path(page).read_text(), re.DOTALL | re.MULTILINE)
    blocks = [block for block in blocks if without is None or without not in block]
    namespace = {"__name__": "snippet"}
    for number, block in enumerate(blocks, 1):
        exec(compile(block, f"{page}, block {number}", "exec"), namespace)
    return len(blocks)


if __name__ == "__main__":
    sys.exit(run(*sys.argv[1:]) == 0)
