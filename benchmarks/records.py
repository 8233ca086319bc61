"""Records as a RAG application stores them: a wide vector, a chunk of text, a loader's metadata."""

from typing import Any

from benchmarks import datasets

CHUNK_CHARACTERS = 1_000
CHUNKS_PER_FILE = 120


class Records:
    """Real ones, on gloss-1536; or short ones, of gloss-384 with its definitions for texts."""

    def __init__(self, size: int | None, *, short: bool = False, source: str | None = None) -> None:
        self.data = datasets.load(source or ("gloss-384" if short else "gloss-1536"), size)
        self.short = short

    def text(self, row: int) -> str:
        """A chunk is the row's own definition, and then others'."""
        texts = self.data.texts
        text, other = texts[row % len(texts)], row
        while not self.short and len(text) < CHUNK_CHARACTERS:
            other = (other * 7_919 + row + 1) % len(texts)
            text += f". {texts[other]}"
        return text[:CHUNK_CHARACTERS]

    def metadata(self, row: int) -> dict[str, Any]:
        """A bucket matches 1% of the rows. Rows past the data's end match no filter."""
        is_known = row < len(self.data.base)
        fields = {
            "row": row,
            "bucket": row % 100 if is_known else -1,
            "topic": int(self.data.labels[row]) if is_known else -1,
        }
        return fields if self.short else fields | self.loader_metadata(row)

    def loader_metadata(self, row: int) -> dict[str, Any]:
        """As a PDF loader writes it."""
        file = row // CHUNKS_PER_FILE
        return {
            "producer": "pdfTeX-1.40.25",
            "creator": "LaTeX with hyperref",
            "creationdate": f"2025-{file % 12 + 1:02}-{file % 28 + 1:02}T09:30:00+00:00",
            "title": f"A dictionary of English, volume {file}",
            "source": f"library/dictionaries/volume-{file:04}.pdf",
            "page": row % CHUNKS_PER_FILE // 3,
        }
