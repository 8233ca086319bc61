"""Parquet in and out of the command."""

import datetime
import decimal
import json
import subprocess
import sys
import uuid
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import test_whole_folder
from llama_index.core.schema import NodeRelationship, RelatedNodeInfo, TextNode
from llama_index.core.vector_stores.utils import node_to_metadata_dict
from llama_index.vector_stores import lvq

from lvqstore import Collection
from lvqstore._cli._parquet import _reading
from support import embeddings, ids_of, run_python

X = embeddings(2_500, 4)


@pytest.fixture
def load(run, folder, tmp_path):
    """Import these columns, and give the records; or the error, which must have stored nothing."""

    def call(columns, *options, **writing):
        file = columns
        if isinstance(columns, dict):
            pq.write_table(pa.table(columns), file := tmp_path / "in 店%20.bin", **writing)
        code, printed = run("import", folder, file, *options)
        if code:
            assert (code, folder.exists(), "Traceback" in printed) == (2, False, False)
            return printed
        with Collection(folder) as store:
            return store.get(vectors=True)

    return call


def plain(count=2, **more):
    return {"id": list(range(count)), "vector": X[:count].tolist()} | more


@pytest.mark.parametrize("item", ["f2", "f4", "f8", "i1"])
@pytest.mark.parametrize("shape", [pa.list_, pa.large_list, lambda item: pa.list_(item, 4)])
def test_vectors_of_every_type(load, shape, item):
    rows = X.astype(item)
    lists = pa.FixedSizeListArray.from_arrays(rows.ravel(), 4)
    columns = plain(len(X), vector=lists.cast(shape(lists.type.value_type)))
    records = load(columns, row_group_size=1_700)
    assert ids_of(records) == list(map(str, range(len(X))))
    assert np.array_equal([record.vector for record in records], rows.astype("f4"))


@pytest.mark.parametrize(
    ("column", "value", "complaint"),
    [
        ("vector", None, "'vector': it is null"),
        ("vector", [1, None, 3, 4], "'vector': it has a null value"),
        ("vector", [1, 2, 3], "3 dimensions"),
        ("vector", [1, 2, 3, 4, 5], "5 dimensions"),
        ("vector", [], "dimensions"),
        ("vector", [1, 2, 3, float("nan")], "NaN"),
        ("vector", [1, 2, 3, 1e300], "infinite"),
        ("id", None, "id must be"),
        ("metadata", "[1]", "must be an object"),
        ("metadata", "{", "not valid JSON"),
    ],
)
def test_a_bad_row_is_numbered_across_the_file(load, column, value, complaint):
    columns = plain(len(X), metadata=[None] * len(X))
    columns[column][2_344] = value
    error = load(columns, row_group_size=700)
    assert error.startswith("lvqstore: row 2345")
    assert complaint in error


def test_lengths_that_add_up_are_still_wrong(load):
    error = load(plain(4, vector=[[1.0] * 4, [1.0] * 3, [1.0] * 5, [1.0] * 4]))
    assert "row 2: vector has 3 dimensions" in error


@pytest.mark.parametrize(
    ("columns", "options", "complaint"),
    [
        (
            {"vector": [[1.0]]},
            [],
            "--id-column, or number the rows with --id-prefix; the columns are 'vector'",
        ),
        ({"id": [1], "a": [[1.0]], "b": [[1.0]]}, [], "--vector-column"),
        (plain(), ["--text-column", "body"], "there is no column 'body'"),
        (plain(), ["--skip-column", "image"], "there is no column 'image'"),
        (plain(), ["--id-column", "id", "--id-prefix", ""], "not both"),
        (plain(t=pa.array([0, 0], pa.timestamp("us", "Mars/Olympus"))), [], "Mars/Olympus"),
        (plain(vector=["a", "b"]), [], "holds string, not lists of numbers"),
        (plain(id=[1.0, 2.0]), [], "row 1: id must be a string, integer or UUID"),
        (plain(text=[1, 2]), [], "row 1: text must be str"),
        (plain(image=[None, b"x"]), [], "row 2: metadata['image'] is a bytes"),
        (plain(a=[1, 2], metadata=[{"a": 1}, {"a": 3}]), [], "row 2: the metadata and a column"),
        (plain(m=pa.array([[], [("a", 1)] * 2], pa.map_(pa.utf8(), pa.int8()))), [], "row 2, col"),
        (plain(t=pa.array([0, 2**60], pa.timestamp("us"))), [], "row 2, column 't'"),
        (plain(t=pa.array([b"a", b"\xff"]).view(pa.utf8())), [], "row 2, column 't'"),
    ],
)
def test_what_cannot_be_read_is_named(load, columns, options, complaint):
    assert complaint in load(columns, *options)


def test_the_users_names(load, folder):
    columns = {"_id": ["a", "b"], "emb": X[:2].tolist(), "other": X[:2].tolist(), "id": [7, 8]}
    columns |= {"body": ["Häuser", None], "url": ["u", "v"], "text": ["t", None], "a.b": [1, 2]}
    names = "--id-column _id --vector-column emb --text-column body --source-column url"
    first, second = load(columns, *names.split(), "--skip-column", "other", "--metric", "dot")
    assert (first.id, first.text, first.source, second.text) == ("a", "Häuser", "u", None)
    assert first.metadata == {"id": 7, "url": "u", "text": "t", "a.b": 1}
    assert second.metadata == {"id": 8, "url": "v", "a.b": 2}
    assert Collection(folder).metric == "dot"


@pytest.mark.parametrize("own", [{}, {"metadata": ["{}"] * 2}])
@pytest.mark.parametrize("more", [{}, {"payload": ["test", "x"]}])
def test_a_loaders_source_column_is_metadata(load, more, own):
    first, _ = load(plain(source=["a.pdf", "b.pdf"]) | more | own)
    assert (first.metadata.pop("source"), first.source, first.payload) == ("a.pdf", None, None)
    assert first.metadata == ({"payload": "test"} if more else {})


def test_the_id_may_be_the_source_too(load):
    assert [(r.source, r.metadata) for r in load(plain(), "--source-column", "id")] == [
        ("0", {}),
        ("1", {}),
    ]


@pytest.mark.parametrize("kind", [pa.list_(pa.decimal128(4, 2)), pa.list_view(pa.float32())])
def test_rarer_lists(load, kind):
    if pa.types.is_list_view(kind) and pa.__version__.startswith("19."):
        pytest.skip("this pyarrow cannot write them")
    lists = pa.array([[1, 2], [3, 4]], kind)
    assert [r.vector.tolist() for r in load(plain(vector=lists))] == [[1, 2], [3, 4]]


def test_a_column_may_repeat_the_metadata(load):
    day, both = datetime.date(2024, 1, 1), '{"day": "2024-01-01", "score": NaN}'
    [record] = load(plain(1, day=[day], score=[float("nan")], metadata=[both]))
    assert record.metadata == {"day": "2024-01-01", "score": None}


def test_sparks_far_dates(load):
    ends = [datetime.datetime(1600, 1, 1), datetime.datetime(9999, 12, 31)]
    records = load(plain(at=ends), use_deprecated_int96_timestamps=True)
    assert [record.metadata["at"] for record in records] == [end.isoformat() for end in ends]


def test_what_a_user_would_miss_is_a_warning(run, folder, tmp_path):
    pq.write_table(pa.table(plain(3, id=[1, 2, 1], body=["Häuser", "b", "c"])), tmp_path / "file")
    code, printed = run("import", folder, tmp_path / "file")
    assert code == 0
    for words in ("imported 2 records", "1 of the 3 records repeat an id", "name one of 'body'"):
        assert words in printed
    options = ["--text-column", "body", "--id-prefix", "row ", "--language", "german"]
    assert run("import", tmp_path / "new", tmp_path / "file", *options) == (
        0,
        "imported 3 records\n",
    )
    [hit] = Collection(tmp_path / "new").search(text="Haus")
    assert (hit.id, hit.metadata) == ("row 1", {"id": 1})


def test_what_only_pandas_notes_can_tell(load, tmp_path):
    frame = pd.DataFrame(plain(3, year=[2024, 2025, 2025], zip=["01234", "5", "5"]))
    frame["quarter"] = pd.PeriodIndex(["2024Q1", None, None], freq="Q")
    frame["span"] = pd.IntervalIndex.from_tuples([(0.0, 1.0), None, None])
    by_index = frame.drop(columns="id").rename_axis("id")
    by_index.to_parquet(tmp_path / "indexed", partition_cols=["year"])
    assert "call reset_index()" in load(tmp_path / "indexed")
    frame.rename_axis(7).to_parquet(tmp_path / "set", partition_cols=["year", "zip"])
    first, second, _ = load(tmp_path / "set")
    assert first.metadata == {
        "year": 2024,
        "zip": "01234",
        "quarter": "2024Q1",
        "span": "(0.0, 1.0]",
    }
    assert second.metadata == {"year": 2025, "zip": "5"}


def test_exports_of_unlike_stores_are_not_mixed(load, run, tmp_path):
    (tmp_path / "set").mkdir()
    for originals in ("float32", "int8"):
        Collection(tmp_path / originals, originals=originals).upsert([originals], X[:1])
        run("export", tmp_path / originals, tmp_path / f"set/{originals}.parquet")
    assert "int8.parquet: it is from a store with another" in load(tmp_path / "set")


def test_values_convert_as_metadata_does_without_pandas(folder, tmp_path):
    nanoseconds = [1_700_000_000_123_456_789, -1]
    inner = pa.struct({"at": pa.timestamp("ns", "+02:00"), "n": pa.int8()})
    columns = plain(
        id=pa.array([2**53 + 1, 2**64 - 1], pa.uint64()),
        text=pa.array(["東京", "東京"], pa.large_string()).dictionary_encode(),
        price=[decimal.Decimal("1.50"), decimal.Decimal("2.00")],
        at=pa.array(nanoseconds, pa.timestamp("ns")),
        took=pa.array([1_500_000_001, None], pa.duration("ns")),
        day=[datetime.date(2024, 2, 29), None],
        key=pa.array([uuid.UUID(int=5).bytes, None], pa.uuid()),
        tags=pa.array([[("a", 1), ("b", None)], []], pa.map_(pa.utf8(), pa.int8())),
        deep=pa.array([[{"at": 1_000, "n": None}, None], None], pa.large_list(inner)),
        metadata=[{"a": None, "b": {"c": 1}}, None],
        score=[float("nan"), 0.5],
    )
    pq.write_table(pa.table(columns), tmp_path / "file")
    code = """
        import sys
        class NoPandas:
            def find_spec(name, *_):
                if name == "pandas":
                    raise ModuleNotFoundError(name)
        sys.meta_path.insert(0, NoPandas)
        from lvqstore._cli import main
        sys.exit(main(["import", *sys.argv[1:]]))"""
    run_python(code, folder, tmp_path / "file")
    first, second = Collection(folder).get()
    assert (first.id, second.id, first.text) == (str(2**53 + 1), str(2**64 - 1), "東京")
    assert first.metadata == {
        "price": 1.5,
        "at": "2023-11-14T22:13:20.123456",
        "took": 1.500000001,
        "day": "2024-02-29",
        "key": str(uuid.UUID(int=5)),
        "tags": {"a": 1, "b": None},
        "deep": [{"at": "1970-01-01T02:00:00.000001+02:00"}, None],
        "b": {"c": 1},
        "score": None,
    }
    assert second.metadata == {
        "price": 2,
        "at": "1969-12-31T23:59:59.999999",
        "tags": {},
        "score": 0.5,
    }


@pytest.mark.parametrize("writer", ["pandas", "pandas, by id", "polars"])
def test_files_as_data_frames_write_them(load, tmp_path, writer):
    file, columns = tmp_path / "file", {"id": range(5, 8), "embedding": list(X[:3])}
    columns |= {"kind": ["a", "b", "a"], "text": ["x", "y", "z"]}
    if writer == "polars":
        frame = pl.DataFrame(columns | {"embedding": X[:3]})
        frame.cast({"kind": pl.Categorical}).write_parquet(file)
    else:
        frame = pd.DataFrame(columns, [9, 3, 4]).astype({"kind": "category"})
        if writer != "pandas":
            frame = frame.drop(columns="id").set_axis(pd.RangeIndex(5, 8, name="id"))
        frame.to_parquet(file)
    records = load(file)
    assert [(r.id, r.text, r.metadata) for r in records] == [
        (id_, text, {"kind": kind}) for id_, text, kind in zip("567", "xyz", "aba", strict=True)
    ]
    assert np.array_equal([record.vector for record in records], X[:3])


def test_nodes_from_another_of_llama_indexs_stores(load, folder):
    """The columns are those of its LanceDB store."""
    nodes = [TextNode(text=text, metadata={"secret": "s", "page": 1}) for text in ("one", "two")]
    nodes[0].excluded_llm_metadata_keys = ["secret"]
    nodes[0].relationships[NodeRelationship.SOURCE] = RelatedNodeInfo(node_id="document")
    load(
        plain(
            id=[node.id_ for node in nodes],
            doc_id=[node.ref_doc_id for node in nodes],
            text=[node.text for node in nodes],
            metadata=[node_to_metadata_dict(node) for node in nodes],
        )
    )
    store = lvq.LVQVectorStore(folder)
    assert [node.model_copy(update={"embedding": None}) for node in store.get_nodes()] == nodes
    store.delete("document")
    store.collection.update([nodes[1].id_], metadata={"_node_content": "[not a node"})
    assert [node.text for node in store.get_nodes()] == ["two"]


def test_a_folder_is_read_whole(load, tmp_path):
    for name, id_ in (
        ("zip=01234/a", 1),
        ("zip=a%2Fb/a", 2),
        ("zip=__HIVE_DEFAULT_PARTITION__/b", 3),
    ):
        (file := tmp_path / "set" / name).parent.mkdir(parents=True)
        pq.write_table(pa.table(plain(1, id=[id_])), file)
    (tmp_path / "set/_SUCCESS").touch()
    (tmp_path / "set/zip=01234/.a.crc").touch()
    (tmp_path / "set/zip=01234/.a=1.crc").touch()
    pq.write_table(pa.table(plain(1, id=[3], image=[b"x"])), file)
    (stray := tmp_path / "set/notes.txt").write_text("not a table")
    load = partial(load, tmp_path / "set", "--skip-column", "image")
    assert "notes.txt: not a whole Parquet file" in load()
    pq.write_table(pa.table(plain(id=["x", None])), stray)
    assert "row 2 of notes.txt: id must be" in load()
    stray.unlink()
    metadatas = {record.id: record.metadata for record in load()}
    assert metadatas == {"1": {"zip": "01234"}, "2": {"zip": "a/b"}, "3": {}}


def test_damaged_files(load, tmp_path):
    pq.write_table(pa.table(plain(len(X))), file := tmp_path / "file", write_page_checksum=True)
    whole = file.read_bytes()
    middle = len(whole) // 2
    for damaged in (whole[:-9], whole[:4], whole[:middle] + b"12345678" + whole[middle + 8 :]):
        file.write_bytes(damaged)
        assert "not a whole Parquet file" in load(file)
    (tmp_path / "empty").mkdir()
    assert "no Parquet files" in load(tmp_path / "empty")


def test_one_huge_row_group_is_read_a_little_at_a_time(tmp_path):
    vectors = pa.FixedSizeListArray.from_arrays(embeddings(40_000, 256).ravel(), 256)
    pq.write_table(pa.table({"id": np.arange(40_000), "vector": vectors}), tmp_path / "file")
    assert pq.read_metadata(tmp_path / "file").num_row_groups == 1
    before, most, sizes = pa.total_allocated_bytes(), 0, []
    with (tmp_path / "file").open("rb") as file:
        for _ in _reading.read(file, _reading.ColumnNames(), [])[1]:
            most = max(most, pa.total_allocated_bytes() - before)
            sizes.append(file.tell())
    assert most < vectors.nbytes / 3
    assert len(set(sizes)) > 10  # Python's own buffers are not in that count.


@pytest.mark.parametrize(
    ("source", "on_import"), [("source", []), ("of", []), ("of", ["--source-column", "of"])]
)
def test_a_round_trip_loses_nothing(run, folder, tmp_path, source, on_import):
    metadatas = [{}, {"a": {}, "b": [1, "x", None]}, {"a": 2**70, "\udc80": "\\\ud800é"}]
    with Collection(folder, metric="l2", keyword_fields=["a"]) as store:
        store.upsert(range(len(X)), X)
        store.upsert(
            ["", "b", "東"],
            X[:3],
            [None, "", "\0é"],
            metadatas,
            sources=["s", None, ""],
            payloads=[None, b"", b"\xff"],
        )
    names = ["--id-column", "key", "--vector-column", "embedding"]
    names += [] if source == "source" else ["--source-column", source]
    assert run("export", folder, tmp_path / "out.PARQUET", *names) == (0, "")
    frame = pd.read_parquet(tmp_path / "out.PARQUET")
    assert list(frame.columns) == ["key", "embedding", "text", "metadata", source, "payload"]
    assert json.loads(frame.metadata.iloc[-2]) == metadatas[1]
    assert run("import", tmp_path / "copy", tmp_path / "out.PARQUET", *on_import)[0] == 0
    assert run("export", tmp_path / "copy") == run("export", folder)


def test_an_empty_store(run, folder, tmp_path):
    Collection(folder).close()
    assert run("export", folder, tmp_path / "out", "--format", "parquet")[0] == 0
    assert run("import", tmp_path / "copy", tmp_path / "out") == (0, "imported 0 records\n")


def test_a_lone_surrogate_is_named_and_the_earlier_file_stays(run, folder, tmp_path):
    Collection(folder).upsert(["fine", "odd"], X[:2], ["a", "\ud800"])
    (file := tmp_path / "out.parquet").write_text("earlier")
    code, printed = run("export", folder, file)
    assert (code, file.read_text()) == (2, "earlier")
    assert "the text of record 'odd' has a lone surrogate" in printed


def test_export_reports_what_it_leaves_out(run, folder, tmp_path):
    test_whole_folder.fill(folder)
    code, printed = run("export", folder, tmp_path / "out.parquet")
    stats = Collection(folder).stats()
    assert (code, pq.read_metadata(tmp_path / "out.parquet").num_rows) == (0, stats["count"])
    assert stats["entries"]
    assert all(name in printed for name in (*stats["entries"], "+memory", "my_notes"))


def test_standard_streams(folder, tmp_path):
    Collection(folder).upsert(["a"], X[:1])
    command = [sys.executable, "-m", "lvqstore"]
    written = subprocess.check_output([*command, "export", folder, "--format", "parquet"])
    (tmp_path / "file").write_bytes(written)
    command += ["import", tmp_path / "copy"]
    with (tmp_path / "file").open("rb") as file:
        assert subprocess.check_output(command, stdin=file).strip() == b"imported 1 records"
    if sys.platform != "win32":  # There a pipe claims that it can seek.
        assert b"from a pipe" in subprocess.run(command, input=written, capture_output=True).stderr


def test_the_extra_and_the_format_are_named(run, folder, tmp_path, monkeypatch):
    Collection(folder).close()
    assert "only Parquet has columns" in run("export", folder, "--id-column", "key")[1]
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "[parquet] extra" in run("export", folder, tmp_path / "out.parquet")[1]


def test_an_export_keeps_its_sources_through_pandas(load, run, tmp_path):
    with Collection(tmp_path / "old") as old:
        old.upsert(["a"], X[:1], sources=["document"])
    run("export", tmp_path / "old", file := tmp_path / "rows.parquet")
    pd.read_parquet(file).to_parquet(file)
    assert [(record.source, record.metadata) for record in load(file)] == [("document", {})]


def test_a_partition_can_give_the_source(load, tmp_path):
    frame = pd.DataFrame(plain(3, file=["a", "b", None]))
    pq.write_to_dataset(pa.Table.from_pandas(frame), tmp_path / "parts", ["file"])
    records = load(tmp_path / "parts", "--source-column", "file")
    assert {record.id: record.source for record in records} == {"0": "a", "1": "b", "2": None}


def test_a_type_that_pyarrow_lacks_is_not_called_damage(load, tmp_path):
    frame = pl.DataFrame(plain(big=pl.Series([1, 2], dtype=pl.Int128)))
    frame.write_parquet(file := tmp_path / "rows.parquet")
    assert "cannot read a column's type" in load(file)
