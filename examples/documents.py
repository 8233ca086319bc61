"""Reads the text of files as people save them."""

import codecs
import io
import sys
import unicodedata

import charset_normalizer
from bs4 import BeautifulSoup
from bs4.dammit import EncodingDetector
from pypdf import PdfReader

SUFFIXES = {".txt", ".text", ".md", ".markdown", ".html", ".htm", ".pdf"}
BLOCKS = ["p", "div", "br", "li", "tr", "td", "th", "title", "pre", *(f"h{n}" for n in range(1, 7))]


def decode(name: str, data: bytes, legacy: str | None) -> str:
    """Trust a byte-order mark, then UTF-8, then `legacy`. Only then guess, and say so."""
    data, marked = EncodingDetector.strip_byte_order_mark(data)
    if marked:
        return data.decode(marked)
    if b"\0" not in data:  # UTF-16 without a mark can pass for UTF-8.
        try:
            return data.decode()
        except UnicodeDecodeError:
            if legacy:
                return data.decode(legacy)
    guesses = charset_normalizer.from_bytes(data)
    if (best := guesses.best()) is None:
        raise ValueError("it is not text in any known encoding")
    # A few accents fit many code pages equally well; the commonest is then the best bet.
    likely = [g for g in guesses if g.chaos <= best.chaos and g.coherence >= best.coherence - 0.2]
    is_western = any("cp1252" in guess.could_be_from_charset for guess in likely)
    encoding = codecs.lookup("cp1252" if is_western else best.encoding).name
    print(f"{name}: read as {encoding}; if that is wrong, give --encoding", file=sys.stderr)
    return data.decode(encoding)


def read_pages(name: str, data: bytes, legacy: str | None = None) -> list[str]:
    """Give a PDF's pages, or any other file's text as one page."""
    if not data:
        return []
    if name.lower().endswith(".pdf"):
        pages = [page.extract_text() for page in PdfReader(io.BytesIO(data)).pages]
    elif name.lower().endswith((".html", ".htm")):
        declared = EncodingDetector.find_declared_encoding(data, is_html=True)
        legacy = legacy if declared in (None, "utf-8", "utf8") else declared
        soup = BeautifulSoup(decode(name, data, legacy), "html.parser")
        for block in soup.find_all(BLOCKS):
            block.insert_after("\n")
        pages = [soup.get_text()]
    else:
        pages = [decode(name, data, legacy)]
    tidied = ("\n".join(line.rstrip() for line in page.splitlines()) for page in pages)
    return [unicodedata.normalize("NFC", page.replace("\xa0", " ").strip()) for page in tidied]
