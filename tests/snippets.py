"""Runs the Python blocks of a page in order, in one namespace: `snippets.py PAGE [WORD]`.

Blocks that contain the word are left out. One that starts with a file's name is saved as that file.
One that is followed by a text block must print exactly that.
"""

import io
import os
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

# Light versions of the packages of models that the pages import.
STAND_INS = Path(__file__).parent / "stand_ins"

_BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def run(page, without=None):
    blocks = _BLOCK.findall(Path(page).read_text(encoding="utf-8"))
    blocks = [block for block in blocks if without is None or without not in block[0]]
    namespace = {"__name__": "snippet"}
    for number, (code, expected) in enumerate(blocks, 1):
        if file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code)
            continue
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, f"{page}, block {number}", "exec"), namespace)
        print(printed.getvalue(), end="")
        assert expected in ("", printed.getvalue()), f"block {number} printed {printed.getvalue()}"
    return len(blocks)


if __name__ == "__main__":
    sys.path[:0] = [os.getcwd(), str(STAND_INS)]
    os.environ |= {"HF_HUB_OFFLINE": "0", "HF_HUB_DISABLE_TELEMETRY": "1"}  # To fetch the model.
    os.environ["IS_TESTING"] = "1"  # LlamaIndex's default chat model then answers with its prompt.
    sys.exit(run(*sys.argv[1:]) == 0)
