"""The native cutting of Chinese, Japanese, Korean and Thai, with the analyser as the oracle."""

import random
from collections import Counter

import numpy as np
import pytest

from lvqstore import _native
from lvqstore._keywords import analyser_for

ANALYSER = analyser_for("english")
THAI = [chr(code) for code in range(0x0E01, 0x0E5C)]
PIECES = [
    *"東京々がカヴーｶﾞ゙゚・ゝ한글ᄀᅠᆨ𠀀⼈กเำัฺุ่́\u200b\u200d\u00ad\x02²™é…—“’，。．＠－（｀３",  # noqa: RUF001
    *".$@#-+,'\"(*_/1",
    *("NET", "C", "--", "GPUs", "ａb"),  # noqa: RUF001
]


def require_same_terms(texts):
    """Each term has as many holders, and the texts have as many terms in all."""
    index, terms = _native.WordIndex(None), list(map(ANALYSER.terms, texts))
    split, keys = index.split([text.encode() for text in texts]), np.arange(len(texts)) + 1
    assert index.add(split, ANALYSER.terms_by_line(split.unknown), keys, keys)
    holders = Counter(term for each in terms for term in set(each))
    assert index.counts(list(holders)) == (len(texts), sum(map(len, terms)), [*holders.values()])


def test_every_character_in_a_run_and_at_its_ends():
    codes = [*range(0x21, 0x5000), *range(0x9F00, 0xAD00), *range(0xD700, 0xD800)]
    codes += [*range(0x5000, 0xD700, 97), *range(0xF900, 0x10000)]
    for form in ("{0}東{0}カ{0}", "ก{0}.NET", "東{0}x"):
        require_same_terms([form.format(chr(code)) for code in codes])


@pytest.mark.parametrize("pieces", [PIECES, THAI, [*THAI[48:], "ก", "\u200b"]])
def test_random_mixtures(pieces):
    draw = random.Random(0)
    for _ in range(100):
        require_same_terms(
            ["".join(draw.choices(pieces, k=draw.randint(1, 12))) for _ in range(99)]
        )
    require_same_terms(["ก" + "ั" * count + ending for count in range(11) for ending in "ำก"])


def test_ordinary_sentences_leave_the_analyser_only_their_other_words():
    text = "1998年，东京タワー（Tokyo）は高い。서울에서 만나요. น้ำท่วม\u200bกรุงเทพฯ"  # noqa: RUF001
    unknown = _native.WordIndex(None).split([text.encode()]).unknown.decode().split()
    assert unknown == ["1998", "，", "（Tokyo）", "。"]  # noqa: RUF001
