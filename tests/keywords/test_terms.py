"""What a keyword search finds, and what it puts first."""

import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lvqstore import Collection, InvalidArgumentError
from lvqstore._keywords import analyser_for
from support import apart, embeddings, ids_of, owner, view_of

X = embeddings(1000)
FILLERS = [f"unrelated filler about topic{i}" for i in range(20)]


def found(query, texts, k=10, **options):
    with Collection(**options) as store:
        store.upsert(range(len(texts)), [[1, 0]] * len(texts), texts)
        return [hit.text for hit in store.search(text=query, k=k)]


@pytest.mark.parametrize(
    ("query", "wanted", "others"),
    [
        ("Acme", "Acme™ pump", []),
        ("Acme", "by Acme®, Inc.", []),
        ("refund", "asked for a refund🙂 today", []),
        ("refund", "❤️refund👍🏽", []),
        ("300", "Total ₽300", []),
        ("warranty", "\uf0b7Warranty terms", []),
        ("warranty", "war\u00adran\u00adty", []),
        ("warranty", "war\u200branty", []),
        ("terms", "warranty\u200bterms", []),
        ("warranty", "\ufeff\u202bwarranty\u202c", []),
        ("theorem", "the theorem² holds", []),
        ("bold", "𝐁𝐨𝐥𝐝 and ｗｉｄｅ", []),  # noqa: RUF001
        ("GPU", "Buy GPUs", []),
        ("PDFs", "Open the PDF", []),
        ("gpus", "Buy GPUs", []),
        ("international", "an inter-\nnational deal", []),
        ("known", "a well-\r\nknown fact", []),
        ("documents", "docu\u00ad\nments", []),
        ("documents", "docu\x02ments", []),
        ("documents", "docu\ufffements", []),
        ("学習", "機械学\n習", []),
        ("文件", "请打开\u2f42件夹", []),
        ("Müller", "Herr M\u00a8uller", []),
        ("hawaii", "Hawai\u02bbi", []),
        ("צהל", 'דובר צה"ל', []),
        ("1000", "costs 1,000 dollars", []),
        ("2024", "عام ٢٠٢٤", []),
        ("don't", "I don’t mind", ["Don said t"]),  # noqa: RUF001
        ("C++", "Written in C++", ["Written in C", "Written in C#", "vitamin C"]),
        ("C#", "Written in C#.", ["Written in C", "Written in C++"]),
        ("C", "Written in C", ["in C#", "in C++"]),
        (".NET", "runs on .NET today", ["a net"]),
        ("node.js", "runs on Node.js today", ["js node"]),
        ("2.1.2", "release 2.1.2", ["release 1.2.1"]),
        ("2.1.2", "release v2.1.2", ["release 1.2.1"]),
        ("10.0.0.1", "ping 10.0.0.1 now", ["ping 10.0.1.0", "ping 1.0.0.10"]),
        ("ada@example.org", "write to <ada@example.org>", ["ada example org"]),
        ("XK-4471-B", "gasket XK-4471-B", ["XK-4471-A B", "B 4471 XK"]),
        ("xk4471", "gasket XK-4471", ["4471 XK"]),
        ("--force", "then pass --force", ["force"]),
        ("user", "calls getUserById twice", []),
        ("server", "an HTTPServer", []),
        ("retries", "set MAX_RETRIES", []),
        ("getUserById", "calls getUserById twice", ["get user by id"]),
        ("email", "an e-mail", []),
        ("पानी", "मुझे पानी चाहिए", ["वह पीने गया", "उसने पान खाया"]),
        ("जरूर", "ज़रूर आना", []),
        ("ข้าว", "ฉันชอบกินข้าว", ["ข่าววันนี้", "แมวสีขาว"]),
        ("বাংলা", "আমি বাংলা বলি", ["বল"]),
        ("احمد", "جاء أحمد", []),
        ("كتاب", "هذا كِتَـــابٌ", []),
        ("שלום", "אמר שָׁלוֹם", []),
        ("книга", "он читал книги", []),
        ("елка", "большая ёлка", []),
        ("lodz", "in Łódź", []),
        ("istanbul", "İSTANBUL", []),
        ("résumé", "send a résumé", ["resume"]),
        ("猫，狗", "我有一只猫", []),  # noqa: RUF001
        ("iPhone", "我的iPhone手机", []),
        ("カメラ", "新しいｶﾒﾗです", []),
    ],
)
def test_the_text_with_the_word_comes_first(query, wanted, others):
    assert found(query, [*others, wanted, *FILLERS], 1) == [wanted]


def test_no_symbol_hides_a_word():
    terms = analyser_for("english").terms
    for code in range(0x20000):
        character = chr(code)
        if unicodedata.category(character)[0] in "SPZC" and code not in (0xAD, 0x200D):
            assert "refund" in terms(f"{character}refund{character}"), hex(code)


PIECES = st.sampled_from([*"\"'([{*)]}*,.;:!?-_+#@/$ aB1é猫ก่\u200b\u00a0", "--", "The", "x1"])


@settings(max_examples=400)
@given(st.lists(PIECES | st.characters(), max_size=12).map("".join))
def test_the_index_has_the_terms_that_the_analyser_gives(text):
    """The index cuts and trims chunks itself."""
    analyser, text = analyser_for("english"), text + " filler"
    terms = analyser.terms(text.encode(errors="replace").decode())
    with Collection() as store:
        store.upsert(["a"], X[:1], [text])
        view = owner(store).current()
        counts = view.words.current(view.commit).counts(terms)
    assert counts == (1, len(terms), [1] * len(terms))
    assert set(analyser.weigh_query(text).terms) <= set(terms)


def test_a_language_is_stored_and_changed(folder):
    with Collection(folder, language="german") as store, apart(folder) as other:
        store.upsert(["de", "ru"], X[:2], ["die Häuser", "книги"])
        assert ids_of(other.search(text="Haus")) == ["de"]
        assert ids_of(other.search(text="книга")) == ["ru"]
        with pytest.raises(InvalidArgumentError, match="reconfigure"):
            Collection(folder, language="french")
        store.reconfigure(language="none")
        assert other.search(text="Haus книга") == []
        assert ids_of(other.search(text="hauser")) == ["de"]
    with Collection(folder) as store:
        assert store.stats()["language"] == "none"
        assert view_of(store).words.last_key == 2  # They came from the snapshot.
    with pytest.raises(InvalidArgumentError, match="german"):
        Collection(language="de")


def test_a_rare_part_number_is_found_until_it_is_deleted(store):
    texts = [f"the valve of pump XK-{i} and its seal" for i in range(1000)]
    store.upsert(range(1000), X, texts)
    store.upsert(["rare"], [-X[0]], ["replace the gasket XK-4471-B"], [{"kind": "note"}])
    assert store.search(text="XK-4471-B")[0].id == "rare"
    for alpha in (None, 0.4):
        assert "rare" in ids_of(store.search(X[0], 3, text="what is xk-4471-b?", alpha=alpha))
    assert ids_of(store.search(text="the XK", filter={"kind": "note"})) == ["rare"]
    assert "rare" not in ids_of(store.search(text="4471 valve", filter={"kind": {"$ne": "note"}}))
    store.delete(["rare"])
    assert store.search(text="4471") == []
    assert "rare" not in ids_of(store.search(X[0], text="XK-4471-B"))


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ('"unclosed', ["syntax"]),
        ("uncl*", []),
        ("-unclosed", ["syntax"]),
        ("AND", ["syntax"]),
        ("NOT near", ["syntax"]),
        ("text:unclosed", ["syntax"]),
        ("NEAR(a b) ^ {x} '; --", ["syntax"]),
        ("* ? ( \0", []),
        ("", []),
        ("CAFE", ["accents"]),
        ("creme\u0301", ["accents"]),
        ("STRASSE", ["accents"]),
        ("finance", ["accents"]),
        ("ΟΔΟΣ", ["accents"]),
        ("数据库", ["chinese"]),
        ("哪个数据库最快", ["chinese"]),
        ("库", ["chinese"]),
        ("東京", ["japanese"]),
        ("タワー", ["japanese"]),
        ("京都", []),
        ("서울", ["korean"]),
        ("running", ["syntax"]),
    ],
)
def test_query_text_is_plain_words(query, expected):
    texts = {
        "syntax": "an unclosed quote runs near here and there",
        "accents": "Café crème, Straße, ﬁnance, οδός",
        "chinese": "这是一个向量数据库",
        "japanese": "東京タワーは高いです",
        "korean": "서울에서 만나요",
    }
    store = Collection()
    store.upsert(list(texts), X[:5], texts.values())
    assert ids_of(store.search(text=query)) == expected


def test_the_keyword_index_can_be_left_out_and_added(folder):
    with Collection(folder, keywords=False) as store:
        store.upsert(["a"], X[:1], ["word"])
        with pytest.raises(InvalidArgumentError, match="keywords=True"):
            store.search(text="word")
        store.reconfigure(keywords=True)
        assert ids_of(store.search(text="word")) == ["a"]


def test_a_query_is_read_only_as_far_as_its_limits():
    words = [f"q{a}{b}q" for a in "bcdfghjklmnpqrtvwxz" for b in "bcdfghjklmnpqrtvwxz"]
    assert found(" ".join(words), words[255:257]) == [words[255]]
    assert found("early " * 20_000 + "late", ["early", "late"]) == ["early"]
