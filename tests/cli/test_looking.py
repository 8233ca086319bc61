"""The commands `get`, `search` and `distinct`."""

import json

import pytest

from langchain_lvq import LVQVectorStore
from lvqstore import Collection
from lvqstore._cli import main

TEXTS = ["Owls hunt\nat night", "東京の梟 \x1b[2J\udc80", None, "owls " * 99]
METADATAS = [{"year": 2020, "tags": ["a", "b"]}, {"year": 2024, "tags": ["a"]}, {}, {"year": 2024}]


@pytest.fixture
def run(folder, capsys):
    with Collection(folder) as store:
        vectors = [[1, 0], [1, 0.1], [0, 1], [1, 0]]
        store.upsert(
            ["a", "店", "c", "d"], vectors, TEXTS, METADATAS, sources=["f", None, None, None]
        )

    def run_command(name, *arguments, code=0):
        before = (folder / "records.sqlite").read_bytes()
        assert main([name, str(folder), *arguments]) == code
        assert before == (folder / "records.sqlite").read_bytes()
        out, run_command.errors = capsys.readouterr()
        return json.loads(out) if "--json" in arguments else out

    return run_command


def ids(records):
    return [record["id"] for record in records]


def test_get(run):
    found = run("get", "店", "absent", "a", "--json")
    assert found[0] == {"id": "店", "text": TEXTS[1], "metadata": METADATAS[1], "source": None}
    assert (ids(found), "'absent'" in run.errors) == (["店", "a"], True)
    assert ids(run("get", "--filter", '{"year": 2024}', "--json")) == ["店", "d"]
    assert ids(run("get", "--limit", "1", "--json")) == ["a"]
    assert run("get", "a", "c") == (
        'a\n  source: f\n  {"year": 2020, "tags": ["a", "b"]}\n  Owls hunt\n  at night\n\nc\n'
    )
    assert "東京の梟 \\u001b[2J\\udc80" in run("get", "店")


def test_search(run):
    assert ids(run("search", "owl", "night", "--json")) == ["a", "d"]
    assert ids(run("search", "東京", "--json")) == ["店"]
    assert ids(run("search", "owl", "--filter", '{"year": 2024}', "--json")) == ["d"]
    like = run("search", "--like", "a", "-k", "2", "--json")
    assert (ids(like), like[0]["score"]) == (["d", "店"], pytest.approx(1))
    assert run("search", "--like", "a", "-k", "1").startswith("1.0000  d\n")
    assert run("search", "--like", "a", "-k", "1").endswith("...\n")
    assert (run("search", "absent"), run("search", "absent", "--json")) == ("", [])


def test_words_and_ids_may_follow_the_options(run):
    assert ids(run("search", "--json", "-k", "1", "night")) == ["a"]
    assert ids(run("get", "--json", "c", "a")) == ["c", "a"]
    assert run("get", "--", "-dash", "c") == "c\n"


def test_distinct(run):
    assert run("distinct", "tags") == '2  "a"\n1  "b"\n'
    found = run("distinct", "year", "--filter", '{"tags": {"$contains": "b"}}', "--json")
    assert found == [{"value": 2020, "count": 1}]


def test_a_named_collection(run, folder):
    store = LVQVectorStore(persist_directory=folder, collection_name="My.Notes")
    store.add_embeddings([("note", [1.0])], ids=["n"])
    assert ids(run("get", "--collection", "My.Notes", "--json")) == ["n"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["search"], "words or --like"),
        (["search", "owl", "--like", "a"], "words or --like"),
        (["search", "--like", "absent"], "no record with the id 'absent'"),
        (["search", "owl", "-k", "-1"], "-k must be from 0"),
        (["get", "--filter", '{"year": {"$near": 1}}'], "unknown operator"),
        (["get", "--collection", "absent"], "no collection 'absent'"),
        (["distinct", "$year"], "a key of the metadata"),
    ],
)
def test_bad_arguments(run, arguments, message):
    assert run(*arguments, code=2) == ""
    assert message in run.errors


@pytest.mark.parametrize(
    "filter", ["year=1", "[1]", "null", pytest.param("[" * 100_000, id="deep")]
)
def test_a_filter_that_is_no_json_object(folder, capsys, filter):
    with pytest.raises(SystemExit):
        main(["get", str(folder), "--filter", filter])
    assert "JSON" in capsys.readouterr().err
