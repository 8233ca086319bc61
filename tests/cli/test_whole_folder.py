"""Every command covers named collections, side stores and memories."""

import gzip
import json
import os
import shutil
import sqlite3
from contextlib import closing

import pytest
from fakes import WordEmbeddings
from langchain_core.documents import Document
from langchain_core.indexing import index

from langchain_lvq import LVQByteStore, LVQRecordManager, LVQVectorStore
from langchain_lvq.memory import LVQMemoryStore
from lvqstore import Collection, StorageError
from lvqstore._cli import _importing
from lvqstore._storage import _named_collections
from support import ROOT

DOCUMENTS = [Document(f"text {n}", metadata={"source": "a"}) for n in range(3)]


def memory(folder):
    return LVQMemoryStore(folder, index={"embed": WordEmbeddings(), "fields": ["text"]})


def named(folder, name="My Notes"):
    return LVQVectorStore(WordEmbeddings(), path=folder, collection_name=name)


def run_index(folder):
    store = named(folder)
    manager = LVQRecordManager(store.collection.path)
    return index(DOCUMENTS, manager, store, source_id_key="source", key_encoder="sha256")


def fill(folder):
    run_index(folder)
    memory(folder).put(("users", "ada"), "k", {"text": "owls"}, ttl=1e9)
    LVQByteStore(folder).mset([("\udc80", b"\0\xff")])


def require_whole(folder):
    assert LVQByteStore(folder).mget(["\udc80"]) == [b"\0\xff"]
    assert [item.value for item in memory(folder).search(("users",), query="owls")] == [
        {"text": "owls"}
    ]
    assert len(LVQRecordManager(named(folder).collection).list_keys(group_ids=["a"])) == 3
    assert run_index(folder)["num_skipped"] == 3
    assert Collection(folder, metric="dot").count() == 0


def test_copies_are_whole(run, folder, tmp_path):
    fill(folder)
    assert (
        run("backup", folder, tmp_path / "a")[0]
        == run("export", folder, tmp_path / "lines")[0]
        == 0
    )
    for _ in range(2):
        assert run("import", tmp_path / "b", tmp_path / "lines") == (
            0,
            "imported 4 records and 5 entries\n",
        )
        Collection(folder).backup(tmp_path / "c", overwrite=True)
    assert run("export", tmp_path / "b")[1] == (tmp_path / "lines").read_text()
    for name in "abc":
        require_whole(tmp_path / name)


def test_what_format_2_wrote(run, tmp_path):
    assert run("import", tmp_path / "a", ROOT / "tests/formats/2/folder.jsonl")[0] == 0
    require_whole(tmp_path / "a")
    require_whole(shutil.copytree(ROOT / "tests/formats/2/folder", tmp_path / "b"))


def test_a_folder_of_named_collections_alone(run, folder, tmp_path):
    run_index(folder)
    for command in ("check", "consolidate", "stats"):
        assert run(command, folder)[0] == 0
    assert (
        run("backup", folder, tmp_path / "a")[0]
        == run("export", folder, tmp_path / "lines")[0]
        == 0
    )
    assert run("import", tmp_path / "b", tmp_path / "lines")[0] == 0
    for copy in (folder, tmp_path / "a", tmp_path / "b"):
        assert [entry.name for entry in copy.iterdir()] == ["collections"]
        assert run_index(copy)["num_skipped"] == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: text.rindex('{"space"')], "2 follow"),
        (lambda text: text[: text.rindex('{"lvqstore"')], "2 collections"),
        (lambda text: text + '{"id": "x", "vector": [1]}', "1 dimensions"),
        (lambda text: text + '{"space": "s", "key": "k", "value": "?"}', "base64"),
        (lambda text: text + '{"space": "s", "key": 1, "value": ""}', "'key' cannot be"),
        (lambda text: text.replace("My Notes", "Ours"), "must be 'ours+"),
        (lambda text: text.replace("+memory", "../../out"), "cannot name"),
        (lambda text: text.replace("+memory", "x" * 256), "cannot name"),
    ],
)
def test_a_bad_line_anywhere_imports_nothing(run, folder, tmp_path, change, message):
    fill(folder)
    (tmp_path / "lines").write_text(change(run("export", folder)[1]))
    code, output = run("import", tmp_path / "copy", tmp_path / "lines")
    assert (code, message in output, (tmp_path / "copy").exists()) == (2, True, False), output


def test_stats_check_and_consolidate(run, folder):
    fill(folder)
    stats = json.loads(run("stats", folder, "--json")[1])
    assert stats["entries"] == {"bytes/default": 1}
    assert [inner["count"] for inner in stats["collections"].values()] == [1, 3]
    assert "3 in index/default" in run("stats", folder)[1]
    for consolidate in (
        lambda: run("consolidate", folder),
        lambda: Collection(folder).consolidate(),
    ):
        memory(folder).put(("users",), "secret", {"text": "secret"})
        memory(folder).delete(("users",), "secret")
        consolidate()
        assert not any(b"secret" in file.read_bytes() for file in folder.rglob("*.*"))
    with (
        closing(sqlite3.connect(folder / "collections/+memory/records.sqlite")) as connection,
        connection,
    ):
        connection.execute("DELETE FROM vectors")
    assert run("check", folder) == (1, "collection +memory: 1 records have no vector\n")


def test_a_folder_of_named_collections_alone_can_be_redeployed(tmp_path):
    for name in ("live", "build"):
        store = named(tmp_path / name, "Nörd")
        store.add_texts([name])
    with pytest.raises(StorageError, match="only named collections"):
        Collection(tmp_path / "live", read_only=True)
    Collection(tmp_path / "build").backup(tmp_path / "live", overwrite=True)
    live = named(tmp_path / "live", "Nörd")
    assert live.get()["documents"] == ["build"]


def test_a_collections_own_name_is_shown_and_exported(run, folder):
    fixture = ROOT / "tests/formats/3/named.jsonl"
    assert run("import", folder, fixture)[0] == 0
    assert run("export", folder)[1] == fixture.read_text()
    _named_collections._names.clear()
    [stats] = json.loads(run("stats", folder, "--json")[1])["collections"].values()
    assert (stats["name"], named(folder).get()["ids"]) == ("My Notes", ["a"])


def test_a_collection_is_imported_and_exported_by_its_name(run, folder, tmp_path):
    (file := tmp_path / "lines").write_text('{"id": "a", "vector": [1, 0]}')
    assert run("import", folder, file, "--collection", "京都 West") == (0, "imported 1 records\n")
    assert _named_collections.names_in(folder) == ["京都 West"]
    assert '"id":"a"' in run("export", folder, "--collection", "京都 West")[1]
    Collection(folder).close()
    onto_outer = run("export", folder, folder / "records.sqlite", "--collection", "京都 West")
    assert "the store's own files" in onto_outer[1]
    assert "--collection" in run("import", folder / "collections/West", file)[1]
    assert "--collection" not in run("import", folder / "collections/west", file)[1]


def test_an_import_that_stops_between_collections_says_so(run, folder, tmp_path, monkeypatch):
    def fail_in_the_second(header, *others):
        if header.name == "b":
            raise StorageError("held by another")
        return import_store(header, *others)

    for name in "ab":
        named(folder, name).add_texts(["owls"])
    run("export", folder, tmp_path / "lines")
    import_store = _importing.import_store
    monkeypatch.setattr(_importing, "import_store", fail_in_the_second)
    code, printed = run("import", tmp_path / "new", tmp_path / "lines")
    assert (code, "only 1 of the file's collections" in printed) == (2, True)


def import_headers(run, folder, file, *headers):
    """One record follows each header."""
    lines = (line for h in headers for line in ({"lvqstore": 2} | h, {"id": "x", "vector": [1]}))
    file.write_text("\n".join(map(json.dumps, lines)))
    return run("import", folder, file)


@pytest.mark.parametrize(
    ("first", "filled"),
    [
        ({"collections": 1}, ""),
        ({"collections": 1, "collection": None, "options": None}, ""),
        ({"collections": 2, "collection": "b"}, "collections/b"),
    ],
)
def test_headers_that_count_no_records_lose_none(run, folder, tmp_path, first, filled):
    assert import_headers(run, folder, tmp_path / "lines", first, {"collection": "a"})[0] == 0
    for place in (filled, "collections/a"):
        with Collection(folder / place) as store:
            assert store.count() == 1


@pytest.mark.parametrize("is_erased", [False, True])
def test_a_header_alone_makes_its_collection_unless_erased(run, folder, tmp_path, is_erased):
    headers = {"collections": 1}, {"collection": "a"} | ({"erased": True} if is_erased else {})
    (file := tmp_path / "lines").write_text(
        "\n".join(json.dumps({"lvqstore": 2} | header) for header in headers)
    )
    assert run("import", folder, file)[0] == 0
    assert (folder / "collections/a/records.sqlite").exists() != is_erased


@pytest.mark.parametrize("name", ["東京", "Acme", "langchain"])
def test_a_header_whose_collection_no_name_opens_is_warned_of(run, folder, tmp_path, name):
    headers = {"collections": 1}, {"collection": name}
    code, printed = import_headers(run, folder, tmp_path / "lines", *headers)
    assert (code, "no collection's name leads to" in printed) == (0, True)


@pytest.mark.skipif(os.name == "nt", reason="a file's name may hold a lone surrogate there")
def test_a_name_that_cannot_be_encoded_is_refused(run, folder, tmp_path):
    headers = {"collections": 1}, {"collection": "\ud800"}
    code, printed = import_headers(run, folder, tmp_path / "lines", *headers)
    assert (code, "cannot name" in printed) == (2, True)


@pytest.mark.parametrize(("place", "warns"), [("", True), ("collections/a", False)])
def test_one_collection_that_goes_elsewhere_is_warned_of(run, folder, tmp_path, place, warns):
    code, printed = import_headers(run, folder / place, tmp_path / "lines", {"collection": "a"})
    assert (code, "--collection decides" in printed) == (0, warns)


def test_a_compressed_file_is_named_as_such(run, folder, tmp_path):
    (tmp_path / "lines").write_bytes(gzip.compress(b"{}"))
    assert "gunzip" in run("import", folder, tmp_path / "lines")[1]


def test_a_restore_replaces_records_and_names_the_collections_that_it_leaves(run, folder, tmp_path):
    (store := named(folder)).add_texts(["owls"], ids=["a"])
    run("backup", folder, copy := tmp_path / "copy")
    store.delete(["a"])
    named(folder, "late")
    assert run("backup", copy, folder)[0] == 2
    code, printed = run("backup", "--overwrite", copy, folder)
    assert (code, "does not have: late" in printed, store.collection.count()) == (0, True, 1)
    with pytest.warns(UserWarning, match="does not have: late"):
        Collection(copy).backup(folder, overwrite=True)
    assert run("backup", "--overwrite", copy, tmp_path)[0] == 2


@pytest.mark.parametrize("is_erased", [False, True])
def test_one_collection_is_restored_without_the_others(run, folder, tmp_path, is_erased):
    for name in ("北京", "south"):
        named(folder, name).add_texts(["early"])
    run("backup", folder, copy := tmp_path / "copy")
    for name in ("北京", "south"):
        named(folder, name).add_texts(["late"])
    with named(folder, "北京").collection as collection:
        live = collection.path
    if is_erased:
        live.rename(folder / ".erased")
    assert run("backup", "--overwrite", copy / "collections" / live.name, live)[0] == 0
    assert named(folder, "北京").get()["documents"] == ["early"]
    assert sorted(named(folder, "south").get()["documents"]) == ["early", "late"]


def test_a_replaced_collection_keeps_its_name(run, folder, tmp_path):
    live = named(folder, "北京")
    named(tmp_path / "build").collection.backup(live.collection.path, overwrite=True)
    _named_collections._names.clear()
    assert _named_collections.names_in(folder) == ["北京"]
