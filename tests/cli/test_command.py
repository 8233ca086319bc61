"""The lvqstore command."""

import json
import os
import sqlite3
import stat
import subprocess
import sys
from contextlib import closing

import pytest

from lvqstore import Collection
from lvqstore._storage import _store_folder
from support import apart, core, digest, embeddings, ids_of

X = embeddings(300, 8)


@pytest.fixture
def filled(folder, either_path):
    with Collection(folder, metric="l2", embedding_model="m") as store:
        store.upsert(
            range(300), X, [f"text {i}" for i in range(300)], [{"n": i} for i in range(300)]
        )
        store.upsert(
            ["\udc80"],
            X[:1] / 3,
            ["\0\ud800\u2028é"],
            [{"a": [2**70]}],
            sources=["s"],
            payloads=[b"\xff"],
        )
        store.delete(range(10))
    return folder


def test_stats_and_check_change_nothing(run, filled):
    before = digest(filled)
    assert json.loads(run("stats", filled, "--json")[1])["count"] == 291
    assert "291" in run("stats", filled)[1]
    assert run("check", filled) == (0, "ok\n")
    assert digest(filled) == before


@pytest.mark.parametrize("command", ["stats", "check", "rebuild", "consolidate", "export"])
def test_a_missing_store_is_not_created(run, folder, command):
    assert run(command, folder) == (2, f"lvqstore: there is no store at {folder}\n")
    assert not folder.exists()


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("DELETE FROM vectors WHERE key = 50", "1 records have no vector"),
        ("DELETE FROM records WHERE key = 50", "1 vectors have no record"),
        ("UPDATE vectors SET vector = x'00' WHERE key = 50", "wrong size"),
        ("UPDATE vectors SET vector = zeroblob(32) WHERE key = 50", "1 stored vectors differ"),
        ("UPDATE records SET metadata = '{' WHERE key = 50", "'49' is unreadable"),
        ("INSERT INTO entries VALUES ('s', x'6b', NULL, NULL, 0, 7)", "1 entries of side stores"),
        ("UPDATE commits SET token = 1", "another store"),
    ],
)
def test_check_finds_damaged_records(run, filled, statement, message):
    with closing(sqlite3.connect(filled / "records.sqlite")) as connection, connection:
        connection.execute(statement)
    code, output = run("check", filled, "--json")
    assert code == 1
    assert message in " ".join(json.loads(output)["problems"])


@pytest.mark.parametrize("name", ["records.sqlite", "index.lvq"])
def test_check_finds_damaged_files(run, filled, name):
    size = (filled / name).stat().st_size
    with (filled / name).open("r+b") as file:
        file.seek(size // 4)
        file.write(b"\x55" * (size // 2))
    assert run("check", filled)[0] == 1


def test_rebuild_mends_a_snapshot_and_changes_the_encoding(run, filled):
    (filled / "index.lvq").unlink()
    assert run("check", filled)[0] == 1
    assert run("rebuild", filled, "--encoding", "lvq8") == (0, "rebuilt the index of 291 records\n")
    assert run("check", filled)[0] == 0
    with Collection(filled, encoding="lvq8") as store:
        assert core(store).options.bits == (8, 0)


def test_consolidate_and_backup(run, filled, tmp_path):
    assert json.loads(run("consolidate", filled, "--json")[1])["bytes_after"] > 0
    assert json.loads(run("stats", filled, "--json")[1])["deleted"] == 0
    assert run("backup", filled, tmp_path / "copy")[0] == run("check", tmp_path / "copy")[0] == 0
    assert run("backup", filled, tmp_path / "copy")[0] == 2


def test_a_round_trip_through_a_pipe_loses_nothing(run, filled, tmp_path):
    command = [sys.executable, "-m", "lvqstore"]
    exported = subprocess.run([*command, "export", filled], capture_output=True, check=True).stdout
    subprocess.run([*command, "import", tmp_path / "copy"], input=exported, check=True)
    assert run("export", tmp_path / "copy", tmp_path / "again.jsonl")[0] == 0
    assert (tmp_path / "again.jsonl").read_bytes() == exported
    with Collection(filled) as source, Collection(tmp_path / "copy") as copy:
        assert (copy.get(), copy.metric) == (source.get(), "l2")
        assert all(
            (a.vector == b.vector).all()
            for a, b in zip(copy.get(vectors=True), source.get(vectors=True), strict=True)
        )
        assert ids_of(copy.search(X[20], 1, text="20")) == ["20"]


GOOD = json.dumps({"id": "new", "vector": [1] * 8, "text": "café"}, ensure_ascii=False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_import_reads_files_as_people_save_them(run, folder, tmp_path, encoding):
    (tmp_path / "in").write_bytes(f"{GOOD}\r\n\r\n".encode(encoding))
    assert run("import", folder, tmp_path / "in") == (0, "imported 1 records\n")
    assert Collection(folder).get()[0].text == "café"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (b'{"id": "x", "vector": [1, 2', "line 1501 is not valid JSON"),
        (b"[1]", "line 1501 is not a JSON object"),
        (b'{"id": "x"}', 'line 1501: a record needs an "id" and a "vector"'),
        (b'{"id": "x", "vector": [1, 2]}', "line 1501: vector has 2 dimensions"),
        (b'{"id": "x", "vector": [1, 1, 1, 1, 1, 1, 1, NaN]}', "line 1501: vector contains NaN"),
        (GOOD.replace("text", "txet").encode(), "line 1501: unknown field 'txet'"),
        (GOOD.encode("cp1252"), "line 1501 is not UTF-8"),
    ],
)
def test_a_bad_line_is_named_and_nothing_is_imported(run, filled, tmp_path, line, message):
    (tmp_path / "in").write_bytes(f"{GOOD}\n".encode() * 1500 + line)
    for target in (filled, tmp_path / "new"):
        code, output = run("import", target, tmp_path / "in")
        assert code == 2
        assert message in output
    assert Collection(filled).get(["new"]) == []
    assert not (tmp_path / "new").exists()


def test_an_export_cut_at_a_line_end_is_noticed(run, filled, tmp_path):
    (tmp_path / "in").write_text("".join(run("export", filled)[1].splitlines(True)[:-1]))
    assert "cut short" in run("import", tmp_path / "new", tmp_path / "in")[1]


@pytest.mark.posix("/dev")
def test_export_writes_through_links_and_pipes_and_keeps_a_files_mode(run, folder, tmp_path):
    with Collection(folder) as store:
        store.upsert(["a"], [[1, 0]])
    expected = run("export", folder)[1]
    (tmp_path / "private").touch(0o600)
    (tmp_path / "link").symlink_to("private")
    (tmp_path / "dangling").symlink_to("new")
    for name, real in [("link", "private"), ("dangling", "new")]:
        assert run("export", folder, tmp_path / name) == (0, "")
        assert ((tmp_path / name).is_symlink(), (tmp_path / real).read_text()) == (True, expected)
    assert stat.S_IMODE((tmp_path / "private").stat().st_mode) == 0o600
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        assert run("export", folder, tmp_path / "pipe") == (0, "")
        assert reader.read() == expected
    with (tmp_path / "new").open("a") as appended:
        assert run("export", folder, f"/dev/fd/{appended.fileno()}") == (0, "")
    assert (tmp_path / "new").read_text() == 2 * expected
    assert "store's own files" in run("export", folder, folder / "records.sqlite")[1]
    assert run("check", folder) == (0, "ok\n")


@pytest.mark.parametrize("buffering", ["", "1"])
@pytest.mark.parametrize("output", ["closed pipe", "full disk"])
@pytest.mark.posix("/dev")
def test_exit_codes_stand_when_the_output_fails(folder, tmp_path, output, buffering):
    with Collection(folder) as store:
        store.upsert(range(300), X)

    def exit_code(*arguments):
        reader, pipe = os.pipe()
        os.close(reader)
        with open(pipe, "wb") as closed, open("/dev/full", "wb") as full:
            sink = closed if output == "closed pipe" else full
            command = [sys.executable, "-m", "lvqstore", *arguments]
            environment = os.environ | {"PYTHONUNBUFFERED": buffering}
            return subprocess.run(command, stdout=sink, stderr=sink, env=environment).returncode

    unheard = 0 if output == "closed pipe" else 2
    assert [exit_code(name, folder) for name in ("check", "export")] == [unheard] * 2
    (folder / "index.lvq").write_bytes(b"junk")
    assert (exit_code("check", folder), exit_code("check", tmp_path / "absent")) == (1, 2)


@pytest.mark.parametrize("other", ["is absent", "is connected", "has written"])
def test_a_failed_import_removes_its_new_folder_only_if_nobody_uses_it(
    run, folder, tmp_path, monkeypatch, other
):
    remove, held = _store_folder.remove_if_unused, []

    def after_another_process(path):
        if other != "is absent":
            held.append(apart(path))
        if other == "has written":
            held[0].upsert(["a"], [[1.0]])
            held[0].close()
        remove(path)

    monkeypatch.setattr(_store_folder, "remove_if_unused", after_another_process)
    (tmp_path / "file").write_text('{"id": "a"}')
    assert run("import", folder, tmp_path / "file")[0] == 2
    assert {path.name for path in tmp_path.iterdir()} - {"file"} == {folder.name for _ in held}
    if other == "is connected":
        held[0].upsert(["a"], [[1.0]])
    assert not held or Collection(folder).count() == 1
