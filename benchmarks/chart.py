"""Draws the README's chart from the tables of rivals in docs/performance.md."""

import re
from pathlib import Path

from benchmarks.measure import figure

_DOCS = Path(__file__).parent.parent / "docs"
_TABLE = "rivals-questions-384"
_PANELS = {
    "plain, µs": "A search, µs",
    "1%, worked out anew, µs": "With a 1% filter, µs",
    "ingest until indexed, s": "Ingest until indexed, s",
}
_STORES = {"qdrant-edge": "Qdrant Edge", "lancedb": "LanceDB"}


def main() -> None:
    after = (_DOCS / "performance.md").read_text().partition(f"<!-- table: {_TABLE} ")[2]
    lines = after.partition("\n\n")[0].splitlines()[1:]
    (subject, *stores), _, *rows = (line.strip("| ").split(" | ") for line in lines)
    cells = {name: others for name, *others in rows}
    canvas, axes = figure(len(_PANELS))
    canvas.set_size_inches(10, 2.4)
    for panel, (row, title) in zip(axes, _PANELS.items(), strict=True):
        shown = [re.split(r"[ ;]", cell)[0] for cell in cells[row]]
        bars = panel.barh(
            [_STORES.get(store, store) for store in stores],
            [float(text.replace(",", "")) for text in shown],
            color=["tab:blue" if store == "lvqstore" else "silver" for store in stores],
        )
        panel.bar_label(bars, shown, padding=3)
        panel.set(title=title, xticks=[], xmargin=0.22, frame_on=False)
        panel.tick_params(left=False)
        panel.invert_yaxis()
        panel.grid(False)
    canvas.suptitle(f"{subject.split(', ', 1)[1]} of 384 dimensions, on two cores. Less is better.")
    canvas.savefig(_DOCS / "figures/rivals.png")


if __name__ == "__main__":
    main()
