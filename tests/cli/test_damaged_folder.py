"""Work on a whole folder, when it is stopped or one collection is damaged or erased."""

import os
import shutil
from pathlib import Path

import pytest

from lvqstore import Collection
from lvqstore._cli import _check, _exporting
from lvqstore._handle import Handle
from lvqstore._storage import _store_folder
from lvqstore._store import _copies


@pytest.fixture
def tenants(folder):
    for name in "abc":
        with Collection(folder / "collections" / name) as store:
            store.upsert(range(300), [[1, n] for n in range(300)], ["text " * 200] * 300)
    return folder


def damage(folder, page):
    with open(folder / "records.sqlite", "r+b") as file:
        file.seek(16384 * page)
        file.write(b"\xff" * 16384)


@pytest.mark.parametrize("has_own_store", [False, True])
def test_a_backup_that_stops_halfway_fails_the_check(
    run, tenants, tmp_path, monkeypatch, has_own_store
):
    def stop_at_b(store, target, overwrite, back_up=_copies.back_up):
        if target.name == "b":
            raise KeyboardInterrupt
        back_up(store, target, overwrite)

    copy = tmp_path / "copy"
    with monkeypatch.context() as patch:
        patch.setattr(_copies, "back_up", stop_at_b)
        if has_own_store:
            with Collection(tenants) as store, pytest.raises(KeyboardInterrupt):
                store.backup(copy)
        else:
            assert run("backup", tenants, copy)[0] == 130
    code, printed = run("check", copy)
    assert (code, "has not finished" in printed) == (1, True)
    assert "has not finished" in run("backup", copy, tmp_path / "restored")[1]
    assert run("check", tmp_path / "restored")[0] == 1
    assert run("backup", "--overwrite", tenants, copy)[0] == 0
    assert run("check", copy)[0] == 0


@pytest.mark.parametrize("next_source", ["", "collections/a"])
@pytest.mark.parametrize("erased", ["", "bc"])
def test_a_backup_that_stops_in_its_first_collection_can_be_overwritten(
    run, tenants, tmp_path, monkeypatch, next_source, erased
):
    def stop(view, target):
        raise KeyboardInterrupt

    for name in erased:
        shutil.rmtree(tenants / "collections" / name)
    with monkeypatch.context() as patch:
        patch.setattr(_copies, "_write_backup", stop)
        assert run("backup", tenants, tmp_path / "copy")[0] == 130
    assert "--overwrite" in run("backup", tenants / next_source, tmp_path / "copy")[1]
    assert run("backup", "--overwrite", tenants / next_source, tmp_path / "copy")[0] == 0
    assert run("check", tmp_path / "copy")[0] == 0


def test_another_backup_over_an_unfinished_one_names_what_is_left_of_it(run, tenants, tmp_path):
    damage(tenants / "collections/b", page=0)
    run("backup", tenants, copy := tmp_path / "copy")
    assert run("check", copy)[0] == 1
    code, printed = run("backup", "--overwrite", tenants / "collections/a", copy)
    assert (code, "does not have: a, c" in printed, run("check", copy)[0]) == (0, True, 0)


def test_a_damaged_collection_does_not_hold_up_the_others(run, tenants, tmp_path):
    damage(tenants / "collections/b", page=0)
    with Collection(tenants / "collections/c") as last:
        last.upsert(["secret"], [[1, 2]], ["swordfish"])
        last.delete(["secret"])
    printed = {}
    for command, *more in (["stats"], ["consolidate"], ["backup", tmp_path / "copy"]):
        code, printed[command] = run(command, tenants, *more)
        assert (code, "is damaged" in printed[command]) == (2, True)
    assert printed["stats"].count("target recall") == 2
    assert b"swordfish" not in (tenants / "collections/c/records.sqlite").read_bytes()
    with Collection(tmp_path / "copy/collections/c") as last:
        assert last.count() == 300
    assert run("check", tmp_path / "copy")[0] == 1
    (tenants / "collections/c/index.lvq").write_bytes(b"damage")
    assert f"if given {tenants / 'collections' / 'c'})" in run("check", tenants)[1]


def test_a_damaged_store_is_never_copied_over_another(run, tenants, tmp_path):
    bad, good = tenants / "collections/a", tenants / "collections/b"
    damage(bad, page=(bad / "records.sqlite").stat().st_size // 16384 - 5)
    code, printed = run("backup", "--overwrite", bad, good)
    assert (code, f"{bad / 'records.sqlite'} is damaged" in printed) == (2, True)
    assert run("check", good)[0] == 0
    assert run("backup", bad, tmp_path / "rescued")[0] == 0


def test_nor_is_one_whose_pages_are_sound_but_whose_record_is_not(run, tenants):
    bad, good = tenants / "collections/a", tenants / "collections/b"
    with Collection(bad) as store:
        store.upsert(["x"], [[1, 2]], ["swordfish"])
    file = bad / "records.sqlite"
    file.write_bytes(file.read_bytes().replace(b"swordfish", b"\xffwordfish"))
    code, printed = run("backup", "--overwrite", bad, good)
    assert (code, "is damaged" in printed, run("check", good)[0]) == (2, True, 0)


def test_a_collection_that_lost_its_database_is_missed(run, tenants, tmp_path):
    (tenants / "collections/b/records.sqlite").unlink()
    code, printed = run("check", tenants)
    assert (code, "b has lost its records.sqlite" in printed) == (1, True)
    code, printed = run("export", tenants)
    assert (code, "b has lost its records.sqlite" in printed) == (2, True)
    assert run("backup", tenants, tmp_path / "copy")[0] == 2
    assert run("check", tmp_path / "copy")[0] == 1
    assert run("check", tmp_path / "copy/collections/c")[0] == 0


def erase_b_before(monkeypatch, tenants, owner, step):
    work = getattr(owner, step)

    def patched(*arguments, **options):
        shutil.rmtree(tenants / "collections/b", ignore_errors=True)
        return work(*arguments, **options)

    monkeypatch.setattr(owner, step, patched)


@pytest.mark.parametrize(
    "job", ["backup", "consolidate", "check", "stats", "backup()", "consolidate()"]
)
def test_a_collection_that_is_erased_meanwhile_stays_so(run, tenants, tmp_path, monkeypatch, job):
    run("backup", tenants, copy := tmp_path / "copy")
    erase_b_before(monkeypatch, tenants, Handle, "close")
    erase_b_before(monkeypatch, tenants, _check, "find_problems")
    if job == "consolidate()":
        with Collection(tenants) as store:
            store.consolidate()
    elif job == "backup()":
        with Collection(tenants) as store, pytest.warns(UserWarning, match="does not have: b"):
            store.backup(copy, overwrite=True)
    else:
        assert run(job, tenants, *["--overwrite", copy] * (job == "backup"))[0] == 0
    assert not (tenants / "collections/b").exists()
    assert run("check", copy)[0] == 0
    with Collection(copy / "collections/b") as kept:
        assert kept.count() == 300


@pytest.mark.parametrize("had_copy", [False, True])
def test_a_backup_names_what_it_keeps_of_a_collection_that_is_erased_meanwhile(
    run, tenants, tmp_path, monkeypatch, had_copy
):
    copy = tmp_path / "copy"
    if had_copy:
        run("backup", tenants, copy)
    (copy / "collections/b").mkdir(parents=True, exist_ok=True)  # As when its copying has begun.
    (copy / ".unfinished-backup").touch()
    erase_b_before(monkeypatch, tenants, _copies, "_write_backup")
    code, printed = run("backup", "--overwrite", tenants, copy)
    assert (code, "does not have: b" in printed) == (0, had_copy)
    assert (copy / "collections/b").exists() == had_copy


def test_a_backup_that_meets_damage_leaves_no_folder_of_an_erased_collection(
    run, tenants, tmp_path, monkeypatch
):
    copy = tmp_path / "copy"
    (copy / "collections/b").mkdir(parents=True)  # As when its copying has begun.
    (copy / ".unfinished-backup").touch()
    damage(tenants / "collections/c", 0)
    erase_b_before(monkeypatch, tenants, _copies, "_write_backup")
    assert run("backup", "--overwrite", tenants, copy)[0] == 2
    assert os.listdir(copy / "collections") == ["a"]


@pytest.mark.skipif(os.name == "nt", reason="an open store cannot be erased there")
@pytest.mark.parametrize("is_made_anew", [False, True])
@pytest.mark.parametrize(
    ("job", "owner", "step"),
    [
        ("backup", _copies, "_write_backup"),
        ("check", _check, "_load_snapshot"),
        ("consolidate", Handle, "consolidate"),
    ],
)
def test_a_collection_that_is_erased_in_its_own_turn_holds_up_no_other(
    run, tenants, tmp_path, monkeypatch, job, owner, step, is_made_anew
):
    work, turns = getattr(owner, step), []

    def erase_a_first(*arguments):
        turns.append(arguments)
        if len(turns) == 1:
            shutil.rmtree((tenants / "collections/a").rename(tenants / ".erased"))
            if is_made_anew:
                Handle(tenants / "collections/a").close()
        return work(*arguments)

    monkeypatch.setattr(owner, step, erase_a_first)
    copy = tmp_path / "copy"
    assert run(job, tenants, *[copy] * (job == "backup"))[0] == 0
    assert len(turns) == 3 + is_made_anew
    if job == "backup":
        assert sorted(os.listdir(copy / "collections")) == ["a"] * is_made_anew + ["b", "c"]


@pytest.mark.parametrize("job", ["export", "check", "stats", "consolidate"])
def test_a_collection_may_be_erased_while_its_own_are_listed(run, tenants, monkeypatch, job):
    Handle(tenants / "collections/b/collections/+memory").close()

    def erase_b_first(folder, iterdir=Path.iterdir):
        if folder.parent.name == "b":
            shutil.rmtree(folder.parent, ignore_errors=True)
        return iterdir(folder)

    monkeypatch.setattr(Path, "iterdir", erase_b_first)
    assert run(job, tenants)[0] == 0
    assert sorted(os.listdir(tenants / "collections")) == ["a", "c"]


def test_a_folder_whose_collections_were_all_erased_can_be_restored(run, tenants, tmp_path):
    run("backup", tenants, copy := tmp_path / "copy")
    for name in "abc":
        shutil.rmtree(tenants / "collections" / name)
    (foreign := tenants / "collections/notes.txt").touch()
    code, printed = run("backup", "--overwrite", copy, tenants)
    assert (code, "already holds files" in printed) == (2, True)
    foreign.unlink()
    assert run("backup", "--overwrite", copy, tenants)[0] == 0
    with Collection(tenants / "collections/c") as last:
        assert last.count() == 300


@pytest.mark.parametrize(
    ("owner", "step"), [(_store_folder, "most_private"), (_exporting, "_lines")]
)
def test_an_export_passes_over_a_collection_that_is_erased_meanwhile(
    run, tenants, tmp_path, monkeypatch, owner, step
):
    Handle(tenants / "collections/empty").close()  # As a side store leaves it: with no options.
    erase_b_before(monkeypatch, tenants, owner, step)
    file, copy = tmp_path / "all.jsonl", tmp_path / "copy"
    assert run("export", tenants, file)[0] == 0
    assert run("import", copy, file)[0] == 0
    for folder in (tenants, copy):
        assert sorted(os.listdir(folder / "collections")) == ["a", "c", "empty"]
    with Collection(copy / "collections/c") as last:
        assert last.count() == 300
